//! Jellyfin's players that send no token with a stream request.

use std::time::Duration;

use serde_json::{Value, json};
use standin::harness::{Redis, client, eventually};
use standin::media_server::{Added, Flavour, Item, Policy, User, authorization};

use crate::rig::{Rig, json_of, keys, link, refusal, send, target};

const TV: &str = "203.0.113.9";
const ELSEWHERE: &str = "203.0.113.10";

/// The play session of a PlaybackInfo from the TV's address.
async fn negotiate(rig: &Rig, user: &User, item: &Added) -> String {
    let info = json_of(rig.negotiating(user, item).header("x-forwarded-for", TV)).await;
    info["PlaySessionId"].as_str().unwrap().to_owned()
}

async fn from(rig: &Rig, address: &str, path: &str) -> reqwest::Response {
    send(rig.request(path).header("x-forwarded-for", address)).await
}

async fn post(rig: &Rig, user: &User, path: &str, body: &Value) {
    let request =
        client().post(rig.frontend.url() + path).header("authorization", authorization(&user.token));
    assert_eq!(send(request.header("x-forwarded-for", TV).json(body)).await.status(), 204);
}

#[tokio::test]
async fn a_grant_admits_one_client_to_one_item() {
    for flavour in Flavour::JELLYFIN {
        let rig = Rig::start(flavour);
        let (stream, other) = (rig.film.stream_path(), rig.server.add(Item::movie("/media/Other.mkv")));
        assert_eq!(refusal(&from(&rig, TV, &stream).await), 401);
        let session = negotiate(&rig, &rig.alice, &rig.film).await;
        let in_session = format!("{stream}&playSessionId={session}");
        for path in [&stream, &in_session] {
            assert_eq!(link(&from(&rig, TV, path).await).claims.viewer, keys().viewer_id(&rig.alice.id));
        }
        assert_eq!(target(&from(&rig, ELSEWHERE, &in_session).await), "Film.mkv");
        for path in [&stream, &format!("{stream}&playSessionId=guessed")] {
            assert_eq!(refusal(&from(&rig, ELSEWHERE, path).await), 401);
        }
        for path in [
            other.stream_path(),
            other.stream_path().replace("/Videos/", "/Audio/"),
            format!("{stream}&ApiKey=wrong"),
            format!("/Items/{}/Download", rig.film.id),
        ] {
            assert_eq!(refusal(&from(&rig, TV, &path).await), 401, "{path}");
        }
    }
}

#[tokio::test]
async fn a_grant_opens_nothing_that_its_viewer_could_not() {
    let rig = Rig::with(Flavour::Jellyfin12, "Frontend: { lookupLifetime: 0.2 }");
    let stream = rig.film.stream_path();
    let barred = rig.server.add_user_with("bob", Policy { playback: false, ..Policy::default() });
    negotiate(&rig, &barred, &rig.film).await;
    assert_eq!(refusal(&from(&rig, TV, &stream).await), 403);
    negotiate(&rig, &rig.alice, &rig.film).await;
    assert_eq!(target(&from(&rig, TV, &stream).await), "Film.mkv");
    rig.server.revoke(&rig.alice.token);
    eventually("the grant is void", async || from(&rig, TV, &stream).await.status() == 401).await;
}

#[tokio::test]
async fn an_unused_grant_runs_out_and_a_used_one_lasts_through_seeks() {
    let rig = Rig::with(Flavour::Jellyfin12, "Frontend: { grantLifetime: 1 }");
    let unused = rig.server.add(Item::movie("/media/Other.mkv"));
    negotiate(&rig, &rig.alice, &unused).await;
    eventually("the film starts", async || {
        negotiate(&rig, &rig.alice, &rig.film).await;
        from(&rig, TV, &rig.film.stream_path()).await.status() == 302
    })
    .await;
    tokio::time::sleep(Duration::from_millis(1100)).await;
    assert_eq!(refusal(&from(&rig, TV, &unused.stream_path()).await), 401);
    assert_eq!(target(&from(&rig, TV, &rig.film.stream_path()).await), "Film.mkv");
}

