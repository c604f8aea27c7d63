//! One run of a Reelgate command: how long it takes and how much memory.

use std::thread::sleep;
use std::time::{Duration, Instant};

use standin::harness::{Launch, Process};

use crate::suite::machine::{on_server_core, proc_value};

const POLL: Duration = Duration::from_millis(1);
const LIMIT: Duration = Duration::from_secs(600);

pub struct Cost {
    pub seconds: f64,
    pub peak_mib: f64,
}

/// Runs it to a successful end on the server core.
pub fn measure(launch: &Launch) -> Cost {
    let mut command = launch.to_command();
    let start = Instant::now();
    let process = on_server_core(|| Process::spawn(&mut command));
    let status_file = format!("/proc/{}/status", process.pid());
    let mut peak_kib = None;
    // The kernel forgets the high-water mark at exit, so the last one seen stands for it.
    while process.is_running() {
        assert!(start.elapsed() < LIMIT, "the command did not end within {LIMIT:?}");
        let seen = proc_value(&status_file, "VmHWM").and_then(|text| text.strip_suffix(" kB")?.parse().ok());
        peak_kib = seen.or(peak_kib);
        sleep(POLL);
    }
    let seconds = start.elapsed().as_secs_f64();
    assert!(process.wait().success(), "the command failed");
    let peak_kib: f64 = peak_kib.expect("the command ended before its memory could be read");
    Cost { seconds, peak_mib: peak_kib / 1024.0 }
}
