//! `kill -9` while the cache fills and while it evicts.

use standin::harness::eventually;
use standin::upstream::Upstream;

use crate::campaign::Campaign;
use crate::film::Film;
use crate::test_backend::{MIB, TestBackend};
use crate::viewers::{Allowed, Viewers, assert_all_play, assert_caches, within_size};

/// Records are saved every second, so this reaches from before the first to after the second.
const KILL_AFTER_MILLIS: std::ops::Range<u64> = 0..2200;

const IN_MID_TRANSFER: &str = "kills in mid-transfer";
const WITH_SAVED_BYTES: &str = "kills that left bytes to use";

/// A kill while nothing is fetched, or before anything is saved, tests little. So rounds go on until enough count.
fn needs_more_kills(campaign: &Campaign, rounds: u64) -> bool {
    campaign.needs_more(IN_MID_TRANSFER, campaign.short_or_long(3, 70), rounds)
        || campaign.needs_more(WITH_SAVED_BYTES, campaign.short_or_long(1, 10), rounds)
}

fn kill(campaign: &mut Campaign, backend: &TestBackend, upstream: &Upstream) {
    let is_transferring = upstream.open_transfers() > 0;
    backend.kill();
    campaign.count("kills", 1);
    campaign.count(IN_MID_TRANSFER, is_transferring.into());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn while_filling() {
    let mut campaign = Campaign::begin("kills while filling");
    let (backend, upstream) = (TestBackend::start("Cache: { maxBytes: 1GiB }"), Upstream::start());
    let mut rounds = 0;
    while needs_more_kills(&campaign, rounds) {
        rounds += 1;
        let films = Film::remote(&backend, &upstream, &mut campaign.random, &[8]);
        // Slow enough that the film is still coming at the kill.
        upstream.set_rate(MIB);
        let before = backend.metric("cache_bytes").await;
        let viewers = Viewers::start(&mut campaign, &films, 3);
        eventually("the cache fills", async || backend.metric("cache_bytes").await > before).await;
        campaign.pause(KILL_AFTER_MILLIS).await;
        kill(&mut campaign, &backend, &upstream);
        viewers.stop(&mut campaign, Allowed::Failures).await;
        upstream.set_rate(None);
        backend.restart();
        assert_all_play(&mut campaign, &films).await;
        let fetched = backend.metric("fetched_bytes_total").await;
        campaign.count(WITH_SAVED_BYTES, (fetched < films[0].latest().len()).into());
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn while_evicting() {
    let mut campaign = Campaign::begin("kills while evicting");
    let (backend, upstream) = (TestBackend::start("Cache: { maxBytes: 12MiB }"), Upstream::start());
    let films = Film::remote(&backend, &upstream, &mut campaign.random, &[2, 3, 4, 5, 14]);
    upstream.set_rate(16 * MIB);
    within_size(&backend.cache_dir(), 12 * MIB, async {
        let mut rounds = 0;
        while needs_more_kills(&campaign, rounds) {
            rounds += 1;
            let viewers = Viewers::start(&mut campaign, &films, 4);
            viewers.wait_until_each_is_served(1).await;
            let evicted = async || backend.metric("evicted_bytes_total").await;
            campaign.pause(KILL_AFTER_MILLIS).await;
            let before = evicted().await;
            eventually("the cache evicts", async || evicted().await > before).await;
            kill(&mut campaign, &backend, &upstream);
            viewers.stop(&mut campaign, Allowed::Failures).await;
            backend.restart();
            campaign.count(WITH_SAVED_BYTES, (backend.metric("cache_bytes").await > 0).into());
            let film = campaign.pick(&films).clone();
            assert_all_play(&mut campaign, &[film]).await;
        }
        assert_all_play(&mut campaign, &films).await;
        assert_caches(&mut campaign, &backend, &films[0]).await;
    })
    .await;
}
