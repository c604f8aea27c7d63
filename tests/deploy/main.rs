//! The files that Reelgate ships for nginx, Docker and systemd, and whole installations made with them.

mod manual;
mod routes;
mod shipped;
mod sites;
mod systemd;

const BINARY: &str = env!("CARGO_BIN_EXE_reelgate");
