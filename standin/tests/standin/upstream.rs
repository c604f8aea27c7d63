//! The upstream's faults are exact, and its counts can be trusted.

use std::time::{Duration, Instant};

use reelgate_standin::harness::{Content, client, eventually, header, location};
use reelgate_standin::upstream::{Excess, Fault, LinkTerms, Upstream};
use reqwest::Response;

fn serve(len: u64) -> (Upstream, Content, String) {
    let (up, film) = (Upstream::start(), Content::seeded(1, len));
    let url = up.put("/a #1.mkv", film.clone());
    (up, film, url)
}

async fn get(url: &str, range: &str) -> reqwest::Result<Response> {
    client().get(url).header("range", format!("bytes={range}")).send().await
}

/// The bytes that arrived, and whether the body ended as it should.
async fn drain(mut response: Response) -> (Vec<u8>, bool) {
    let mut bytes = Vec::new();
    loop {
        match response.chunk().await {
            Ok(Some(chunk)) => bytes.extend_from_slice(&chunk),
            end => return (bytes, end.is_ok()),
        }
    }
}

#[tokio::test]
async fn a_cut_comes_after_exactly_the_given_bytes() {
    let (up, film, url) = serve(8 << 20);
    for (fault, start, count) in
        [(Fault::None, 5, 0), (Fault::None, 5, 3_000_001), (Fault::NoLength, 0, 70_000)]
    {
        up.reset_counts();
        up.queue(fault.and(Fault::CutAfter(count)));
        let (bytes, complete) = drain(get(&url, "5-").await.unwrap()).await;
        film.assert_range(start..start + count, &bytes);
        assert!(!complete);
        assert_eq!(up.bytes_sent(), count);
    }
}

#[tokio::test]
async fn ranges_and_conditions_hold_until_a_fault_bends_them() {
    let (up, film, url) = serve(10_000);
    let etag = header(&client().head(&url).send().await.unwrap(), "etag").to_owned();
    assert_eq!(header(&client().head(&url).send().await.unwrap(), "content-length"), "10000");
    film.assert_range(9900..10_000, &get(&url, "-100").await.unwrap().bytes().await.unwrap());
    up.queue(Fault::WrongStart(0));
    assert_eq!(header(&get(&url, "500-599").await.unwrap(), "content-range"), "bytes 0-99/10000");
    let resume = || client().get(&url).header("range", "bytes=1-").header("if-range", &etag).send();
    assert_eq!(resume().await.unwrap().status(), 206);
    up.put("/a #1.mkv", Content::seeded(2, 10_000));
    assert_eq!(resume().await.unwrap().status(), 200);
}

#[tokio::test]
async fn a_second_transfer_meets_the_limit_until_the_first_client_leaves() {
    for excess in [Excess::Refuse(503), Excess::Reset, Excess::Stall, Excess::KillOldest] {
        let (up, film, url) = serve(1 << 20);
        up.limit_connections(1, excess);
        up.queue(Fault::StallAfter(10));
        let first = get(&url, "0-").await.unwrap();
        let second = tokio::spawn(async move { get(&url, "0-9").await?.error_for_status()?.bytes().await });
        eventually("the limit is met", async || up.over_limit_count() == 1).await;
        match excess {
            Excess::KillOldest => assert!(!drain(first).await.1),
            _ => drop(first),
        }
        match second.await.unwrap() {
            Ok(bytes) if matches!(excess, Excess::Stall | Excess::KillOldest) => {
                film.assert_range(0..10, &bytes)
            }
            Err(_) if matches!(excess, Excess::Refuse(_) | Excess::Reset) => {}
            other => panic!("{excess:?} gave {other:?}"),
        }
        eventually("no transfer is open", async || up.open_transfers() == 0).await;
        assert_eq!(up.peak_transfers(), 1);
    }
}

#[tokio::test]
async fn a_released_stall_goes_on_no_faster_than_the_throttle() {
    let (up, film, url) = serve(1 << 20);
    up.set_rate(4 << 20);
    up.queue(Fault::StallAt(1000));
    let response = get(&url, "0-").await.unwrap();
    eventually("it stalls", async || up.bytes_sent() == 1000).await;
    let released = Instant::now();
    up.release();
    film.assert_whole(&response.bytes().await.unwrap());
    assert!(released.elapsed() > Duration::from_millis(150));
}

#[tokio::test]
async fn a_link_serves_only_its_agent_and_only_until_it_expires() {
    let (up, _, _) = serve(100);
    let entry =
        up.redirect_to_links("/d/a", "/a #1.mkv", LinkTerms { bound_to_agent: true, ..Default::default() });
    let fetch = async |url: &str, agent| client().get(url).header("user-agent", agent).send().await.unwrap();
    let link = location(&fetch(&entry, "A").await);
    assert_eq!(fetch(&link, "A").await.status(), 200);
    assert_eq!(fetch(&link, "B").await.status(), 403);
    up.expire_links();
    assert_eq!(fetch(&link, "A").await.status(), 403);
}
