//! The files that Reelgate ships for nginx, Docker and systemd, and whole installations made with them.

mod accel;
mod catalogue;
mod docker;
mod manual;
mod namespace;
mod routes;
mod shipped;
mod sites;
mod status;
mod systemd;

const BINARY: &str = env!("CARGO_BIN_EXE_reelgate");
