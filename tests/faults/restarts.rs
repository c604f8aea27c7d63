//! The media server and Redis going away and coming back while viewers play.

use standin::Content;
use standin::harness::{Launch, Redis, client, eventually, location};
use standin::media_server::{Flavour, Item, MediaServer};
use standin::upstream::Upstream;

use crate::campaign::Campaign;
use crate::film::Film;
use crate::test_backend::{BINARY, MIB, TestBackend};
use crate::viewers::{Allowed, Viewers, assert_all_play};

/// Both roles in one process, in front of `server`.
pub fn both_roles(server: &MediaServer, settings: &str) -> TestBackend {
    let emby = format!("Emby: {{ url: '{}', apiKey: '{}' }}", server.url(), server.api_key());
    TestBackend::launch(
        Launch::new(BINARY, "run"),
        &format!("{emby}\nBackend: {{ storageBasePath: /media }}\n{settings}"),
    )
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn of_the_media_server_and_redis() {
    let mut campaign = Campaign::begin("restarts");
    for flavour in [Flavour::Emby49, Flavour::Jellyfin12] {
        let (server, redis, upstream) = (MediaServer::start(flavour), Redis::start(), Upstream::start());
        let backend =
            both_roles(&server, &format!("Redis: {{ url: '{}' }}\nLimits: {{ streams: 2 }}", redis.url()));
        let remote = Content::seeded(campaign.random.u64(..), 3 * MIB);
        let items = [
            (server.add(Item::movie("/media/a.mkv")), backend.put("a.mkv", 2 * MIB)),
            (server.add(Item::strm("/media/b.strm", upstream.put("/b.mkv", remote.clone()))), remote),
        ];
        // For a new user, for whom the frontend has nothing cached.
        let films_for = |name: &str| {
            let user = server.add_user(name);
            items.each_ref().map(|(item, content)| {
                Film::new(name, backend.url() + &server.stream_path(item, &user), content.clone())
            })
        };
        for round in 0..campaign.short_or_long(1, 20) {
            let known = films_for(&format!("known{round}"));
            assert_all_play(&mut campaign, &known).await;
            let known_viewers = Viewers::start(&mut campaign, &known, 4);

            redis.kill();
            assert_all_play(&mut campaign, &films_for(&format!("without-redis{round}"))).await;
            campaign.pause(0..700).await;
            redis.restart();
            campaign.count("of Redis", 1);

            server.stop();
            let new_viewers = Viewers::start(&mut campaign, &films_for(&format!("new{round}")), 2);
            known_viewers.wait_until_each_is_served(2).await;
            let stranger = format!("{}{}&api_key=guess{round}", backend.url(), items[0].0.stream_path());
            assert_eq!(client().get(&stranger).send().await.unwrap().status(), 502);
            campaign.pause(0..2000).await;
            server.restart();
            campaign.count("of the media server", 1);

            new_viewers.wait_until_each_is_served(2).await;
            new_viewers.finish(&mut campaign, Allowed::Failures).await;
            known_viewers.finish(&mut campaign, Allowed::Nothing).await;
            let later = films_for(&format!("later{round}"));
            assert!(location(&client().get(&later[0].link).send().await.unwrap()).contains("/stream/v1/"));
            assert_all_play(&mut campaign, &later).await;
            eventually("Redis is in use again", async || {
                assert_all_play(&mut campaign, &later[..1]).await;
                redis.cli(&["KEYS", "*"]).contains("slots")
            })
            .await;
        }
    }
}
