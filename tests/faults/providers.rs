//! Providers that break off, stall, trickle, lie, loop their redirects or change the file.

use std::sync::Arc;
use std::time::Duration;

use standin::Content;
use standin::harness::{client, eventually};
use standin::upstream::{Excess, Fault, LinkTerms, Upstream, Validators};

use crate::audience::{Allowed, Audience, assert_all_play, judge, within_size};
use crate::campaign::Campaign;
use crate::film::{Film, Request};
use crate::rig::{KIB, MIB, Rig};

const KINDS: u64 = 14;

/// Each is reached by a redirect to a link of its own.
fn behind_links(campaign: &mut Campaign, rig: &Rig, upstream: &Upstream) -> Vec<Arc<Film>> {
    let put = |size| {
        let content = Content::seeded(campaign.random.u64(..), size * MIB + 7);
        let name = format!("/{size}.mkv");
        upstream.put(&name, content.clone());
        Film::new(&name, rig.link(&mend_redirect(upstream, &name)), content)
    };
    [2, 5, 9].map(put).into()
}

fn entrance(name: &str) -> String {
    format!("/go{name}")
}

fn mend_redirect(upstream: &Upstream, name: &str) -> String {
    upstream.redirect_to_links(&entrance(name), name, LinkTerms::default())
}

fn misbehave(campaign: &mut Campaign, kind: u64, upstream: &Upstream, films: &[Arc<Film>]) {
    let bytes = campaign.random.u64(1..MIB);
    let (what, fault) = match kind {
        0 => ("cuts", Fault::CutAfter(bytes)),
        1 => ("stalls", Fault::StallAfter(bytes)),
        2 => ("trickles", Fault::Trickle(campaign.random.u64(50..50 * KIB))),
        3 => {
            for path in films.iter().map(|film| entrance(&film.name)) {
                upstream.redirect(&path, &path);
            }
            upstream.expire_links();
            ("redirect loops", Fault::None)
        }
        4 => ("hangs", Fault::Hang),
        5 => ("resets", Fault::Reset),
        6 => ("error statuses", Fault::Status(*campaign.pick(&[403, 429, 500, 503]))),
        7 => ("error pages", campaign.pick(&[Fault::HtmlPage, Fault::JsonPage]).clone()),
        8 => ("wrong ranges", Fault::WrongStart(bytes)),
        9 => ("short ranges", Fault::ShortRange(bytes)),
        10 => ("ignored ranges", Fault::IgnoreRange.and(Fault::CutAfter(4 * bytes))),
        11 => ("chunked cuts", Fault::Chunked.and(Fault::CutAfter(bytes))),
        12 => {
            let excess = [Excess::Refuse(503), Excess::Reset, Excess::Stall, Excess::KillOldest];
            upstream.limit_connections(1, *campaign.pick(&excess));
            ("connection limits", Fault::None)
        }
        _ => {
            upstream.stop();
            ("outages", Fault::None)
        }
    };
    upstream.set_fault(fault);
    upstream.cut_transfers();
    campaign.count(what, 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn that_misbehave() {
    let mut campaign = Campaign::begin("providers that misbehave");
    // Too small for the films, so that the provider is always needed.
    let (rig, upstream) = (Rig::start("Cache: { maxBytes: 6MiB }"), Upstream::start());
    let films = behind_links(&mut campaign, &rig, &upstream);
    within_size(&rig.cache_dir(), 6 * MIB, async {
        for round in 0..campaign.size(1, 6) * KINDS {
            let audience = Audience::gather(&mut campaign, &films, 4);
            audience.is_served(2).await;
            misbehave(&mut campaign, round % KINDS, &upstream, &films);
            // In the long form some outlast the backend's patience with a stall, and all its tries.
            let outlasts = campaign.is_long && round / KINDS == 1;
            campaign.pause(if outlasts { 11_000..13_000 } else { 200..900 }).await;
            upstream.clear_faults();
            upstream.limit_connections(usize::MAX, Excess::Reset);
            films.iter().for_each(|film| drop(mend_redirect(&upstream, &film.name)));
            upstream.restart();
            audience.leave(&mut campaign, Allowed::Failures).await;
            // The restart broke off a try, which may have been the last of a series.
            for film in &films {
                judge(&mut campaign, film.view(&client(), Request::WHOLE).await, Allowed::Failures);
            }
            assert_all_play(&mut campaign, &films).await;
        }
    })
    .await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn that_change_the_file() {
    let mut campaign = Campaign::begin("providers that change the file");
    for validators in [Validators::Both, Validators::WeakEtag, Validators::LastModifiedOnly] {
        let rig = Rig::start("Cache: { maxBytes: 8MiB, revalidateInterval: 1s }");
        let upstream = Upstream::start();
        upstream.set_validators(validators);
        upstream.set_latency(Duration::from_millis(5));
        let films = Film::remote(&rig, &upstream, &mut campaign.random, &[2, 4, 9]);
        within_size(&rig.cache_dir(), 8 * MIB, async {
            for _ in 0..campaign.size(1, 10) {
                let audience = Audience::gather(&mut campaign, &films, 4);
                for _ in 0..8 {
                    audience.is_served(2).await;
                    campaign.pause(0..200).await;
                    let film = campaign.pick(&films);
                    upstream.put(&film.name, film.revise(&mut campaign.random));
                    campaign.count("changes", 1);
                }
                audience.leave(&mut campaign, Allowed::Failures).await;
                for film in &films {
                    eventually("the change is noticed", async || {
                        judge(&mut campaign, film.view(&client(), Request::WHOLE).await, Allowed::Failures)
                    })
                    .await;
                }
                assert_all_play(&mut campaign, &films).await;
            }
        })
        .await;
    }
}
