//! `reelgate check`: validates the settings, then follows real items from the media server to their bytes.

mod addresses;
mod chain;
mod host;
mod node;
mod offline;
mod redirect;
mod report;
mod samples;
mod trial;

use std::path::Path;

use shared::settings::{BaseUrl, Role, Secret, Settings, SettingsError};

use self::report::Report;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    config: super::Config,
    /// Only validate the settings; ask no server and read no folder
    #[arg(long)]
    offline: bool,
    /// The command that will serve with these settings [default: guessed from them]
    #[arg(long, value_name = "COMMAND")]
    role: Option<ServeCommand>,
    /// The frontend as viewers reach it, such as https://tv.example
    #[arg(long, value_name = "URL")]
    frontend: Option<BaseUrl>,
    /// Follow this item, by the id in its web address [default: one of each library]
    #[arg(long, value_name = "ID", conflicts_with = "offline")]
    item: Option<String>,
    /// Ask with this API key or viewer's token [default: Emby.apiKey]
    #[arg(long, conflicts_with = "offline")]
    token: Option<String>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum ServeCommand {
    Run,
    Frontend,
    Backend,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let file = args.config.file.as_deref();
    let role = match args.role {
        Some(ServeCommand::Run) => Role::Both,
        Some(ServeCommand::Frontend) => Role::Frontend,
        Some(ServeCommand::Backend) => Role::Backend,
        None => likely_role(file)?,
    };
    let settings = Settings::load(file, role)?;
    let mut report = Report::default();
    offline::check(&mut report, &settings, role, args.frontend.as_ref());
    if !args.offline {
        host::check(&mut report, &settings, role).await;
        let token = args.token.as_deref().map(Secret::from).or(settings.emby.api_key.clone());
        let options = chain::Options { token, item: args.item, frontend: args.frontend };
        chain::check(&mut report, &settings, role, &options).await?;
    }
    report.conclude()
}

fn likely_role(file: Option<&Path>) -> Result<Role, SettingsError> {
    let settings = Settings::load(file, Role::Tool)?;
    let names_backend = settings.backend_nodes().iter().any(|node| node.url.is_some());
    let has_media = settings.storage_base_path.is_some() || !settings.sources.is_empty();
    Ok(match settings.emby.base_url() {
        Some(_) if names_backend && !has_media => Role::Frontend,
        Some(_) => Role::Both,
        None => Role::Backend,
    })
}
