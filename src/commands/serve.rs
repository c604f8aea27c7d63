//! `reelgate run`, `reelgate frontend` and `reelgate backend`.

use shared::logging;
use shared::settings::{Listen, Role, Settings};

use crate::service::{Service, Signals};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    config: super::Config,
    /// Listen here, whatever `Server` says; port 0 picks a free one
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<Listen>,
}

pub async fn run(args: Args, role: Role) -> anyhow::Result<()> {
    let signals = Signals::catch()?;
    let load = move || Settings::load_and_save_secret(args.config.file.as_deref(), role);
    let settings = load()?;
    logging::follow(&settings);
    Service::start(settings, role, args.listen).await?.serve(signals, load).await;
    Ok(())
}
