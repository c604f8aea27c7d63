//! The command line, and the run through the chosen groups.

mod groups;
mod load;
mod machine;
mod plan;
mod proxy;
mod report;
mod servers;

use std::panic::catch_unwind;
use std::process::ExitCode;
use std::time::Instant;

use clap::Parser;
use clap::builder::{PossibleValue, PossibleValuesParser};

use groups::GROUPS;
use plan::Plan;
use report::Table;

/// Measures Reelgate beside nginx and rclone, and prints Markdown tables
#[derive(Parser)]
#[command(bin_name = "cargo bench --")]
struct Args {
    /// The groups to run [default: all]
    #[arg(value_name = "GROUP", value_parser = group_names())]
    groups: Vec<String>,
    /// One short round on small files: shows that everything runs, not how fast
    #[arg(long)]
    quick: bool,
    /// Passed by `cargo bench`, and not by `cargo test --all-targets`.
    #[arg(long, hide = true)]
    bench: bool,
}

fn group_names() -> PossibleValuesParser {
    GROUPS.iter().map(|group| PossibleValue::new(group.name).help(group.title)).into()
}

pub fn main() -> ExitCode {
    // Before parsing, since a test runner passes flags and filters of its own.
    if !std::env::args_os().any(|arg| arg == "--bench") {
        return ExitCode::SUCCESS;
    }
    let args = Args::parse();
    let plan = if args.quick { Plan::Quick } else { Plan::Full };
    machine::prepare();
    println!("{}", machine::describe());
    if args.quick {
        println!("\nThis is a quick run. Its figures say little about the targets.");
    }
    let mut outcome = ExitCode::SUCCESS;
    let chosen = |name| args.groups.is_empty() || args.groups.iter().any(|chosen| chosen == name);
    for group in GROUPS.iter().filter(|group| chosen(group.name)) {
        println!("\n### {} (`{}`)\n", group.title, group.name);
        let start = Instant::now();
        if catch_unwind(|| (group.run)(plan, &Table::begin())).is_err() {
            println!("\n**This group failed.** The cause is on standard error.");
            outcome = ExitCode::FAILURE;
        }
        eprintln!("({} took {:.0?})", group.name, start.elapsed());
    }
    outcome
}
