//! Who gets a link.

use futures_util::future::join_all;
use standin::harness::{eventually, header};
use standin::media_server::{
    Added, DEFAULT_LIBRARY, Flavour, Item, Policy, Quirks, SOURCE_HEADER, User, authorization,
};

use crate::rig::{Rig, keys, link, refusal, send, served, target};

const SHORT_LOOKUPS: &str = "Frontend: { lookupLifetime: 0.2 }";

#[tokio::test]
async fn every_token_carrier_works_on_every_server() {
    for rig in Rig::each("") {
        let stream = rig.film.stream_path();
        let token = || rig.server.log_in_again(&rig.alice).token;
        for request in [
            rig.request(&stream).header("authorization", authorization(&token())),
            rig.request(&stream).header("authorization", format!("Emby Client=\"a, b\", Token={}", token())),
            rig.request(&stream).header("x-emby-authorization", authorization(&token())),
            rig.request(&stream)
                .header("authorization", "MediaBrowser Client=\"a\"")
                .header("x-emby-token", token()),
            rig.request(&stream).header("x-mediabrowser-token", token()),
            rig.request(&format!("{stream}&api_key={}", token())),
            rig.request(&format!("{stream}&ApiKey={}", token())),
            rig.request(&format!("{stream}&X-Emby-Token={}", token())),
        ] {
            assert_eq!(link(&send(request).await).claims.viewer, keys().viewer_id(&rig.alice.id));
        }
    }
}

#[tokio::test]
async fn strangers_and_barred_users_are_refused_with_a_warm_cache() {
    for rig in Rig::each("") {
        let unmapped = rig.server.add(Item::movie("/elsewhere/Film.mkv"));
        let user = |name, policy| rig.server.add_user_with(name, policy);
        let refused = [
            (User { token: String::new(), ..rig.alice.clone() }, &[401][..]),
            (User { token: "0".repeat(32), ..rig.alice.clone() }, &[401]),
            (user("hidden", Policy::hiding(DEFAULT_LIBRARY)), &[404]),
            (user("barred", Policy { playback: false, download: false, ..Policy::default() }), &[403]),
            (user("late", Policy { outside_schedule: true, ..Policy::default() }), &[403]),
            (user("disabled", Policy { disabled: true, ..Policy::default() }), &[401, 403]),
        ];
        let id = &rig.film.id;
        let transcode = format!("/Videos/{id}/stream.ts");
        for path in
            [rig.film.stream_path(), unmapped.stream_path(), transcode, format!("/Items/{id}/Download")]
        {
            assert!([200, 302].contains(&rig.get_as(&rig.alice, &path).await.status().as_u16()));
            for (user, statuses) in &refused {
                let status = refusal(&rig.get_as(user, &path).await);
                assert!(statuses.contains(&status), "{} got {status} for {path}", user.name);
            }
        }
    }
}

#[tokio::test]
async fn the_admin_key_never_stands_in_for_a_viewer() {
    for flavour in [Flavour::Emby49, Flavour::Jellyfin12] {
        let rig = Rig::start(flavour);
        let key = rig.server.api_key();
        rig.reload(&format!("Emby: {{ url: '$SERVER', apiKey: '{key}' }}"));
        assert_eq!(refusal(&rig.get(&rig.film.stream_path()).await), 401);
        assert_eq!(target(&rig.play(&rig.film).await), "Film.mkv");
        assert!(!rig.server.requests().iter().any(|request| request.mentions(key)));
        // Whoever brings the key themselves may play, as on the server.
        assert_eq!(target(&rig.get(&format!("{}&api_key={key}", rig.film.stream_path())).await), "Film.mkv");
    }
}

#[tokio::test]
async fn a_hidden_version_cannot_be_reached_through_a_visible_one() {
    for rig in Rig::each("") {
        let hidden = rig.server.add_version(&rig.film, Item::movie("/media/Film 4K.mkv").library("4K"));
        let bob = rig.server.add_user_with("bob", Policy::hiding("4K"));
        let path = format!("/Videos/{}/stream?Static=true&MediaSourceId={}", rig.film.id, hidden.source_id);
        assert_eq!(target(&rig.get_as(&rig.alice, &path).await), "Film 4K.mkv");
        assert_eq!(refusal(&rig.get_as(&bob, &path).await), 404);
    }
}

