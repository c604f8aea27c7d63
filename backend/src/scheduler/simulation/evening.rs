//! A seeded evening: a line, hosts with their rates, limits and faults, and viewers who start, seek, pause and leave.

use fastrand::Rng;

pub const MIB: f64 = (1 << 20) as f64;
/// In seconds, like all times here.
pub const EVENING: f64 = 20.0;

#[derive(Debug, Clone)]
pub struct Evening {
    /// In bytes a second, like all rates here.
    pub line_rate: f64,
    pub hosts: Vec<Host>,
    pub films: Vec<Film>,
    pub viewers: Vec<Viewer>,
    pub max_connections: Option<usize>,
    /// As `Cache.wholeFile: always`, so that there is background work.
    pub always_downloads: bool,
}

#[derive(Debug, Clone)]
pub struct Host {
    pub latency: f64,
    pub connection_rate: f64,
    pub limit: Option<Limit>,
    /// `maxTotalConnections`. The host refuses what goes beyond it.
    pub cap: Option<usize>,
    /// When every connection is cut.
    pub cuts: Vec<f64>,
}

#[derive(Debug, Clone, Copy)]
pub struct Limit {
    pub connections: usize,
    pub is_per_file: bool,
    /// Whether a request beyond it waits. Otherwise it is refused.
    pub queues: bool,
}

#[derive(Debug, Clone)]
pub struct Film {
    pub host: usize,
    pub length: u64,
    pub bit_rate: f64,
}

#[derive(Debug, Clone)]
pub struct Viewer {
    pub film: usize,
    pub arrives: f64,
    pub offset: u64,
    /// How many seconds of film the player buffers.
    pub buffer: f64,
    /// What the viewer does so many seconds after the step before. The last step is to leave.
    pub steps: Vec<(f64, Step)>,
}

#[derive(Debug, Clone, Copy)]
pub enum Step {
    Seek(u64),
    Pause(f64),
    Leave,
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

impl Evening {
    pub fn of_seed(seed: u64) -> Self {
        let random = &mut Rng::with_seed(seed);
        let hosts: Vec<_> = (0..random.usize(1..=3)).map(|_| Host::random(random)).collect();
        let film = |_| {
            let bit_rate = pick(random, &[0.25, 0.5, 1.0, 2.5, 4.0, 8.0]) * MIB;
            Film { host: random.usize(..hosts.len()), length: (bit_rate * 3600.0) as u64, bit_rate }
        };
        let film_count = seed as usize % 4 + 1;
        let films: Vec<_> = (0..film_count).map(film).collect();
        let viewers = (0..random.usize(1..=6)).map(|_| Viewer::random(random, &films)).collect();
        // Nobody sets more connections than a host is known to allow.
        let has_limit = hosts.iter().any(|host| host.limit.is_some());
        Self {
            line_rate: pick(random, &[4.0, 8.0, 12.0, 30.0, 120.0, 120.0]) * MIB,
            hosts,
            films,
            viewers,
            max_connections: (!has_limit && random.u8(..3) == 0).then_some(8),
            always_downloads: random.u8(..3) == 0,
        }
    }
}

impl Host {
    fn random(random: &mut Rng) -> Self {
        let connections = random.usize(1..=6);
        let limit = Limit { connections, is_per_file: random.bool(), queues: random.u8(..3) == 0 };
        let (limit, cap) =
            pick(random, &[(None, None), (None, None), (Some(limit), None), (None, Some(connections))]);
        Self {
            latency: pick(random, &[0.01, 0.05, 0.1, 0.3]),
            connection_rate: pick(random, &[1.0, 3.0, 4.0, 16.0, 100.0]) * MIB,
            limit,
            cap,
            cuts: (0..pick(random, &[0, 0, 1, 2])).map(|_| random.f64() * EVENING).collect(),
        }
    }
}

impl Viewer {
    fn random(random: &mut Rng, films: &[Film]) -> Self {
        let film = random.usize(..films.len());
        let somewhere = |random: &mut Rng| random.u64(..films[film].length / 10 * 9);
        let mut steps = Vec::new();
        for _ in 0..random.usize(..3) {
            let step =
                if random.bool() { Step::Seek(somewhere(random)) } else { Step::Pause(random.f64() * 4.0) };
            steps.push((random.f64() * 4.0, step));
        }
        steps.push((pick(random, &[0.2, 2.0, 6.0, 12.0]), Step::Leave));
        Self {
            film,
            arrives: random.f64() * EVENING / 2.0,
            offset: if random.bool() { 0 } else { somewhere(random) },
            buffer: pick(random, &[2.0, 5.0, 15.0]),
            steps,
        }
    }
}
