//! Who gets a provider's connections. Speeds are measured in `bench/`; these tests count connections and requests.

use futures_util::future::join_all;
use reqwest::Response;
use standin::Content;
use standin::harness::{Launch, SECRET, eventually};
use standin::upstream::{Excess, Fault, Line, LinkTerms, Upstream};

use crate::caching::provider;
use crate::rig::{BINARY, KIB, MIB, TestBackend, body};

/// Runs `work` while a viewer reads the response as fast as it comes.
async fn while_reading<T>(mut response: Response, work: impl Future<Output = T>) -> T {
    let read = async { while response.chunk().await.unwrap().is_some() {} };
    tokio::select! {
        done = work => done,
        () = read => panic!("the film ended too soon"),
    }
}

async fn wait_for_transfers(upstream: &Upstream, count: usize) {
    eventually(&format!("{count} transfers are open"), async || upstream.open_transfers() >= count).await;
}

#[tokio::test]
async fn viewers_at_places_of_their_own_each_get_a_connection_at_once() {
    let backend = TestBackend::start("");
    let (upstream, _, url) = provider(1024 * MIB);
    upstream.set_rate(8 * KIB);
    let ranges: Vec<_> = (1..=6).map(|viewer| format!("{}-", viewer * 100 * MIB)).collect();
    let _viewers = join_all(ranges.iter().map(|range| backend.get_from(&url, range))).await;
    let transfers = upstream.transfers();
    assert!((1..=6).all(|viewer| transfers.iter().filter(|sent| sent.range.start == viewer * 100 * MIB).count() == 1));
    assert!(upstream.open_transfers() >= 6, "{transfers:?}");
}

#[tokio::test]
async fn a_viewer_who_falls_behind_gets_more_connections_and_gets_them_back_after_a_cut() {
    for (settings, connections) in [("", 4), ("Upstreams: { maxConnections: 8 }", 8)] {
        let backend = TestBackend::start(settings);
        let (upstream, _, url) = provider(1024 * MIB);
        upstream.set_rate(256 * KIB);
        while_reading(backend.get(&url).await, async {
            wait_for_transfers(&upstream, connections).await;
            upstream.reset_counts();
            upstream.cut_transfers();
            eventually("new requests have come", async || upstream.transfers().len() >= connections).await;
            wait_for_transfers(&upstream, connections).await;
        })
        .await;
    }
}

#[tokio::test]
async fn a_limit_is_logged_and_is_tried_again_after_it_is_lifted() {
    let backend = TestBackend::start("");
    let (upstream, _, url) = provider(1024 * MIB);
    upstream.set_rate(256 * KIB);
    upstream.limit_connections(2, Excess::Refuse(429));
    while_reading(backend.get(&url).await, async {
        eventually("the limit is logged", async || backend.log().contains("limit on connections is lowered"))
            .await;
        upstream.limit_connections(usize::MAX, Excess::Reset);
        wait_for_transfers(&upstream, 4).await;
    })
    .await;
}

#[tokio::test]
async fn a_host_s_total_is_never_exceeded_even_behind_a_redirect() {
    for (cap, is_redirected) in [(1, false), (2, false), (1, true)] {
        let [cdn, api] = [Upstream::start(), Upstream::start()];
        let backend = TestBackend::start(&format!(
            "Cache: {{ wholeFile: always, revalidateInterval: 0 }}\nUpstreams: {{ hosts: [{{ host: '{}', maxTotalConnections: {cap} }}] }}",
            cdn.addr()
        ));
        cdn.set_rate(8 * MIB);
        cdn.limit_connections(cap, Excess::Refuse(503));
        let play = async |number: u64| {
            let name = format!("/{number}.mkv");
            let film = Content::seeded(number, 3 * MIB);
            let mut url = cdn.put(&name, film.clone());
            if is_redirected {
                url = api.redirect(&name, &url);
            }
            let whole = async { film.assert_whole(&body(backend.get_from(&url, "0-").await, 206).await) };
            tokio::join!(whole, backend.assert_range(&url, &film, 2 * MIB..3 * MIB));
        };
        join_all((0..3).map(play)).await;
        assert_eq!((cdn.over_limit_count(), cdn.peak_transfers()), (0, cap), "{:?}", cdn.transfers());
    }
}

