//! Preloading, against the real binary and a real file system that stalls.

mod cache_trouble;
mod command;
mod confinement;
mod events;
mod fixtures;
mod index;
mod limits;
mod mount;
mod remote;
mod scans;
mod sleeping;
#[allow(dead_code, reason = "the backend's tests use the rest")]
#[path = "../backend/rig.rs"]
mod test_backend;
mod warming;
