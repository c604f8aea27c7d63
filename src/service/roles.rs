//! The roles that a process plays. Each mix has its own serving loop, so no request pays for the choice.

use std::sync::Arc;

use anyhow::Context;
use backend::Backend;
use frontend::Frontend;
use shared::monitor::Monitor;
use shared::serve::{Handler, Peer, Request, Response, Server};
use shared::settings::{Role, Settings};
use shared::store::Store;
use tokio_util::sync::CancellationToken;

#[derive(Clone)]
pub enum Roles {
    Frontend(Arc<Frontend>),
    Backend(Arc<Backend>),
    Both(Arc<Both>),
}

pub struct Both {
    frontend: Arc<Frontend>,
    backend: Arc<Backend>,
}

impl Handler for Both {
    async fn handle(&self, request: Request, peer: &Peer) -> Response {
        if self.backend.claims(&request) {
            self.backend.handle(request, peer).await
        } else {
            self.frontend.handle(request, peer).await
        }
    }
}

impl Roles {
    pub async fn start(
        role: Role,
        settings: &Settings,
        monitor: &Arc<Monitor>,
        store: &Arc<Store>,
    ) -> anyhow::Result<Self> {
        let frontend =
            || Frontend::start(settings, monitor.clone(), store.clone()).context("the frontend cannot start");
        let backend = async || {
            Backend::start(settings, monitor.clone(), store.clone()).await.context("the backend cannot start")
        };
        Ok(match (role.has_frontend(), role.has_backend()) {
            (true, true) => Self::Both(Arc::new(Both { frontend: frontend()?, backend: backend().await? })),
            (true, false) => Self::Frontend(frontend()?),
            (false, _) => Self::Backend(backend().await?),
        })
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::Frontend(_) => "frontend",
            Self::Backend(_) => "backend",
            Self::Both(_) => "frontend and backend",
        }
    }

    pub fn frontend(&self) -> Option<&Arc<Frontend>> {
        match self {
            Self::Frontend(frontend) => Some(frontend),
            Self::Backend(_) => None,
            Self::Both(both) => Some(&both.frontend),
        }
    }

    pub fn backend(&self) -> Option<&Arc<Backend>> {
        match self {
            Self::Frontend(_) => None,
            Self::Backend(backend) => Some(backend),
            Self::Both(both) => Some(&both.backend),
        }
    }

    pub async fn serve(self, server: Server, stop: CancellationToken) {
        match self {
            Self::Frontend(frontend) => server.serve(frontend, stop).await,
            Self::Backend(backend) => server.serve(backend, stop).await,
            Self::Both(both) => server.serve(both, stop).await,
        }
    }
}
