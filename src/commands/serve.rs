//! `reelgate run`, `reelgate frontend` and `reelgate backend`.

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
    let service = Service::start(args.config.load(role)?, role, args.listen).await?;
    let file = args.config.file;
    service.serve(signals, move || Settings::load(file.as_deref(), role)).await;
    Ok(())
}
