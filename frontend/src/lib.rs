//! The frontend: classify a request, authorise and resolve it, choose a target and backend, sign, redirect.
//!
//! `gate` leads a request through `request` (what is asked), `access` (who may have it) and `play` (where it
//! is). All else goes on to the media server through `server`, by way of `answers` if it describes sources.

#![cfg_attr(not(test), warn(unused_crate_dependencies))]

mod access;
mod answers;
mod backends;
mod gate;
mod grants;
mod play;
mod refusal;
mod request;
mod server;
mod special;
mod srv;

/// Private parsers, for the targets in `.fuzz`, which clippy checks too.
#[cfg(any(fuzzing, clippy))]
pub mod fuzzing {
    pub use crate::request::{Query, find_token, unwrap_query};
}

use std::io;
use std::sync::Arc;

use arc_swap::ArcSwap;
use sha2::{Digest, Sha256};
use shared::monitor::Monitor;
use shared::serve::{Handler, Peer, Request, Response};
use shared::settings::Settings;
use shared::store::Store;

use self::gate::Gate;

pub struct Frontend(ArcSwap<Gate>);

impl Frontend {
    /// Needs a running tokio runtime. It does not wait for the media server.
    pub fn start(settings: &Settings, monitor: Arc<Monitor>, store: Arc<Store>) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self(ArcSwap::from_pointee(Gate::start(settings, monitor, store, None)?))))
    }

    /// Puts new settings in force. After an error the old ones still are.
    pub fn reload(&self, settings: &Settings) -> io::Result<()> {
        let old = self.0.load_full();
        self.0.store(Gate::start(settings, old.monitor.clone(), old.store.clone(), Some(&old))?.into());
        old.retire();
        Ok(())
    }
}

impl Handler for Frontend {
    async fn handle(&self, request: Request, peer: &Peer) -> Response {
        self.0.load_full().answer(request, peer).await
    }
}

/// A client that is only used for plain http does without the system's certificates, which a small image lacks.
fn client_builder(needs_certificates: bool) -> reqwest::ClientBuilder {
    let builder = shared::client::builder();
    if needs_certificates { builder } else { builder.tls_certs_only([]) }
}

/// A key for the store that gives away none of its parts.
fn digest(parts: &[&str]) -> String {
    let hash = parts.iter().fold(Sha256::new(), |hash, part| {
        hash.chain_update((part.len() as u64).to_be_bytes()).chain_update(part)
    });
    hex::encode(&hash.finalize()[..16])
}
