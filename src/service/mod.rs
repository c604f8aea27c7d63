//! A serving process from start to end: its roles, their port, reloads and the drain.

mod reload;
mod signals;

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Context;
use backend::Backend;
use frontend::Frontend;
use shared::monitor::Monitor;
use shared::serve::{Handler, Peer, Request, Response, Server};
use shared::settings::{Host, Listen, Role, Settings, SettingsError};
use shared::store::Store;
use tokio_util::sync::CancellationToken;

use self::reload::Reloader;
pub use self::signals::Signals;

#[derive(Clone)]
enum Roles {
    Frontend(Arc<Frontend>),
    Backend(Arc<Backend>),
    Both(Arc<Both>),
}

struct Both {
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
    async fn start(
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

    fn name(&self) -> &'static str {
        match self {
            Self::Frontend(_) => "frontend",
            Self::Backend(_) => "backend",
            Self::Both(_) => "frontend and backend",
        }
    }

    fn frontend(&self) -> Option<&Arc<Frontend>> {
        match self {
            Self::Frontend(frontend) => Some(frontend),
            Self::Backend(_) => None,
            Self::Both(both) => Some(&both.frontend),
        }
    }

    fn backend(&self) -> Option<&Arc<Backend>> {
        match self {
            Self::Frontend(_) => None,
            Self::Backend(backend) => Some(backend),
            Self::Both(both) => Some(&both.backend),
        }
    }

    async fn serve(self, server: Server, stop: CancellationToken) {
        match self {
            Self::Frontend(frontend) => server.serve(frontend, stop).await,
            Self::Backend(backend) => server.serve(backend, stop).await,
            Self::Both(both) => server.serve(both, stop).await,
        }
    }
}

pub struct Service {
    server: Server,
    address: SocketAddr,
    roles: Roles,
    reloader: Reloader,
}

impl Service {
    /// Takes the port and starts the roles. Clients wait in the backlog until [`Self::serve`].
    pub async fn start(written: Settings, role: Role, listen: Option<Listen>) -> anyhow::Result<Self> {
        let wanted = listen.map_or(written.server.address(role), |listen| listen.0);
        let server = Server::bind(wanted, &written.server)?;
        let address = server.address()?;
        let settings = listening_at(address, written.clone());
        let monitor = Arc::<Monitor>::default();
        let store = Store::new(&settings.redis, monitor.clone());
        let roles = Roles::start(role, &settings, &monitor, &store).await?;
        let reloader =
            Reloader { roles: roles.clone(), monitor, address, at_start: written, in_force: settings };
        Ok(Self { server, address, roles, reloader })
    }

    /// Serves until a signal says stop, then drains. SIGHUP takes new settings from `load`.
    pub async fn serve(self, signals: Signals, load: impl Load) {
        let Self { server, address, roles, reloader } = self;
        let Signals { stop, hangups } = signals;
        let reloads = tokio::spawn(reloader.follow(hangups, load, stop.clone()));
        tracing::info!(role = roles.name(), version = env!("CARGO_PKG_VERSION"), %address, "listening");
        // As a task, so that accepted connections start on a worker's own queue.
        if let Err(error) = tokio::spawn(roles.clone().serve(server, stop)).await {
            std::panic::resume_unwind(error.into_panic());
        }
        reloads.abort();
        if let Some(backend) = roles.backend() {
            backend.shut_down().await;
        }
        tracing::info!("stopped");
    }
}

/// Reads the settings afresh. It may block.
pub trait Load: Fn() -> Result<Settings, SettingsError> + Clone + Send + Sync + 'static {}

impl<F: Fn() -> Result<Settings, SettingsError> + Clone + Send + Sync + 'static> Load for F {}

/// The roles derive their own URL from `Server`, so it must name the port that is really held.
fn listening_at(address: SocketAddr, mut settings: Settings) -> Settings {
    settings.server.host = Host(address.ip());
    settings.server.port = Some(address.port());
    settings
}
