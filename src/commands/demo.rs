//! `reelgate demo`: a stand-in media server and both roles on loopback, with nothing to set up.

use std::path::PathBuf;

use anyhow::Context;
use serde_json::json;
use shared::settings::{Environment, Listen, Role, Settings};
use shared::{files, logging};

use crate::service::{Service, Signals};

#[derive(clap::Args)]
pub struct Args {
    /// A folder of videos to serve in place of the bundled clip
    folder: Option<PathBuf>,
    /// Listen here; port 0 picks a free one
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:0")]
    listen: Listen,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let signals = Signals::catch()?.stopping_at_hangup()?;
    let demo = standin::demo::start(args.folder.as_deref())?;
    let scratch = tempfile::tempdir().context("cannot make a temporary folder")?;
    // JSON is YAML too, and quotes any folder name.
    let text = json!({
        "Encipher": files::random_hex(32),
        // A browser with a paused video would delay the exit after Ctrl-C.
        "Server": { "drainTimeout": 0 },
        "Admin": { "listen": "127.0.0.1:0" },
        "Emby": { "url": demo.server.url() },
        "StorageBasePath": demo.root.to_str().context("the folder's path must be UTF-8")?,
        "Cache": { "enabled": false },
        "Library": { "stateDir": scratch.path().to_string_lossy() },
    })
    .to_string();
    let load = move || Settings::parse(text.as_bytes(), &Environment::default(), Role::Both);
    let settings = load()?;
    logging::follow(&settings);
    let service = Service::start(settings, Role::Both, Some(args.listen)).await?;

    let origin = format!("http://{}", service.address());
    println!("Reelgate is serving {} through a stand-in media server.\n", demo.root.display());
    println!("  Open in a browser  {origin}/");
    println!("  Or in a player     {origin}{}", demo.videos[0].stream_path);
    if let Some(admin) = service.admin_address() {
        println!("  Status page        http://{admin}/");
    }
    println!("\nCtrl-C stops it.");
    service.serve(signals, load).await;
    Ok(())
}