#[tokio::test]
async fn emby_gets_no_grants_and_they_can_be_turned_off() {
    for (flavour, more) in [(Flavour::Emby49, ""), (Flavour::Jellyfin12, "Frontend: { grantLifetime: 0 }")] {
        let rig = Rig::with(flavour, more);
        negotiate(&rig, &rig.alice, &rig.film).await;
        assert_eq!(refusal(&from(&rig, TV, &rig.film.stream_path()).await), 401);
    }
}

#[tokio::test]
async fn behind_an_untrusted_proxy_only_a_play_session_tells_clients_apart() {
    let rig = Rig::with(Flavour::Jellyfin12, "Server: { trustedProxies: [10.0.0.1] }");
    let (stream, session) = (rig.film.stream_path(), negotiate(&rig, &rig.alice, &rig.film).await);
    assert_eq!(refusal(&from(&rig, "203.0.113.10", &stream).await), 401);
    assert_eq!(refusal(&rig.get(&stream).await), 401);
    assert_eq!(target(&from(&rig, TV, &format!("{stream}&PlaySessionId={session}")).await), "Film.mkv");
}

#[tokio::test]
async fn a_player_on_loopback_has_a_grant_that_a_proxy_which_names_no_client_cannot_share() {
    let rig = Rig::start(Flavour::Jellyfin12);
    let (stream, info) = (rig.film.stream_path(), json_of(rig.negotiating(&rig.alice, &rig.film)).await);
    assert_eq!(target(&rig.get(&stream).await), "Film.mkv");
    let proxied = |path: &str| {
        [
            rig.request(path).version(http::Version::HTTP_10),
            rig.request(path).header("x-forwarded-proto", "http"),
        ]
    };
    for request in proxied(&stream) {
        assert_eq!(refusal(&send(request).await), 401);
    }
    for request in proxied(&format!("{stream}&PlaySessionId={}", info["PlaySessionId"].as_str().unwrap())) {
        assert_eq!(target(&send(request).await), "Film.mkv");
    }
}

#[tokio::test]
async fn frontends_share_grants_through_redis_which_never_sees_the_token() {
    let redis = Redis::start();
    let shared = format!("Redis: {{ url: '{}' }}", redis.url());
    let rig = Rig::with(Flavour::Jellyfin12, &shared);
    let second = rig.another_frontend(&shared);
    eventually("the second frontend admits the TV", async || {
        negotiate(&rig, &rig.alice, &rig.film).await;
        let request = client().get(second.url() + &rig.film.stream_path());
        send(request.header("x-forwarded-for", TV)).await.status() == 302
    })
    .await;
    let read = |key: &str| match key.contains(":set") {
        true => redis.cli(&["ZRANGE", key, "0", "-1"]),
        false => redis.cli(&["GET", key]),
    };
    let stored: String = redis.cli(&["KEYS", "*"]).lines().map(|key| read(key) + key).collect();
    assert!(stored.contains("grant") && !stored.contains(&rig.alice.token), "{stored}");
}

#[tokio::test]
async fn a_sign_out_closes_its_grants_at_once_and_leaves_a_housemates_open() {
    let redis = Redis::start();
    for more in [String::new(), format!("Redis: {{ url: '{}' }}", redis.url())] {
        let rig = Rig::with(Flavour::Jellyfin12, &more);
        let (stream, bob) = (rig.film.stream_path(), rig.server.add_user("bob"));
        let viewer = async || link(&from(&rig, TV, &stream).await).claims.viewer;
        for user in [&rig.alice, &bob] {
            negotiate(&rig, user, &rig.film).await;
            assert_eq!(viewer().await, keys().viewer_id(&user.id));
        }
        post(&rig, &bob, "/Sessions/Logout", &json!({})).await;
        assert_eq!(viewer().await, keys().viewer_id(&rig.alice.id));
        post(&rig, &rig.alice, "/Sessions/Logout", &json!({})).await;
        assert_eq!(refusal(&from(&rig, TV, &stream).await), 401);
    }
}

