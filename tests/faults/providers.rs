//! Viewers get no wrong byte from a provider that fails or changes the file, and play again afterwards.

use std::time::Duration;

use standin::harness::{client, eventually};
use standin::upstream::{Upstream, Validators};

use crate::campaign::Campaign;
use crate::film::{Film, Request};
use crate::provider_faults::{ProviderFault, film_behind_redirect, repair};
use crate::test_backend::{MIB, TestBackend};
use crate::viewers::{Allowed, Viewers, assert_all_play, check_outcome, within_size};

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn that_fail() {
    let mut campaign = Campaign::begin("providers that fail");
    // Too small for the films, so that the provider is always needed.
    let (backend, upstream) = (TestBackend::start("Cache: { maxBytes: 6MiB }"), Upstream::start());
    let films =
        [2, 5, 9].map(|size| film_behind_redirect(&mut campaign, &backend, &upstream, size * MIB + 7));
    within_size(&backend.cache_dir(), 6 * MIB, async {
        for round in 0..campaign.short_or_long(1, 6) {
            for fault in ProviderFault::ALL {
                let viewers = Viewers::start(&mut campaign, &films, 4);
                viewers.wait_until_each_is_served(1).await;
                fault.inject(&mut campaign, &backend, &upstream, &films).await;
                // In one round of the long form, a fault lasts longer than the backend's stall timeout and its retries.
                campaign.pause(if round == 1 { 11_000..13_000 } else { 200..900 }).await;
                repair(&upstream, &films);
                viewers.finish(&mut campaign, Allowed::Failures).await;
                // The repair interrupted a request to the provider, which may have been the last retry.
                for film in &films {
                    check_outcome(
                        &mut campaign,
                        film.view(&client(), Request::WHOLE).await,
                        Allowed::Failures,
                    );
                }
                assert_all_play(&mut campaign, &films).await;
            }
        }
    })
    .await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn that_change_the_file() {
    let mut campaign = Campaign::begin("providers that change the file");
    for validators in [Validators::Both, Validators::WeakEtag, Validators::LastModifiedOnly] {
        let backend = TestBackend::start("Cache: { maxBytes: 8MiB, revalidateInterval: 1s }");
        let upstream = Upstream::start();
        upstream.set_validators(validators);
        upstream.set_latency(Duration::from_millis(5));
        let films = Film::remote(&backend, &upstream, &mut campaign.random, &[2, 4, 9]);
        within_size(&backend.cache_dir(), 8 * MIB, async {
            for _ in 0..campaign.short_or_long(1, 10) {
                let viewers = Viewers::start(&mut campaign, &films, 4);
                for _ in 0..8 {
                    viewers.wait_until_each_is_served(1).await;
                    campaign.pause(0..200).await;
                    let film = campaign.pick(&films);
                    upstream.put(&film.name, film.add_version(&mut campaign.random));
                    campaign.count("changes", 1);
                }
                viewers.finish(&mut campaign, Allowed::Failures).await;
                for film in &films {
                    eventually("the change is noticed", async || {
                        check_outcome(
                            &mut campaign,
                            film.view(&client(), Request::WHOLE).await,
                            Allowed::Failures,
                        )
                    })
                    .await;
                }
                assert_all_play(&mut campaign, &films).await;
            }
        })
        .await;
    }
}
