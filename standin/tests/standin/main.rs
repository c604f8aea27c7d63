//! Pins the quirks that the product's tests rely on the stand-ins to have.
#![cfg(feature = "harness")]

mod harness;
mod media_server;
