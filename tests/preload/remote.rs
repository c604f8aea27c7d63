//! Preloading a provider's files.

use standin::Content;
use standin::harness::eventually;
use standin::openlist::OpenList;

use crate::rig::{MIB, Rig};
use crate::stage::*;

const FILM: &str = "cloud/films/a.mkv";

async fn preloaded(more: &str) -> (OpenList, Content, Rig) {
    let (cloud, film) = (OpenList::start(), Content::seeded(1, 16 * MIB));
    cloud.put("/films/a.mkv", film.clone());
    cloud.put("/other/b.mkv", film.clone());
    let settings = format!(
        "Sources: [{{ name: cloud, type: openlist, url: '{}', token: '{}' }}]\n\
         Preload: [{{ path: cloud/films, headBytes: {HEAD}, tailBytes: {TAIL}, {more} }}]\n",
        cloud.url(),
        standin::openlist::TOKEN
    );
    let rig = start(&settings, &["a.mkv"]).await;
    (cloud, film, rig)
}

#[tokio::test]
async fn head_and_tail_alone_are_fetched_and_play_with_the_provider_gone() {
    let (cloud, film, rig) = preloaded("").await;
    let fetched = rig.metric("fetched_bytes_total").await;
    assert!((HEAD + TAIL..3 * MIB).contains(&fetched), "{fetched}");
    drop(cloud);
    rig.restart();
    assert_hit(&rig, FILM, &film, 0..HEAD).await;
    assert_hit(&rig, FILM, &film, film.len() - TAIL..film.len()).await;
}

#[tokio::test]
async fn a_scan_before_its_time_asks_the_provider_too() {
    let (cloud, film, rig) = preloaded("").await;
    cloud.put("/films/c.mkv", film);
    tokio::time::sleep(A_WHILE).await;
    reload(&rig, |same| same + "\n").await;
    keeps(&rig, &["a.mkv", "c.mkv"]).await;
}

#[tokio::test]
async fn scans_follow_the_provider() {
    let (cloud, _, rig) = preloaded("scanInterval: 1").await;
    let shorter = Content::seeded(2, 8 * MIB);
    cloud.put("/films/a.mkv", shorter.clone());
    let has_new_tail =
        async || pinned(&rig.cache_dir()).first().is_some_and(|(_, pins)| pins[1].end == 8 * MIB);
    eventually("the new tail is kept", has_new_tail).await;
    assert_hit(&rig, FILM, &shorter, 0..HEAD).await;

    cloud.put("/films/c.mkv", shorter);
    cloud.remove("/films/a.mkv");
    keeps(&rig, &["c.mkv"]).await;
}
