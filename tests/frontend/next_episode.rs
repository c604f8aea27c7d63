//! Warming the episode after the one that starts.

use shared::link::{Purpose, Unverified};
use shared::time::UnixTime;
use standin::harness::eventually;
use standin::media_server::{Flavour, Item};
use standin::upstream::Upstream;

use crate::rig::{Rig, keys, target};

/// The names in the warm links that were posted to a backend.
fn warmed(backend: &Upstream) -> Vec<String> {
    let posts = backend.requests().into_iter().filter(|request| request.method == "POST");
    let links =
        posts.map(|post| Unverified::find(&post.path).unwrap().verify(&keys(), UnixTime::now()).unwrap());
    links.inspect(|link| assert_eq!(link.claims.purpose, Purpose::Warm)).map(|link| link.name).collect()
}

fn node(backend: &Upstream) -> String {
    format!("Backend: {{ url: '$BACKEND', internalUrl: '{}', storageBasePath: /media }}\n", backend.url())
}

#[tokio::test]
async fn starting_an_episode_warms_the_next_one_once() {
    for flavour in [Flavour::Emby49, Flavour::Jellyfin12] {
        let backend = Upstream::start();
        let rig = Rig::with(flavour, &node(&backend));
        let add = |season, episode, path| rig.server.add(Item::episode("Show", season, episode, path));
        let (last, _missing) = (add(2, 1, "/media/s2e1.mkv"), add(1, 3, ""));
        let (second, first) = (add(1, 2, "/media/s1e2.mkv"), add(1, 1, "/media/s1e1.mkv"));
        for item in [&rig.film, &last, &first, &first] {
            rig.play(item).await;
        }
        eventually("the second is warmed", async || !warmed(&backend).is_empty()).await;
        rig.play(&second).await;
        eventually("the next season is warmed", async || warmed(&backend).len() > 1).await;
        assert_eq!(warmed(&backend), ["s1e2.mkv", "s2e1.mkv"]);
    }
}

#[tokio::test]
async fn a_backend_that_hangs_delays_no_redirect_and_gets_few_requests() {
    let backend = Upstream::start();
    backend.set_latency(std::time::Duration::from_secs(600));
    let rig = Rig::with(Flavour::Emby49, &node(&backend));
    let episodes =
        [1, 2, 3, 4, 5, 6, 7, 8].map(|n| rig.server.add(Item::episode("Show", 1, n, "/media/e.mkv")));
    for episode in &episodes {
        assert_eq!(target(&rig.play(episode).await), "e.mkv");
    }
    eventually("the warmings arrive", async || warmed(&backend).len() >= 4).await;
    assert_eq!(rig.server.requests_to("/Episodes").len(), 4);
}

#[tokio::test]
async fn warming_can_be_turned_off() {
    let backend = Upstream::start();
    let rig = Rig::with(Flavour::Emby49, &(node(&backend) + "Frontend: { warmNextEpisode: false }"));
    let episodes = [1, 2, 3].map(|n| rig.server.add(Item::episode("Show", 1, n, format!("/media/e{n}.mkv"))));
    rig.play(&episodes[0]).await;
    rig.reload(&node(&backend));
    rig.play(&episodes[1]).await;
    eventually("the third is warmed", async || !warmed(&backend).is_empty()).await;
    assert_eq!(warmed(&backend), ["e3.mkv"]);
}
