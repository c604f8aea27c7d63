//! Whatever plays without Reelgate plays through it: models of players, run with and without the frontend.

mod clock;
mod device;
mod identity;
mod items;
mod matrix;
mod players;
mod samples;
mod script;
#[allow(dead_code, reason = "the deployment tests use the rest")]
#[path = "../deploy/shipped.rs"]
mod shipped;
mod site;
mod tokenless;

const BINARY: &str = env!("CARGO_BIN_EXE_reelgate");
