//! Preloading, against the real binary and a real file system that stalls.

mod command;
mod confinement;
mod events;
mod index;
mod limits;
mod mount;
mod remote;
#[allow(dead_code, reason = "the backend's tests use the rest")]
#[path = "../backend/rig.rs"]
mod rig;
mod scans;
mod sleeping;
mod stage;
mod warming;
