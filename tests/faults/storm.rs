//! Seek storms, after which the backend holds no more than it did before.

use std::time::{Duration, Instant};

use standin::upstream::Upstream;

use crate::audience::{Allowed, Audience, assert_all_play, within_size};
use crate::campaign::Campaign;
use crate::film::Film;
use crate::rig::{KIB, MIB, Rig};

/// What the allocator may keep for later, beyond what it kept after the first storm.
const MEMORY_SLACK: u64 = 32 * MIB;

#[derive(Debug, Clone, Copy)]
pub struct Load {
    descriptors: u64,
    tasks: u64,
    resident_bytes: u64,
}

impl Load {
    pub async fn of(rig: &Rig) -> Self {
        tokio::time::sleep(Duration::from_millis(100)).await;
        let usage = rig.usage();
        let tasks = rig.metric("tasks").await;
        Self { descriptors: usage.open_fds as u64, tasks, resident_bytes: usage.rss_bytes }
    }

    /// Waits until the backend has no more descriptors and tasks than these, and tells what it has then.
    pub async fn is_regained(&self, campaign: &Campaign, rig: &Rig, upstream: &Upstream) -> Self {
        // The short form cannot wait a minute for idle connections to be closed, and for the task that does it.
        let spare_tasks = campaign.size(1, 0);
        if !campaign.is_long {
            upstream.stop();
        }
        let deadline = Instant::now() + Duration::from_secs(150);
        loop {
            let now = Self::of(rig).await;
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
    let (rig, upstream) = (Rig::start("Cache: { maxBytes: 32MiB }"), Upstream::start());
    upstream.set_latency(Duration::from_millis(10));
    let mut films = Film::remote(&rig, &upstream, &mut campaign.random, &[2, 3, 4, 6, 8, 12, 36]);
    films.push(Film::local(&rig, "local.mkv", 8 * MIB));
    let idle = Load::of(&rig).await;
    let mut storm = async |short, long| {
        let (audience, seconds) = (Audience::gather(&mut campaign, &films, 12), campaign.size(short, long));
        within_size(&rig.cache_dir(), 32 * MIB, tokio::time::sleep(Duration::from_secs(seconds))).await;
        audience.is_served(100).await;
        audience.leave(&mut campaign, Allowed::Nothing).await;
        campaign.count("seconds of storm", seconds);
        idle.is_regained(&campaign, &rig, &upstream).await
    };
    let (before, after) = (storm(2, 30).await, storm(2, 600).await);
    for (what, count) in [
        ("descriptors at the start", idle.descriptors),
        ("descriptors at the end", after.descriptors),
        ("tasks at the start", idle.tasks),
        ("tasks at the end", after.tasks),
        ("resident KiB at the start", idle.resident_bytes / KIB),
        ("resident KiB after the first storm", before.resident_bytes / KIB),
        ("resident KiB at the peak", rig.usage().peak_rss_bytes / KIB),
        ("resident KiB at the end", after.resident_bytes / KIB),
    ] {
        campaign.count(what, count);
    }
    assert!(after.resident_bytes <= before.resident_bytes + MEMORY_SLACK, "{before:?}, then {after:?}");
    assert_all_play(&mut campaign, &films).await;
}
