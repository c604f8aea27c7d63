//! Which bytes to request from providers, on how many connections, and what to give up for them.
//!
//! [`Policy::plan`] is a pure function of the demands, what it has measured, and the time. `cache/scheduling.rs`
//! runs it on real connections, and `simulation/` in virtual time.
//!
//! | Level | Decides |
//! |---|---|
//! | `line` | whether background work must stop, on every host |
//! | `host` | who gets the connections of one host or account, within its `limit`s |
//! | `width` | how many connections one viewer may use at once |
//! | `file`, `request_size` | what each fetch is for, and which range the next one asks for |

mod demand;
mod file;
mod host;
mod limit;
mod line;
mod reader;
mod request_size;
#[cfg(test)]
mod simulation;
mod speed;
mod watching;
mod width;

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

pub use self::demand::{Demand, Failure, Need};
pub use self::file::{
    Caps, File, FileKey, HostKey, MAX_REQUEST_BYTES, MIN_FETCH_BYTES, Request, RequestPurpose, RequestState,
    TAIL_BYTES, USUAL_REQUEST_BYTES,
};
use self::host::{HostMemory, HostPlanner};
use self::line::Line;
pub use self::reader::{Reader, WINDOW_BYTES};
pub use self::watching::Watching;
use self::width::FileMemory;

/// How often a plan is needed while anything is being fetched.
pub const TICK: Duration = Duration::from_millis(25);

/// How long the measurements of an unused file, and the limits of an unused host, are remembered.
const FILE_MEMORY: Duration = Duration::from_secs(120);
const HOST_MEMORY: Duration = Duration::from_secs(3600);

/// Whole files that are downloaded at once, on all hosts together.
const MAX_DOWNLOADS: usize = 8;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Action {
    Start {
        fetch: u64,
        range: Range<u64>,
        shares_host: bool,
    },
    Cut {
        fetch: u64,
    },
    /// A [`Request`] may be sent. `is_last` says that the host allows no connection beside it.
    Admit {
        request: u64,
        shares_host: bool,
        is_last: bool,
    },
    /// An optional [`Request`] must not be sent.
    Decline {
        request: u64,
    },
    /// A limit on connections was lowered, which is worth a line in the log.
    ReportLimit {
        connections: usize,
        is_per_file: bool,
        retry_after: Duration,
    },
}

/// What the scheduler has measured.
#[derive(Default)]
pub struct Policy {
    files: BTreeMap<FileKey, FileMemory>,
    hosts: BTreeMap<HostKey, HostMemory>,
    line: Line,
    last_fetch_id: u64,
}

impl Policy {
    /// Returns each action with the index of its file. In `files` it also sets how far each fetch may read.
    pub fn plan(&mut self, files: &mut [File], now: Instant) -> Vec<(usize, Action)> {
        self.measure(files, now);
        let is_yielding = self.line.is_yielding();
        for file in files.iter_mut() {
            let memory = &self.files[&file.key];
            file.assign_roles(memory.bytes_per_second(), memory.width, is_yielding, now);
        }
        let downloads = files.iter().filter(|file| file.is_downloading()).count();
        let mut by_host = BTreeMap::<HostKey, Vec<usize>>::new();
        for (index, file) in files.iter().enumerate() {
            by_host.entry(file.host).or_default().push(index);
        }
        let mut plan = host::Plan {
            actions: Vec::new(),
            downloads_left: MAX_DOWNLOADS.saturating_sub(downloads),
            last_fetch_id: &mut self.last_fetch_id,
            is_yielding,
            now,
        };
        for (host, members) in by_host {
            let memory = self.hosts.entry(host).or_insert_with(|| HostMemory::new(now));
            HostPlanner::new(&mut plan, memory, &self.files, files, members).run();
        }
        plan.actions
    }

    /// Whether background work is stopped for the sake of viewers.
    pub fn is_yielding(&self) -> bool {
        self.line.is_yielding()
    }

    fn measure(&mut self, files: &[File], now: Instant) {
        self.files.retain(|_, memory| now - memory.last_seen < FILE_MEMORY);
        self.hosts.retain(|_, memory| now - memory.last_seen < HOST_MEMORY);
        let mut needy = Vec::new();
        for file in files {
            let memory = self.files.entry(file.key).or_insert_with(|| FileMemory::new(now));
            memory.measure(file, now);
            if file.viewers_at_risk(now) > 0 {
                needy.push(memory.status(file.key));
            }
        }
        for file in files {
            self.files.entry(file.key).and_modify(|memory| memory.adapt(file, &needy, now));
        }
        self.line.update(&needy, now);
    }
}