#[tokio::test]
async fn jellyfin_cannot_be_made_to_read_a_hidden_version_from_a_query_that_is_passed_on() {
    let rig = Rig::start(Flavour::Jellyfin1010);
    let version = |width| Item::movie(format!("/elsewhere/{width}.mkv")).width(width);
    let [wide, plain] = [(); 2].map(|()| rig.server.add(version(1920)));
    let [default, other] = [(&wide, 3840), (&plain, 720)]
        .map(|(of, width)| rig.server.add_version(of, version(width).library("4K")));
    let bob = rig.server.add_user_with("bob", Policy::hiding("4K"));
    let ask = async |item: &Added, query: &str| {
        rig.get_as(&bob, &format!("/Videos/{}/stream?{query}", item.id)).await
    };
    let seen = &wide.source_id;
    assert_eq!(refusal(&ask(&wide, &format!("MediaSourceId={}", default.source_id)).await), 404);
    for query in [
        format!("MediaSourceId=&MediaSourceId={seen}"),
        format!("MediaSourceId&MediaSourceId={seen}"),
        format!("Params=;;;true&Params=;;{seen}"),
        format!("Media%C5%BFourceId={seen}"),
    ] {
        assert_eq!(refusal(&ask(&wide, &query).await), 400, "{query}");
    }
    let wrapped = format!("MediaSourceId%3D{}", other.source_id);
    assert_eq!(refusal(&ask(&plain, &format!("{wrapped}&{wrapped}")).await), 400);
    let passed = ask(&wide, &format!("Static%3Dtrue%26Device%3DA%20B%26MediaSourceId%3D{seen}")).await;
    assert_eq!((served(&passed), header(&passed, SOURCE_HEADER)), ("original", &**seen));
}

#[tokio::test]
async fn an_emby_user_who_sees_other_sessions_is_not_taken_for_another() {
    for refuses_other_user_id in [true, false] {
        let rig = Rig::start(Flavour::Emby49);
        rig.server.set_quirks(Quirks { refuses_other_user_id, ..Quirks::default() });
        let secret = rig.server.add(Item::movie("/media/Secret.mkv").library("Secret"));
        let bob =
            rig.server.add_user_with("bob", Policy { remote_control: true, ..Policy::hiding("Secret") });
        let root = rig.server.add_user_with("root", Policy { admin: true, ..Policy::hiding("Secret") });
        for user in [&bob, &root] {
            let played = link(&rig.get_as(user, &rig.film.stream_path()).await);
            assert_eq!(played.claims.viewer, keys().viewer_id(&user.id));
            let as_alice =
                format!("{}&UserId={}&DeviceId={}", secret.stream_path(), rig.alice.id, rig.alice.device_id);
            assert_eq!(refusal(&rig.get_as(user, &as_alice).await), 404);
        }
        rig.server.add_user_with("carol", Policy { remote_control: true, ..Policy::default() });
        let bob = rig.server.log_in_again(&bob);
        assert_eq!(target(&rig.get_as(&bob, &rig.film.stream_path()).await), "Film.mkv");
        assert_eq!(refusal(&rig.get_as(&bob, &secret.stream_path()).await), 404);
    }
}

#[tokio::test]
async fn a_user_without_remote_access_plays_only_from_the_local_network() {
    for rig in Rig::each("") {
        rig.server.change_policy(&rig.alice, |policy| policy.remote_access = false);
        let from = async |address| send(rig.playing(&rig.film).header("x-forwarded-for", address)).await;
        assert_eq!(target(&from("192.168.1.5").await), "Film.mkv");
        assert_eq!(refusal(&from("203.0.113.9").await), 403);
    }
}

