//! Giving memory back to the system after a crowd has left.
//!
//! glibc keeps freed memory unless it lies at the end of a heap, and the few things that outlive a crowd prevent that.

use std::time::Duration;

use tokio::runtime::Handle;
use tokio::time::{Instant, sleep};

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// Some memory is freed when no task ends: that of old viewings, and that of a finished scan.
const TRIM_INTERVAL: Duration = Duration::from_secs(30);

/// Trims the heap whenever the number of tasks has halved, and otherwise now and then.
pub async fn give_back_freed_memory() {
    let mut most_tasks = 0;
    let mut trimmed_at = Instant::now();
    loop {
        sleep(LOOK_INTERVAL).await;
        let tasks = Handle::current().metrics().num_alive_tasks();
        most_tasks = most_tasks.max(tasks);
        if tasks <= most_tasks / 2 || trimmed_at.elapsed() >= TRIM_INTERVAL {
            let _ = tokio::task::spawn_blocking(trim_heap).await;
            most_tasks = tasks;
            trimmed_at = Instant::now();
        }
    }
}

/// Other C libraries return freed memory by themselves.
#[allow(unsafe_code, reason = "malloc_trim has no wrapper")]
fn trim_heap() {
    // SAFETY: it takes the allocator's own locks, and touches only memory that is free.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    unsafe {
        libc::malloc_trim(0);
    }
}
