//! The frontend: classify a request, authorise and resolve it, choose a target and backend, sign, redirect.

use std::io;
use std::sync::Arc;

use shared::monitor::Monitor;
use shared::serve::{self, Handler, Peer, Request, Response};
use shared::settings::Settings;
use shared::store::Store;

pub struct Frontend;

impl Frontend {
    /// Needs a running tokio runtime. It does not wait for the media server.
    pub fn start(_: &Settings, _: Arc<Monitor>, _: Arc<Store>) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self))
    }

    /// Puts new settings in force. After an error the old ones still are.
    pub fn reload(&self, _: &Settings) -> io::Result<()> {
        Ok(())
    }
}

impl Handler for Frontend {
    async fn handle(&self, _: Request, _: &Peer) -> Response {
        serve::empty(http::StatusCode::NOT_IMPLEMENTED)
    }
}
