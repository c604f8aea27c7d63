//! Seeded evenings in virtual time, each played directly and through the real policy.
//!
//! Finding out what a host or the line allows means trying, and a try that fails costs a viewer a moment. So a single
//! viewer may stall a little longer than directly, while all viewers together must stall less.

mod direct;
mod evening;
mod network;
mod player;
mod scheduled;

use self::evening::{EVENING, Evening, MIB};
use self::network::{Network, STEP};
use self::player::Player;

/// In seconds: how much longer than directly one viewer may stall, where line and hosts have room for everybody.
const MAX_EXTRA_STALL: f64 = 2.5;
/// The same for the average viewer of an evening that is overloaded. Somebody must stall then, and who it is may differ.
const MAX_EXTRA_STALL_OVERLOADED: f64 = 3.0;
/// What may be fetched for each start or seek, beyond a multiple of what was read.
const MAX_WASTE_BYTES: f64 = 24.0 * MIB;

struct Outcome {
    /// For each viewer, in seconds.
    stalled: Vec<f64>,
    read_bytes: f64,
    fetched_bytes: f64,
    met_limit: bool,
}

impl Outcome {
    fn new(players: &[Player], network: Network) -> Self {
        Self {
            stalled: players.iter().map(|player| player.stalled).collect(),
            read_bytes: players.iter().map(|player| player.read_bytes as f64).sum(),
            fetched_bytes: network.total_bytes,
            met_limit: network.met_limit,
        }
    }
}

fn is_over(players: &[Player], now: f64) -> bool {
    now >= 2.0 * EVENING || players.iter().all(|player| player.has_left)
}

/// One viewer's stall through Reelgate and directly, in seconds.
struct Comparison {
    is_overloaded: bool,
    scheduled: f64,
    direct: f64,
}

/// Plays one evening both ways. It also returns what went wrong, if anything did.
fn compare(seed: u64) -> (Vec<Comparison>, Option<String>) {
    let evening = Evening::of_seed(seed);
    let direct = direct::run(&evening);
    let scheduled = scheduled::run(&evening);
    let bit_rates: f64 = evening.viewers.iter().map(|viewer| evening.films[viewer.film].bit_rate).sum();
    let is_overloaded = direct.met_limit || 2.0 * bit_rates > evening.line_rate;
    let stalls = scheduled.stalled.iter().zip(&direct.stalled);
    let extra = stalls.clone().map(|(scheduled, direct)| scheduled - direct);
    let (extra, most_extra) = match is_overloaded {
        true => (extra.sum::<f64>() / evening.viewers.len() as f64, MAX_EXTRA_STALL_OVERLOADED),
        false => (extra.fold(0.0, f64::max), MAX_EXTRA_STALL),
    };
    let starts = evening.viewers.iter().map(|viewer| viewer.steps.len()).sum::<usize>() as f64;
    let multiple = if evening.max_connections.is_some() { 9.0 } else { 2.0 };
    let most_bytes = multiple * scheduled.read_bytes + starts * MAX_WASTE_BYTES;
    let fault = if extra > most_extra {
        Some(format!("seed {seed}: {extra:.2} s more stall than directly (overloaded: {is_overloaded})"))
    } else if scheduled.fetched_bytes > most_bytes && !evening.always_downloads {
        Some(format!(
            "seed {seed}: {:.0} MiB fetched for {:.0} read",
            scheduled.fetched_bytes / MIB,
            scheduled.read_bytes / MIB
        ))
    } else {
        None
    };
    (stalls.map(|(&scheduled, &direct)| Comparison { is_overloaded, scheduled, direct }).collect(), fault)
}

/// `scripts/simulate` sets `SIMULATED_EVENINGS`.
#[test]
fn viewers_stall_less_than_directly_caps_hold_and_waste_is_bounded() {
    let evenings = std::env::var("SIMULATED_EVENINGS").map_or(300, |count| count.parse().unwrap());
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let results: Vec<_> = std::thread::scope(|scope| {
        let spawn = |first| {
            scope.spawn(move || (first as u64..evenings).step_by(threads).map(compare).collect::<Vec<_>>())
        };
        let running: Vec<_> = (0..threads).map(spawn).collect();
        running.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    for is_overloaded in [false, true] {
        let viewers = results
            .iter()
            .flat_map(|(viewers, _)| viewers)
            .filter(|viewer| viewer.is_overloaded == is_overloaded);
        let scheduled: f64 = viewers.clone().map(|viewer| viewer.scheduled).sum();
        let direct: f64 = viewers.clone().map(|viewer| viewer.direct).sum();
        let mut extra: Vec<_> = viewers.map(|viewer| viewer.scheduled - viewer.direct).collect();
        extra.sort_by(f64::total_cmp);
        let [median, p90, p99, worst] =
            [0.5, 0.9, 0.99, 1.0].map(|part| extra[((extra.len() - 1) as f64 * part) as usize]);
        println!(
            "overloaded: {is_overloaded}; {} viewers stalled {:.2}× as long as directly; extra stall of one viewer: \
             median {median:.2} s, 90% {p90:.2} s, 99% {p99:.2} s, worst {worst:.2} s",
            extra.len(),
            scheduled / direct,
        );
        assert!(scheduled < direct && median <= STEP * 1.5);
        assert!(is_overloaded || p90 <= 0.1);
    }
    let faults: Vec<_> = results.into_iter().filter_map(|(_, fault)| fault).collect();
    assert!(faults.is_empty(), "{faults:#?}");
}
