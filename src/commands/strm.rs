//! `reelgate strm`.

use shared::settings::Role;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    config: super::Config,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    args.config.load(Role::Tool)?;
    anyhow::bail!("this command is not built yet")
}
