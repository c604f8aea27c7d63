//! Pins the quirks that the product's tests rely on the stand-ins to have.
#![cfg(feature = "harness")]

mod harness;
mod media_server;
mod providers;
mod recordings;
mod sessions;
#[cfg(target_os = "linux")]
mod slow_fs;
mod upstream;
