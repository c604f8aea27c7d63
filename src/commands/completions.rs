//! `reelgate completions`: prints a shell's completion script.

use std::io::Write;

use clap::CommandFactory;

#[derive(clap::Args)]
pub struct Args {
    /// The shell that will load the script
    shell: clap_complete::Shell,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    // The generator panics on a closed pipe, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut super::Cli::command(), "reelgate", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}