#[tokio::test]
async fn a_download_gives_up_a_capped_host_s_only_connection_to_a_viewer() {
    let (upstream, film, url) = provider(600 * MIB);
    let backend = TestBackend::start(
        "Cache: { wholeFile: always }\nUpstreams: { hosts: [{ host: 127.0.0.1, maxTotalConnections: 1 }] }",
    );
    upstream.set_rate(MIB);
    upstream.limit_connections(1, Excess::Refuse(503));
    backend.assert_range(&url, &film, 0..99).await;
    eventually("the download runs", async || upstream.transfers().len() > 1).await;
    let other = Content::seeded(2, 99 * KIB);
    backend.assert_plays(&upstream.put("/b.mkv", other.clone()), &other).await;
    assert_eq!(upstream.over_limit_count(), 0);
}

#[tokio::test]
async fn a_download_gives_way_to_a_viewer_on_another_host_when_the_line_is_full() {
    let backend = TestBackend::start("Cache: { wholeFile: always }");
    let line = Line::new(MIB);
    let (left, film, left_url) = provider(600 * MIB);
    let (watched, _, watched_url) = provider(700 * MIB);
    left.set_line(&line);
    watched.set_line(&line);
    backend.assert_range(&left_url, &film, 0..99).await;
    eventually("the download runs", async || left.transfers().len() > 1).await;
    let is_cut = || {
        left.open_transfers() == 0
            && left.transfers().iter().any(|sent| sent.bytes_sent < sent.range.end - sent.range.start)
    };
    while_reading(backend.get(&watched_url).await, eventually("the download is cut", async || is_cut()))
        .await;
}

#[tokio::test]
async fn a_download_goes_on_beside_a_viewer_whose_own_host_is_slow() {
    let backend = TestBackend::start("Cache: { wholeFile: always }\nUpstreams: { maxConnections: 1 }");
    let (left, film, left_url) = provider(6 * MIB);
    let (watched, _, watched_url) = provider(700 * MIB);
    left.set_rate(4 * MIB);
    watched.set_rate(64 * KIB);
    while_reading(backend.get(&watched_url).await, async {
        backend.assert_range(&left_url, &film, 0..99).await;
        eventually("the download has ended", async || left.bytes_sent() >= film.len()).await;
    })
    .await;
}

#[tokio::test]
async fn a_cold_open_asks_for_the_tail_before_the_head_is_answered() {
    for is_redirected in [false, true] {
        let backend = TestBackend::start("");
        let (upstream, film, mut url) = provider(90 * MIB);
        if is_redirected {
            url = upstream.redirect_to_links("/d/a.mkv", "/a.mkv", LinkTerms::default());
        }
        upstream.set_fault(Fault::Hang);
        let asks_for_tail = |request: &standin::Request| {
            request.header("range") == Some("bytes=-1048576") && request.path != "/d/a.mkv"
        };
        let release = async {
            eventually("the tail is asked for", async || upstream.requests().iter().any(asks_for_tail)).await;
            upstream.clear_faults();
        };
        let (_head, ()) = tokio::join!(backend.get_from(&url, "0-"), release);
        backend.assert_range(&url, &film, 89 * MIB + 5..90 * MIB).await;
        assert_eq!(upstream.transfers().iter().filter(|sent| sent.range.end == film.len()).count(), 1);
    }
}

#[tokio::test]
async fn with_one_connection_allowed_the_tail_is_not_fetched_unasked() {
    let backend = TestBackend::start("Upstreams: { maxConnections: 1 }");
    let (upstream, film, url) = provider(8 * MIB);
    film.assert_whole(&body(backend.get_from(&url, "0-").await, 206).await);
    assert_eq!(upstream.request_count(), 1);
}

#[test]
fn a_hosts_entry_needs_a_limit_and_a_limit_cannot_be_zero() {
    for (upstreams, problem) in [
        ("hosts: [{ host: a.test }]", "add maxConnections or maxTotalConnections"),
        ("hosts: [{ host: a.test, maxTotalConnections: 0 }]", "maxTotalConnections must be at least 1"),
        ("hosts: [{ host: a.test, maxConnections: 0 }]", "must be from 1 to 32"),
        ("maxConnections: 0", "must be from 1 to 32"),
    ] {
        let settings = format!("Encipher: {SECRET}\nUpstreams: {{ {upstreams} }}");
        let refused = Launch::new(BINARY, "backend").settings(settings).run();
        assert!(refused.stderr.contains(problem), "{}", refused.stderr);
    }
}