#[tokio::test]
async fn a_rule_against_a_housemate_does_not_stop_the_film() {
    let rig = Rig::with(Flavour::Jellyfin12, "Frontend: { rules: [{ users: [bob], action: refuse }] }");
    let (stream, bob) = (rig.film.stream_path(), rig.server.add_user("bob"));
    negotiate(&rig, &bob, &rig.film).await;
    assert_eq!(refusal(&from(&rig, TV, &stream).await), 403);
    for user in [&rig.alice, &bob] {
        negotiate(&rig, user, &rig.film).await;
    }
    assert_eq!(link(&from(&rig, TV, &stream).await).claims.viewer, keys().viewer_id(&rig.alice.id));
}

#[tokio::test]
async fn a_report_of_any_size_arrives_whole_and_its_own_play_session_opens_nothing() {
    let rig = Rig::start(Flavour::Jellyfin12);
    for (queue_bytes, is_read) in [(0, true), (200_000, true), (1_500_000, false)] {
        let film = rig.server.add(Item::movie("/media/Other.mkv"));
        let report =
            json!({"queue": "x".repeat(queue_bytes), "itemId": film.dashed_id(), "playSessionId": "1"});
        post(&rig, &rig.alice, "/Sessions/Playing/Progress", &report).await;
        assert_eq!(rig.server.requests_to("/Progress").pop().unwrap().body_len, report.to_string().len());
        let stream = film.stream_path() + "&PlaySessionId=1";
        assert_eq!(from(&rig, TV, &stream).await.status(), if is_read { 302 } else { 401 });
        assert_eq!(refusal(&from(&rig, ELSEWHERE, &stream).await), 401);
    }
}

#[tokio::test]
async fn a_grant_in_the_first_format_still_admits_its_player() {
    // Version 0.1.0 wrote this key for the item with the number 12, at the TV's address.
    const KEY: &str = "reelgate:v1:value:grant:v1:held:e5a9298606184229ce1d0a2e0e7793ca";
    let redis = Redis::start();
    let rig = Rig::with(Flavour::Jellyfin12, &format!("Redis: {{ url: '{}' }}", redis.url()));
    let stream = rig.server.add(Item::movie("/media/Old.mkv").id(12)).stream_path();
    redis.cli(&["SET", KEY, &keys().seal(&rig.alice.token)]);
    eventually("the TV is admitted", async || from(&rig, TV, &stream).await.status() == 302).await;
    assert_eq!(refusal(&from(&rig, ELSEWHERE, &stream).await), 401);
}

#[tokio::test]
async fn evidence_in_redis_is_bounded_and_the_oldest_gives_way() {
    const ENDS: &str = "reelgate:v1:set-ends";
    const FILL: &str = "
        local now = redis.call('TIME')[1]
        for number = 1, 99999 do redis.call('ZADD', KEYS[1], now + 900, 'later' .. number) end
        redis.call('ZADD', KEYS[1], now + 600, 'oldest')
        redis.call('SET', 'oldest', 'evidence')";
    let redis = Redis::start();
    redis.cli(&["EVAL", FILL, "1", ENDS]);
    let rig = Rig::with(Flavour::Jellyfin12, &format!("Redis: {{ url: '{}' }}", redis.url()));
    eventually("the oldest is dropped", async || {
        negotiate(&rig, &rig.alice, &rig.film).await;
        redis.cli(&["EXISTS", "oldest"]).trim() == "0"
    })
    .await;
    assert_eq!(redis.cli(&["ZCARD", ENDS]).trim(), "100000");
    assert!(redis.cli(&["KEYS", "*"]).contains(":set:grant"));
}
