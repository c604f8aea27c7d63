//! The backend, as a process on real sockets.

mod caching;
mod changes;
mod clips;
mod confinement;
mod eviction;
mod limits;
mod links;
mod local;
mod providers;
mod rig;
mod strm;
mod wrapping;
