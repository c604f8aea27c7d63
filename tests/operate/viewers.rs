//! Limits and revocations in one process.

use std::time::{Duration, Instant};

use standin::harness::eventually;

use crate::site::*;

#[tokio::test]
async fn the_stream_limit_counts_films_of_one_viewer_and_not_ranges() {
    let site = Site::new();
    let (first, second) = (site.film("First.mkv", LONG), site.film("Second.mkv", SHORT));
    let reelgate = site.run("Limits: { streams: 1 }");
    let link = site.link(&reelgate, &first, &site.alice).await;
    let ranges = (Paused::on(&link).await, Paused::on(&link).await);
    assert_has(&text(&site.admin.url()).await, &["alice", "First.mkv", "2 ranges"]);

    let other = site.link(&reelgate, &second, &site.alice).await;
    assert_eq!(status(&other).await, 429);
    assert_eq!(status(&site.link(&reelgate, &second, &site.server.add_user("bob")).await).await, 206);
    drop(ranges);
    eventually("the second film may start", async || status(&other).await == 206).await;
}

#[tokio::test]
async fn the_bandwidth_limit_is_shared_by_a_viewers_streams() {
    let site = Site::new();
    let (film, reelgate) = (site.film("Film.mkv", 2 << 20), site.run("Limits: { bandwidth: 1MiB }"));
    let link = site.link(&reelgate, &film, &site.alice).await;
    let (began, play) = (Instant::now(), async || Paused::on(&link).await.plays_to_the_end(&film).await);
    tokio::join!(play(), play());
    // Four seconds, less a first burst. A busy machine can only make it longer.
    assert!(began.elapsed() > Duration::from_millis(2500), "{:?}", began.elapsed());
}

#[tokio::test]
async fn a_revocation_ends_one_viewers_streams_and_links() {
    let site = Site::new();
    let (film, reelgate) = (site.film("Film.mkv", LONG), site.run(""));
    let bob = Paused::on(&site.link(&reelgate, &film, &site.server.add_user("bob")).await).await;
    let link = site.link(&reelgate, &film, &site.alice).await;
    let alice = Paused::on(&link).await;

    revoke(&site.admin, "alice").await;
    assert_eq!(status(&link).await, 401);
    alice.breaks_off().await;
    bob.plays_to_the_end(&film).await;
    assert_eq!(status(&site.link(&reelgate, &film, &site.alice).await).await, 206);
}
