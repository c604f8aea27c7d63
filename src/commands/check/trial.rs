//! A backend inside `check`, so that settings can be tried before their first start.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use anyhow::Context;
use backend::Backend;
use serde_json::json;
use shared::files;
use shared::monitor::Monitor;
use shared::serve::Server;
use shared::settings::{Environment, Role, Settings};
use shared::store::Store;
use tempfile::TempDir;
use tokio_util::sync::CancellationToken;

/// Serves on loopback until the process ends, and gives its URL and the folder that holds its state.
///
/// It takes only the settings that say where media is, so it caches, mounts and exports nothing.
pub async fn start(real: &Settings) -> anyhow::Result<(String, TempDir)> {
    let state_dir = tempfile::tempdir().context("it needs a temporary folder; set TMPDIR")?;
    let minimal = json!({
        "Encipher": files::random_hex(16),
        "Cache": { "enabled": false },
        "Library": { "stateDir": state_dir.path().to_string_lossy() },
    });
    let settings = Settings {
        encipher: real.encipher.clone(),
        previous_enciphers: real.previous_enciphers.clone(),
        storage_base_path: real.storage_base_path.clone(),
        symlink_targets: real.symlink_targets.clone(),
        sources: real.sources.clone(),
        upstreams: real.upstreams.clone(),
        ..Settings::parse(minimal.to_string().as_bytes(), &Environment::default(), Role::Backend)?
    };
    let server = Server::bind(SocketAddr::from((Ipv4Addr::LOCALHOST, 0)), &settings.server)?;
    let url = format!("http://{}/stream", server.address()?);
    let monitor = Arc::<Monitor>::default();
    let backend = Backend::start(&settings, monitor.clone(), Store::new(&settings.redis, monitor)).await?;
    tokio::spawn(server.serve(backend, CancellationToken::new()));
    Ok((url, state_dir))
}
