//! `reelgate strm wrap` and `unwrap`.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use backend::wrap::{Direction, Outcome, Pass};
use shared::settings::Role;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Replace the URL in each .strm file with a library link, and keep the original
    Wrap(Folder),
    /// Put the originals back
    Unwrap(Folder),
}

#[derive(clap::Args)]
struct Folder {
    /// The settings file
    config: PathBuf,
    /// The folder with the .strm files; its subfolders are included
    dir: PathBuf,
    /// List what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let (direction, done, Folder { config, dir, dry_run }) = match args.action {
        Action::Wrap(folder) => (Direction::Wrap, "wrapped", folder),
        Action::Unwrap(folder) => (Direction::Unwrap, "unwrapped", folder),
    };
    let settings = super::load_settings(Some(&config), Role::Tool)?;
    let done = if dry_run { format!("would be {done}") } else { done.to_owned() };
    let [mut changed, mut unchanged, mut left_alone, mut failed] = [0; 4];
    Pass::run(&settings, &dir, direction, dry_run, |path, outcome| match outcome {
        Ok(Outcome::Changed | Outcome::Rebuilt) => {
            changed += 1;
            if matches!(outcome, Ok(Outcome::Rebuilt)) {
                eprintln!("{path:?}: its original is gone, so it gets only its URL and headers back");
            } else if dry_run {
                println!("{path:?} {done}");
            }
        }
        Ok(Outcome::Unchanged) => unchanged += 1,
        Ok(Outcome::LeftAlone) => left_alone += 1,
        Err(error) => {
            failed += 1;
            eprintln!("{path:?}: {error}");
        }
    })
    .with_context(|| format!("cannot read {}", dir.display()))?;
    println!("{changed} {done}, {unchanged} unchanged, {left_alone} left alone, {failed} failed");
    ensure!(failed == 0, "the files named above could not be changed");
    Ok(())
}
