//! `kill -9` while the cache fills and while it evicts.

use standin::harness::eventually;
use standin::upstream::Upstream;

use crate::audience::{Allowed, Audience, assert_all_play, assert_caches, within_size};
use crate::campaign::Campaign;
use crate::film::Film;
use crate::rig::{MIB, Rig};

/// Records are saved every second, so this reaches from before the first to after the second.
const KILL_AFTER_MILLIS: std::ops::Range<u64> = 0..2200;

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn while_filling() {
    let mut campaign = Campaign::begin("kills while filling");
    let (rig, upstream) = (Rig::start("Cache: { maxBytes: 1GiB }"), Upstream::start());
    for _ in 0..campaign.size(3, 70) {
        let films = Film::remote(&rig, &upstream, &mut campaign.random, &[8]);
        // Slow enough that the film is still coming at the kill.
        upstream.set_rate(MIB);
        let (before, audience) =
            (rig.metric("cache_bytes").await, Audience::gather(&mut campaign, &films, 3));
        eventually("the cache fills", async || rig.metric("cache_bytes").await > before).await;
        campaign.pause(KILL_AFTER_MILLIS).await;
        campaign.count("kills in mid-transfer", (upstream.open_transfers() > 0).into());
        rig.kill();
        campaign.count("kills", 1);
        audience.leave(&mut campaign, Allowed::Failures).await;
        upstream.set_rate(None);
        rig.restart();
        assert_all_play(&mut campaign, &films).await;
        let fetched = rig.metric("fetched_bytes_total").await;
        campaign.count("kills that left bytes to use", (fetched < films[0].latest().len()).into());
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn while_evicting() {
    let mut campaign = Campaign::begin("kills while evicting");
    let (rig, upstream) = (Rig::start("Cache: { maxBytes: 12MiB }"), Upstream::start());
    let films = Film::remote(&rig, &upstream, &mut campaign.random, &[2, 3, 4, 5, 14]);
    upstream.set_rate(16 * MIB);
    within_size(&rig.cache_dir(), 12 * MIB, async {
        for _ in 0..campaign.size(3, 70) {
            let audience = Audience::gather(&mut campaign, &films, 4);
            let evicted = async || rig.metric("evicted_bytes_total").await;
            campaign.pause(KILL_AFTER_MILLIS).await;
            let before = evicted().await;
            eventually("the cache evicts", async || evicted().await > before).await;
            rig.kill();
            campaign.count("kills", 1);
            audience.leave(&mut campaign, Allowed::Failures).await;
            rig.restart();
            campaign.count("kills that left bytes to use", (rig.metric("cache_bytes").await > 0).into());
            let film = campaign.pick(&films).clone();
            assert_all_play(&mut campaign, &[film]).await;
        }
        assert_all_play(&mut campaign, &films).await;
        assert_caches(&mut campaign, &rig, &films[0]).await;
    })
    .await;
}
