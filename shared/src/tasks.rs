//! Background work that must outlive its own bugs: after a panic it starts again, and shows under Health.

use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::{sleep, timeout};

use crate::monitor::Monitor;

const HEALTH_KIND: &str = "task";
/// A panic's own text may hold a secret, so it stays out of the status page.
const FAULT: &str = "it stopped because of a bug, and was started again; please report the panic in the log";

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// A task shows as down until it has run this long without another panic, so that monitoring cannot miss it.
const HEALTHY_AFTER: Duration = Duration::from_secs(300);

/// Runs `run(state)` to its end. After a panic it runs it again with a new clone of `state`.
///
/// The pause before a restart doubles with each panic in a row. Dropping the future ends the work.
pub async fn supervise<S: Clone, F: Future<Output = ()>>(
    monitor: Arc<Monitor>,
    name: impl Into<String>,
    state: S,
    run: impl Fn(S) -> F,
) {
    let mut health = TaskHealth { monitor, name: name.into(), is_down: false };
    let mut pause = FIRST_PAUSE;
    loop {
        let mut running = pin!(AssertUnwindSafe(run(state.clone())).catch_unwind());
        let outcome = match timeout(HEALTHY_AFTER, running.as_mut()).await {
            Ok(outcome) => outcome,
            Err(_) => {
                health.set_up();
                pause = FIRST_PAUSE;
                running.await
            }
        };
        if outcome.is_ok() {
            return;
        }
        health.set_down();
        sleep(pause).await;
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}

struct TaskHealth {
    monitor: Arc<Monitor>,
    name: String,
    is_down: bool,
}

impl TaskHealth {
    fn set_down(&mut self) {
        self.is_down = true;
        self.monitor.set_health(HEALTH_KIND, &self.name, Some(FAULT.to_owned()));
        self.monitor.keep_failure(&self.name, FAULT);
    }

    fn set_up(&mut self) {
        if std::mem::take(&mut self.is_down) {
            self.monitor.set_health(HEALTH_KIND, &self.name, None);
        }
    }
}

impl Drop for TaskHealth {
    /// Nothing else would ever clear the fault of a task that has ended.
    fn drop(&mut self) {
        self.set_up();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

    use super::*;

    fn faults(monitor: &Monitor) -> Vec<String> {
        let down = monitor.health().into_iter().filter(|health| health.fault.is_some());
        down.map(|health| health.part.name).collect()
    }

    async fn panic_twice(runs: Arc<AtomicU32>) {
        assert!(runs.fetch_add(1, Relaxed) >= 2, "a secret");
        std::future::pending().await
    }

    #[tokio::test(start_paused = true)]
    async fn a_task_that_panics_runs_again_and_shows_as_down_for_a_while() {
        let monitor = Arc::<Monitor>::default();
        let runs = Arc::<AtomicU32>::default();
        tokio::spawn(supervise(monitor.clone(), "counting", runs.clone(), panic_twice));
        sleep(HEALTHY_AFTER / 2).await;
        assert_eq!(runs.load(Relaxed), 3);
        assert_eq!(faults(&monitor), ["counting"]);
        sleep(HEALTHY_AFTER).await;
        assert!(faults(&monitor).is_empty());
        let failures = monitor.failures();
        assert_eq!(failures[0].times, 2);
        assert!(!failures[0].cause.contains("a secret"));
    }

    #[tokio::test(start_paused = true)]
    async fn a_task_that_ends_or_is_dropped_leaves_no_fault() {
        let monitor = Arc::<Monitor>::default();
        supervise(monitor.clone(), "short", (), async |()| {}).await;
        assert!(monitor.health().is_empty());
        let endless = supervise(monitor.clone(), "counting", Arc::default(), panic_twice);
        timeout(HEALTHY_AFTER / 2, endless).await.unwrap_err();
        assert!(faults(&monitor).is_empty());
    }
}
