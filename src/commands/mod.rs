//! The command line, with a module for each command.

mod library;
mod preload;
mod serve;
mod sign;
mod strm;

use std::path::{Path, PathBuf};

use shared::logging;
use shared::settings::{Role, Settings};

#[derive(clap::Parser)]
#[command(name = "reelgate", version, about)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Serve as frontend and backend on one port
    Run(serve::Args),
    /// Check viewers and redirect them to signed links
    Frontend(serve::Args),
    /// Verify links and stream the media
    Backend(serve::Args),
    /// Print a signed link
    Sign(sign::Args),
    /// Fill the cache with the heads and tails of files, once
    Preload(preload::Args),
    /// Point .strm files at the cache, and back
    Strm(strm::Args),
    /// Work with the library of sources
    Library(library::Args),
}

impl Cli {
    pub async fn run(self) -> anyhow::Result<()> {
        match self.command {
            Command::Run(args) => serve::run(args, Role::Both).await,
            Command::Frontend(args) => serve::run(args, Role::Frontend).await,
            Command::Backend(args) => serve::run(args, Role::Backend).await,
            Command::Sign(args) => sign::run(args),
            Command::Preload(args) => preload::run(args).await,
            Command::Strm(args) => strm::run(args).await,
            Command::Library(args) => library::run(args).await,
        }
    }
}

/// The optional `CONFIG` argument, for `#[command(flatten)]`.
#[derive(clap::Args)]
struct Config {
    /// The settings file; without one, the environment alone is read
    #[arg(value_name = "CONFIG")]
    file: Option<PathBuf>,
}

impl Config {
    fn load(&self, role: Role) -> anyhow::Result<Settings> {
        load_settings(self.file.as_deref(), role)
    }
}

/// Reads the settings, starts logging as they say, and logs their warnings.
fn load_settings(file: Option<&Path>, role: Role) -> anyhow::Result<Settings> {
    let settings = Settings::load(file, role)?;
    logging::follow(&settings);
    Ok(settings)
}