#[tokio::test]
async fn simultaneous_and_later_seeks_share_one_lookup() {
    let rig = Rig::with(Flavour::Jellyfin12, "Frontend: { lookupLifetime: 50s }");
    rig.server.set_latency(std::time::Duration::from_millis(200));
    for _ in 0..2 {
        for response in join_all((0..20).map(|_| rig.play(&rig.film))).await {
            assert_eq!(target(&response), "Film.mkv");
        }
    }
    assert_eq!((rig.server.requests_to("/Users/Me").len(), rig.server.requests_to("/Items/").len()), (1, 1));
    assert_eq!(rig.frontend.log().matches("redirected").count(), 1);
}

#[tokio::test]
async fn a_viewer_who_loses_a_right_or_their_token_is_refused_when_the_lookup_runs_out() {
    for flavour in [Flavour::Emby48, Flavour::Jellyfin1011] {
        let rig = Rig::with(flavour, SHORT_LOOKUPS);
        let gets = async |status| {
            eventually("it changes", async || rig.play(&rig.film).await.status() == status).await
        };
        gets(302).await;
        rig.server.change_policy(&rig.alice, |policy| policy.playback = false);
        gets(403).await;
        rig.server.change_policy(&rig.alice, |policy| policy.playback = true);
        gets(302).await;
        rig.server.revoke(&rig.alice.token);
        gets(401).await;
    }
}

#[tokio::test]
async fn while_the_server_is_down_only_those_already_admitted_to_a_film_can_seek() {
    let rig = Rig::with(Flavour::Jellyfin12, "Frontend: { lookupLifetime: 0 }");
    let (bob, carol) = (rig.server.add_user("bob"), rig.server.add_user("carol"));
    let other = rig.server.add(Item::movie("/media/Other.mkv"));
    for user in [&rig.alice, &carol] {
        assert_eq!(target(&rig.get_as(user, &rig.film.stream_path()).await), "Film.mkv");
    }
    rig.server.revoke(&carol.token);
    assert_eq!(refusal(&rig.get_as(&carol, &other.stream_path()).await), 401);

    rig.server.stop();
    // Her last answer may be repeated for a second.
    eventually("carol is out", async || rig.get_as(&carol, &rig.film.stream_path()).await.status() == 502)
        .await;
    rig.reload("Frontend: { lookupLifetime: 0 }");
    assert_eq!(target(&rig.play(&rig.film).await), "Film.mkv");
    assert_eq!(refusal(&rig.play(&other).await), 502);
    assert_eq!(refusal(&rig.get_as(&bob, &rig.film.stream_path()).await), 502);

    rig.server.restart();
    eventually("bob is let in", async || rig.get_as(&bob, &rig.film.stream_path()).await.status() == 302)
        .await;
    assert!(!rig.frontend.log().contains(&rig.alice.token));
}

#[tokio::test]
async fn rules_choose_by_agent_network_user_and_path_after_the_viewer_is_admitted() {
    let rules = "Frontend:\n  rules:
    - { userAgent: 'infuse-library*', action: refuse }
    - { users: [BOB], path: /media/4K, action: refuse }
    - { clients: [192.168.0.0/16], userAgent: 'mpv*', action: redirect }
    - { clients: [192.168.0.0/16], action: pass }";
    let rig = Rig::with(Flavour::Jellyfin12, rules);
    let (bob, large) = (rig.server.add_user("bob"), rig.server.add(Item::movie("/media/4K/Film.mkv")));
    for (token, item, address, agent, status) in [
        (&*rig.alice.token, &large, "203.0.113.9", "Infuse-Direct/8", 302),
        (&rig.alice.token, &large, "203.0.113.9", "Infuse-Library/8", 403),
        (&rig.alice.token, &large, "192.168.1.5", "Kodi", 200),
        (&rig.alice.token, &large, "192.168.1.5", "mpv 0.40", 302),
        (&bob.token, &large, "192.168.1.5", "Kodi", 403),
        (&bob.token, &rig.film, "203.0.113.9", "Kodi", 302),
        ("wrong", &large, "192.168.1.5", "Kodi", 401),
    ] {
        let request = rig.request(&format!("{}&ApiKey={token}", item.stream_path()));
        let response = send(request.header("x-forwarded-for", address).header("user-agent", agent)).await;
        assert_eq!(response.status(), status, "{address} {agent}");
    }
}
