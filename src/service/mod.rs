//! A serving process from start to end: its ports, its roles, reloads and the drain.

mod reload;
mod roles;
mod signals;

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Context;
use shared::monitor::Monitor;
use shared::serve::Server;
use shared::settings::{AdminSettings, Host, Listen, Role, Settings, SettingsError};
use shared::store::Store;
use tokio::net::TcpListener;

use self::reload::Reloader;
use self::roles::Roles;
pub use self::signals::Signals;
use crate::admin::{self, Guard, Subject};

pub struct Service {
    server: Server,
    admin: Option<AdminPort>,
    store: Arc<Store>,
    reloader: Reloader,
}

struct AdminPort {
    listener: TcpListener,
    address: SocketAddr,
    guard: Arc<Guard>,
}

impl AdminPort {
    async fn bind(settings: &AdminSettings) -> anyhow::Result<Option<Self>> {
        let Some(Listen(wanted)) = settings.listen else { return Ok(None) };
        let listener = TcpListener::bind(wanted)
            .await
            .with_context(|| format!("Admin.listen: cannot listen on {wanted}"))?;
        let address = listener.local_addr()?;
        Ok(Some(Self { listener, address, guard: Guard::new(address, settings.token.clone()).into() }))
    }
}

impl Service {
    /// Takes the ports and starts the roles. Clients wait in the backlog until [`Self::serve`].
    pub async fn start(at_start: Settings, role: Role, listen: Option<Listen>) -> anyhow::Result<Self> {
        let wanted = listen.map_or(at_start.server.address(role), |listen| listen.0);
        let server = Server::bind(wanted, &at_start.server)?;
        let admin = AdminPort::bind(&at_start.admin).await?;
        let address = server.address()?;
        let in_force = listening_at(address, at_start.clone());
        let monitor = Arc::<Monitor>::default();
        let store = Store::new(&in_force.redis, monitor.clone());
        let roles = Roles::start(role, &in_force, &monitor, &store).await?;
        // Or else a restart would let a revoked link in for a moment.
        store.caught_up().await;
        let guard = admin.as_ref().map(|admin| admin.guard.clone());
        Ok(Self {
            server,
            admin,
            store,
            reloader: Reloader { roles, monitor, guard, address, at_start, in_force },
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.reloader.address
    }

    pub fn admin_address(&self) -> Option<SocketAddr> {
        self.admin.as_ref().map(|admin| admin.address)
    }

    /// Serves until a signal says stop, then drains. SIGHUP takes new settings from `load`.
    pub async fn serve(self, signals: Signals, load: impl Load) {
        let Self { server, admin, store, reloader } = self;
        let (roles, address) = (reloader.roles.clone(), reloader.address);
        if let Some(AdminPort { listener, address, guard }) = admin {
            let subject = Subject {
                role: roles.name(),
                backend: roles.backend().cloned(),
                monitor: reloader.monitor.clone(),
                store,
                has_redis: reloader.at_start.redis.url.is_some(),
            };
            tokio::spawn(admin::serve(listener, guard, subject));
            tracing::info!(url = format!("http://{address}/"), "serving the status page");
        }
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
pub fn listening_at(address: SocketAddr, mut settings: Settings) -> Settings {
    settings.server.host = Host(address.ip());
    settings.server.port = Some(address.port());
    settings
}
