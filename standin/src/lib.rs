//! Stand-in media servers and providers for Reelgate's tests, benchmarks and demo.
//!
//! Each stand-in listens on loopback and runs on a thread of its own, so it starts without `.await` and keeps
//! answering while a test blocks. Each dereferences to a [`Server`], which records requests and can be stopped,
//! restarted, delayed and scripted. They share no code with the product, so that they can disagree with it.

#![cfg_attr(not(test), warn(unused_crate_dependencies))]
// Some of the private helpers are used only by the providers.
#![cfg_attr(not(feature = "providers"), allow(dead_code))]
// A media source has more fields than `json!` takes by default.
#![recursion_limit = "256"]

mod content;
mod names;
mod port;
mod range;
mod request;
mod server;

pub mod demo;
#[cfg(feature = "harness")]
pub mod harness;
pub mod media_server;
#[cfg(feature = "providers")]
pub mod openlist;
#[cfg(all(feature = "harness", target_os = "linux"))]
pub mod slow_fs;
#[cfg(feature = "providers")]
pub mod torbox;
#[cfg(feature = "providers")]
pub mod upstream;

pub use content::Content;
pub use port::Port;
pub use request::Request;
pub use server::Server;
