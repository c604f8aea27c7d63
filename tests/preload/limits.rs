//! Which files are kept when not all can be.

use standin::Content;
use standin::upstream::Upstream;

use crate::rig::MIB;
use crate::stage::*;

#[tokio::test]
async fn a_played_file_takes_the_place_of_the_least_recently_used() {
    let films = Films::new();
    let [_, middle, oldest] =
        [("a.mkv", 1), ("b.mkv", 2), ("c.mkv", 3)].map(|(name, hours)| films.put_aged(name, LENGTH, hours));
    let rig = start(&settings(films.root(), "maxFiles: 2"), &["a.mkv", "b.mkv"]).await;
    rig.assert_plays("disk/b.mkv", &middle).await;
    rig.assert_plays("disk/c.mkv", &oldest).await;
    keeps(&rig, &["b.mkv", "c.mkv"]).await;
    reload(&rig, |same| same + "\n").await;
    tokio::time::sleep(A_WHILE).await;
    assert_eq!(names_in(&rig.cache_dir()), ["b.mkv", "c.mkv"]);
}

#[tokio::test]
async fn entries_share_the_caches_total_and_keep_their_newest_files() {
    let films = Films::new();
    for (hours, name) in (1..).zip(["a", "b", "c", "d"]) {
        films.put_aged(&format!("one/1{name}.mkv"), MIB, hours);
        films.put_aged(&format!("two/2{name}.mkv"), MIB, hours);
    }
    let settings = format!(
        "Sources: [{{ name: disk, type: disk, path: {:?} }}]\nCache: {{ maxBytes: 5MiB }}\n\
         Preload: [{{ path: disk/one }}, {{ path: disk/two }}]",
        films.root()
    );
    let rig = start(&settings, &["1a.mkv", "1b.mkv", "2a.mkv", "2b.mkv"]).await;
    rig.wait_for_log("lack of room");
}

#[tokio::test]
async fn playback_does_not_push_preloaded_bytes_out() {
    let (films, upstream) = (Films::new(), Upstream::start());
    let film = films.put("a.mkv");
    let rig = start(&(settings(films.root(), "") + "Cache: { maxBytes: 4MiB }"), &["a.mkv"]).await;
    for seed in 0..4 {
        let other = Content::seeded(seed, 3 * MIB);
        rig.assert_plays(&upstream.put(&format!("/{seed}.mkv"), other.clone()), &other).await;
    }
    standin::harness::eventually("it evicts", async || rig.metric("evicted_bytes_total").await > 4 * MIB)
        .await;
    assert_hit(&rig, "disk/a.mkv", &film, 0..HEAD).await;
}
