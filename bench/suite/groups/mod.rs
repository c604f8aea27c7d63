//! The groups of measurements. Each sets up its own servers and fills one table.

mod browsing;
mod cold;
mod evenings;
mod library;
mod mount;
mod preload;
mod ranges;
mod redirects;
mod remote;
mod rescan;
mod viewers;

use std::fs;
use std::path::{Path, PathBuf};

use standin::Content;

use super::load::Measurement;
use super::load::command::Cost;
use super::machine;
use super::plan::{Plan, Trials};
use super::report::{Figures, Statistic, Table, Target, number};
use super::servers::REELGATE;

pub struct Group {
    pub name: &'static str,
    pub title: &'static str,
    pub run: fn(Plan, &Table),
}

pub const GROUPS: &[Group] = &[
    Group { name: "files", title: "Ranges of warm local files", run: ranges::files },
    Group { name: "cached", title: "Ranges of cached remote files", run: ranges::cached },
    Group { name: "tls", title: "Ranges over TLS", run: ranges::tls },
    Group { name: "cold", title: "Files that are not in the page cache", run: cold::run },
    Group { name: "redirects", title: "Redirects", run: redirects::run },
    Group { name: "browsing", title: "Posters and lists", run: browsing::run },
    Group { name: "viewers", title: "Many viewers", run: viewers::run },
    Group { name: "remote", title: "A slow provider", run: remote::start_and_seek },
    Group { name: "throttled", title: "A provider that throttles each connection", run: remote::throttled },
    Group { name: "evenings", title: "Busy evenings at a provider", run: evenings::run },
    Group { name: "preload", title: "Head and tail of films on a stalled disk", run: preload::run },
    Group { name: "rescan", title: "Rescanning preloaded files", run: rescan::run },
    Group { name: "library", title: "Syncing the strm tree", run: library::run },
    Group { name: "mount", title: "Reading through the mount", run: mount::run },
];

/// A rate compares servers only if they were the slower side, which the further rows show.
fn report_rate(
    table: &Table,
    work: &str,
    trials: &Trials<Measurement>,
    targets: &[Target],
    cpu_targets: &[Target],
) {
    table.row(work, "requests/s", &trials.all(Measurement::requests_per_second), Statistic::Ratio, targets);
    table.row(
        "the same",
        "server CPU µs per request",
        &trials.all(Measurement::cpu_micros_per_request),
        Statistic::Ratio,
        cpu_targets,
    );
    table.row(
        "the same",
        "% of its core in use",
        &trials.all(Measurement::busy_percent),
        Statistic::Median,
        &[],
    );
}

/// Growth counts as linear if ten times as many cost at most a quarter more each, which allows for noise.
fn report_growth(table: &Table, things: &str, unit: &str, counts: [usize; 2], each: [f64; 2]) {
    let work = format!("growth from {} to {} {things}", number(counts[0] as f64), number(counts[1] as f64));
    let figures = [Figures::new("more", [each[1]]), Figures::new("with fewer,", [each[0]])];
    table.row(&work, unit, &figures, Statistic::Ratio, &[Target::AtMost(1.25)]);
}

/// Every file below a folder.
fn files_below(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap_or_else(|error| panic!("cannot list {folder:?}: {error}"));
    let paths = entries.map(|entry| entry.expect("cannot list a folder").path());
    paths.flat_map(|path| if path.is_dir() { files_below(&path) } else { vec![path] }).collect()
}

/// A file in a server's folder.
struct Film {
    name: String,
    content: Content,
}

/// Writes films that all differ. They are on the disk and in the page cache afterwards.
fn write_films(folder: &Path, count: u64, len: u64) -> Vec<Film> {
    let film = |seed| Film { name: format!("film-{seed}.mkv"), content: Content::seeded(seed, len) };
    let films: Vec<Film> = (0..count).map(film).collect();
    films.iter().for_each(|film| film.content.write_to(folder.join(&film.name)));
    machine::flush(folder);
    films
}

fn report_cost_growth(table: &Table, counts: [usize; 2], results: &[Trials<Cost>; 2]) {
    let each = |figure: fn(&Cost) -> f64| {
        [0, 1].map(|size| results[size].median_of(REELGATE, figure) / counts[size] as f64)
    };
    report_growth(table, "files", "µs each", counts, each(|cost| cost.seconds * 1e6));
    report_growth(table, "files", "KiB resident each", counts, each(|cost| cost.peak_mib * 1024.0));
}
