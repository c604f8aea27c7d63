//! Seeded fault injection on loopback, in which every byte received is compared with the original, and the
//! stated limits on input. `cargo test` runs the short form and `scripts/faults` the long one.

#![cfg(target_os = "linux")]

mod campaign;
mod checks;
mod clients;
mod damage;
mod film;
// Checking the fuzz targets here spares CI a second build of every dependency.
#[cfg(clippy)]
#[path = "../../.fuzz/src/lib.rs"]
pub mod fuzz;
mod kills;
mod limits;
mod provider_faults;
mod providers;
mod recovery;
mod restarts;
mod storm;
mod sync;
#[allow(dead_code, reason = "the backend's own tests use the rest")]
#[path = "../backend/rig.rs"]
mod test_backend;
mod viewers;
