//! What a process uses, as Linux reports it.

use std::fs;
use std::time::Duration;

/// Positions of `utime` and `stime` in `/proc/PID/stat`, counted from the field after the name.
const CPU_FIELDS: [usize; 2] = [11, 12];

/// The resources of one process at one moment.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub rss_bytes: u64,
    pub peak_rss_bytes: u64,
    pub threads: u64,
    pub open_fds: usize,
    /// User and system time of all its threads, in steps of one clock tick.
    pub cpu_time: Duration,
}

impl Usage {
    /// Reads `/proc/PID`.
    pub fn of(pid: u32) -> Self {
        Self::read(pid).unwrap_or_else(|| panic!("cannot read /proc/{pid}: has the process ended?"))
    }

    fn read(pid: u32) -> Option<Self> {
        let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
        let number = |key: &str| -> Option<u64> {
            status.lines().find_map(|line| line.strip_prefix(key))?.split_whitespace().next()?.parse().ok()
        };
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
        let fields: Vec<&str> = stat.rsplit_once(')')?.1.split_whitespace().collect();
        let ticks =
            CPU_FIELDS.iter().map(|&index| fields.get(index)?.parse::<u64>().ok()).sum::<Option<u64>>()?;
        Some(Self {
            rss_bytes: number("VmRSS:")? * 1024,
            peak_rss_bytes: number("VmHWM:")? * 1024,
            threads: number("Threads:")?,
            open_fds: fs::read_dir(format!("/proc/{pid}/fd")).ok()?.count(),
            cpu_time: Duration::from_millis(ticks * 1000 / rustix::param::clock_ticks_per_second()),
        })
    }
}
