//! Running an entry's jobs, a few at once.

use futures_util::future::BoxFuture;
use futures_util::{Stream, StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::fill::Job;
use crate::error::{Kind, Result};
use crate::storage::Storage;
use crate::storage::preloaded::Rule;

/// This many small files are read at once, or two large ones. More would only make a disk seek.
const SMALL_FILES_AT_ONCE: u32 = 16;
const SMALL_FILE_BYTES: u64 = 1 << 20;

pub const MAX_FAILURES_IN_A_ROW: usize = 8;

/// Whether the next file is likely to fail in the same way.
pub fn affects_other_files(kind: Kind) -> bool {
    !matches!(kind, Kind::Forbidden | Kind::ServerOnly | Kind::Malformed | Kind::Changed)
}

/// Runs jobs in order. The calls of `progress` for a job add up to its `bytes`, even if it fails.
pub fn run<'a>(
    storage: &'a Storage,
    rule: &'a Rule,
    jobs: impl Iterator<Item = Job> + Send + 'a,
    progress: &'a (dyn Fn(u64) + Sync),
) -> impl Stream<Item = (Job, Result<()>)> + Send + 'a {
    let slots = std::sync::Arc::new(Semaphore::new(SMALL_FILES_AT_ONCE as usize));
    let admitted = stream::unfold((jobs, slots), move |(mut jobs, slots)| async move {
        let job = jobs.next()?;
        let is_small = rule.is_on_disk() && job.bytes <= SMALL_FILE_BYTES;
        let permit =
            slots.clone().acquire_many_owned(if is_small { 1 } else { SMALL_FILES_AT_ONCE / 2 }).await;
        Some(((job, permit), (jobs, slots)))
    });
    let run_one = move |(job, permit): (Job, _)| -> BoxFuture<'a, _> {
        Box::pin(async move {
            let left = Mutex::new(job.bytes);
            let count = |bytes: u64| {
                let mut left = left.lock();
                progress(bytes.min(*left));
                *left = left.saturating_sub(bytes);
            };
            let outcome = job.run(storage, rule, &count).await;
            count(u64::MAX);
            drop(permit);
            (job, outcome)
        })
    };
    admitted.map(run_one).buffer_unordered(SMALL_FILES_AT_ONCE as usize).boxed()
}
