//! After a provider's fault, the backend fetches as fast as before it.
//!
//! The provider throttles each connection. So the speed follows from the number of connections and the size of the
//! requests, which the provider can count however busy the machine is.

use std::slice;
use std::sync::Arc;

use standin::harness::{client, eventually};
use standin::upstream::Upstream;

use crate::campaign::Campaign;
use crate::film::{Failure, Film, Request};
use crate::provider_faults::{ProviderFault, film_behind_redirect, repair};
use crate::test_backend::{KIB, MIB, TestBackend};

const CONNECTIONS: usize = 4;
const BYTES_PER_SECOND: u64 = 256 * KIB;
/// At that rate, no viewer gets to the end.
const FILM_BYTES: u64 = 1024 * MIB;

/// Runs `work` while a viewer reads the film from its start, and starts again after an error.
async fn while_playing<T>(film: &Film, work: impl Future<Output = T>) -> T {
    let play = async {
        loop {
            let outcome = film.view(&client(), Request::WHOLE).await;
            assert!(matches!(outcome.result, Err(Failure::Error(_))), "{outcome:?}");
        }
    };
    tokio::select! { done = work => done, never = play => never }
}

/// Waits until the film is fetched on all connections at once. Returns the mean size of those requests.
async fn wait_for_full_speed(when: &str, upstream: &Upstream, film: &Arc<Film>) -> u64 {
    let sizes = || -> Vec<u64> {
        let transfers = upstream.transfers().into_iter().filter(|transfer| transfer.path == film.name);
        transfers.map(|transfer| transfer.range.end - transfer.range.start).collect()
    };
    eventually(&format!("{CONNECTIONS} connections are used {when}"), async || {
        upstream.open_transfers() >= CONNECTIONS && sizes().len() >= CONNECTIONS
    })
    .await;
    let sizes = sizes();
    sizes.iter().sum::<u64>() / sizes.len() as u64
}

/// Each fault gets a backend of its own, so that what it learnt from one fault cannot hide another.
async fn assert_speed_returns_after(fault: ProviderFault) {
    let mut campaign = Campaign::begin("speed after a fault");
    let backend = TestBackend::start(&format!(
        "Upstreams: {{ maxConnections: {CONNECTIONS} }}\nCache: {{ wholeFileThreshold: 0 }}"
    ));
    let upstream = Upstream::start();
    upstream.set_rate(BYTES_PER_SECOND);

    let film = film_behind_redirect(&mut campaign, &backend, &upstream, FILM_BYTES);
    let size_before = while_playing(&film, async {
        let size = wait_for_full_speed("before the fault", &upstream, &film).await;
        if fault == ProviderFault::ConnectionLimit {
            // After a cut, the backend might use one connection and never meet the limit.
            fault.start(&mut campaign, &upstream, slice::from_ref(&film));
            eventually("a connection is over the limit", async || upstream.over_limit_count() > 0).await;
        } else {
            fault.inject(&mut campaign, &backend, &upstream, slice::from_ref(&film)).await;
        }
        campaign.pause(200..900).await;
        size
    })
    .await;
    repair(&upstream, slice::from_ref(&film));
    // Without its file, no transfer of the first film can be counted for the second.
    upstream.remove(&film.name);
    upstream.cut_transfers();

    let film = film_behind_redirect(&mut campaign, &backend, &upstream, FILM_BYTES);
    let when = format!("after the fault {fault:?}");
    let size_after = while_playing(&film, wait_for_full_speed(&when, &upstream, &film)).await;
    assert!(size_after >= size_before / 4, "requests shrank from {size_before} to {size_after} bytes {when}");
}

macro_rules! test_each {
    ($($name:ident: $fault:ident,)*) => {$(
        #[tokio::test]
        async fn $name() {
            assert_speed_returns_after(ProviderFault::$fault).await;
        }
    )*};
}

test_each! {
    after_cut: Cut,
    after_stall: Stall,
    after_trickle: Trickle,
    after_redirect_loop: RedirectLoop,
    after_hang: Hang,
    after_reset: Reset,
    after_error_status: ErrorStatus,
    after_error_page: ErrorPage,
    after_wrong_range: WrongRange,
    after_short_range: ShortRange,
    after_ignored_range: IgnoredRange,
    after_chunked_cut: ChunkedCut,
    after_connection_limit: ConnectionLimit,
    after_outage: Outage,
}
