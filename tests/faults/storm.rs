//! Seek storms, after which the backend holds no more than it did before.

use std::time::{Duration, Instant};

use standin::upstream::Upstream;

use crate::campaign::Campaign;
use crate::film::Film;
use crate::test_backend::{KIB, MIB, TestBackend};
use crate::viewers::{Allowed, Viewers, assert_all_play, within_size};

/// What the allocator may keep for later, beyond what it kept after the first storm.
const MEMORY_SLACK: u64 = 32 * MIB;

#[derive(Debug, Clone, Copy)]
pub struct ResourceUse {
    descriptors: u64,
    tasks: u64,
    resident_bytes: u64,
}

impl ResourceUse {
    pub async fn of(backend: &TestBackend) -> Self {
        tokio::time::sleep(Duration::from_millis(100)).await;
        let usage = backend.usage();
        let tasks = backend.metric("tasks").await;
        Self { descriptors: usage.open_fds as u64, tasks, resident_bytes: usage.rss_bytes }
    }

    /// Waits until the backend has no more descriptors and tasks than these, and tells what it has then.
    pub async fn wait_until_back_to(
        &self,
        campaign: &Campaign,
        backend: &TestBackend,
        upstream: &Upstream,
    ) -> Self {
        // The short form cannot wait a minute for idle connections to be closed, and for the task that does it.
        let spare_tasks = campaign.short_or_long(1, 0);
        if !campaign.is_long {
            upstream.stop();
        }
        let deadline = Instant::now() + Duration::from_secs(150);
        loop {
            let now = Self::of(backend).await;
            // `/dev/null` is opened with the first read from a disk, and stays open.
            if now.descriptors <= self.descriptors + 1 && now.tasks <= self.tasks + spare_tasks {
                upstream.restart();
                return now;
            }
            assert!(Instant::now() < deadline, "the backend began with {self:?} and keeps {now:?}");
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn leaves_nothing_behind() {
    let mut campaign = Campaign::begin("seek storms");
    let (backend, upstream) = (TestBackend::start("Cache: { maxBytes: 32MiB }"), Upstream::start());
    upstream.set_latency(Duration::from_millis(10));
    let mut films = Film::remote(&backend, &upstream, &mut campaign.random, &[2, 3, 4, 6, 8, 12, 36]);
    films.push(Film::local(&backend, "local.mkv", 8 * MIB));
    let idle = ResourceUse::of(&backend).await;
    let mut storm = async |short, long| {
        let (viewers, seconds) =
            (Viewers::start(&mut campaign, &films, 12), campaign.short_or_long(short, long));
        within_size(&backend.cache_dir(), 32 * MIB, tokio::time::sleep(Duration::from_secs(seconds))).await;
        viewers.wait_until_each_is_served(9).await;
        viewers.finish(&mut campaign, Allowed::Nothing).await;
        campaign.count("seconds of storm", seconds);
        idle.wait_until_back_to(&campaign, &backend, &upstream).await
    };
    let (before, after) = (storm(2, 30).await, storm(2, 600).await);
    for (what, count) in [
        ("descriptors at the start", idle.descriptors),
        ("descriptors at the end", after.descriptors),
        ("tasks at the start", idle.tasks),
        ("tasks at the end", after.tasks),
        ("resident KiB at the start", idle.resident_bytes / KIB),
        ("resident KiB after the first storm", before.resident_bytes / KIB),
        ("resident KiB at the peak", backend.usage().peak_rss_bytes / KIB),
        ("resident KiB at the end", after.resident_bytes / KIB),
    ] {
        campaign.count(what, count);
    }
    assert!(after.resident_bytes <= before.resident_bytes + MEMORY_SLACK, "{before:?}, then {after:?}");
    assert_all_play(&mut campaign, &films).await;
}
