//! Two frontends and two backends, which nginx takes in turn and which share a Redis.

use reqwest::{Response, StatusCode};
use shared::link::Unverified;
use standin::harness::{Content, Launch, Port, Redis, Reelgate, eventually, location};
use standin::media_server::{Added, Flavour, User};

use crate::BINARY;
use crate::catalogue::{Catalogue, LONG_FILM_BYTES};
use crate::shipped::{Install, Sites, Upstream, client};

struct Fleet {
    media: Sites,
    stream: Sites,
    frontends: [Reelgate; 2],
    backends: [Reelgate; 2],
    admin: Port,
    redis: Redis,
    catalogue: Catalogue,
    content: Content,
    film: Added,
}

impl Fleet {
    fn start() -> Self {
        let (catalogue, redis) = (Catalogue::new(Flavour::Jellyfin12), Redis::start());
        let (stream, admin) = (Install::new(&["backend"]), Port::reserve());
        let shared = format!("Redis: {{ url: '{}' }}\nLimits: {{ streams: 1 }}\n", redis.url());
        let backends = [format!("Admin: {{ listen: '{}' }}", admin.addr()), String::new()]
            .map(|own| Reelgate::start(BINARY, "backend", catalogue.backend_settings() + &shared + &own));
        let frontends = [(); 2].map(|()| {
            Launch::new(BINARY, "frontend")
                .settings(catalogue.frontend_settings(&stream.url()) + &shared)
                .env("SSL_CERT_FILE", stream.certificate().display())
        });
        let stream = stream.upstream(Upstream::Backend, &backends.each_ref().map(Reelgate::addr)).start();
        let frontends = frontends.map(Launch::start);
        let media = Install::new(&["frontend"])
            .upstream(Upstream::Frontend, &frontends.each_ref().map(Reelgate::addr))
            .upstream(Upstream::MediaServer, &[catalogue.server.addr()])
            .start();
        let content = Content::seeded(3, LONG_FILM_BYTES);
        let film = catalogue.add("a.mkv", &content);
        Self { media, stream, frontends, backends, admin, redis, catalogue, content, film }
    }

    async fn link(&self, film: &Added, user: &User) -> String {
        location(&get(&(self.media.url() + &self.catalogue.server.stream_path(film, user))).await)
    }

    /// What each backend answers to a link, both asked through nginx.
    async fn statuses_of(&self, link: &str) -> [StatusCode; 2] {
        statuses(&self.stream, &self.backends, link).await
    }

    /// What each frontend answers to a player that sends no token.
    async fn statuses_without_a_token(&self, film: &Added) -> [StatusCode; 2] {
        statuses(&self.media, &self.frontends, &(self.media.url() + &film.stream_path())).await
    }
}

async fn get(url: &str) -> Response {
    client().get(url).send().await.unwrap()
}

/// Asks for a URL's first bytes until nginx's log shows that both processes have answered.
async fn statuses(sites: &Sites, processes: &[Reelgate; 2], url: &str) -> [StatusCode; 2] {
    let mut statuses = [None; 2];
    eventually("nginx has asked both", async || {
        let agent = format!("probe-{}", fastrand::u64(..));
        let request = client().get(url).header("range", "bytes=0-9").header("user-agent", &agent);
        let status = request.send().await.unwrap().status();
        let line = || sites.access_log().lines().find(|line| line.contains(&agent)).map(str::to_owned);
        eventually("it is logged", async || line().is_some()).await;
        let line = line().unwrap();
        let asked = processes.iter().position(|process| line.contains(&format!("={} ", process.addr())));
        statuses[asked.unwrap()] = Some(status);
        statuses.iter().all(Option::is_some)
    })
    .await;
    statuses.map(Option::unwrap)
}

#[tokio::test]
async fn a_grant_from_one_frontend_counts_at_both() {
    let fleet = Fleet::start();
    assert_eq!(fleet.statuses_without_a_token(&fleet.film).await, [401; 2]);
    let path = format!("/Items/{}/PlaybackInfo?ApiKey={}", fleet.film.id, fleet.catalogue.alice.token);
    assert_eq!(get(&(fleet.media.url() + &path)).await.status(), 200);
    assert_eq!(fleet.statuses_without_a_token(&fleet.film).await, [302; 2]);
    assert_eq!(fleet.statuses_without_a_token(&fleet.catalogue.list("b.mkv")).await, [401; 2]);
}

#[tokio::test]
async fn a_film_on_one_backend_counts_towards_the_limit_on_both() {
    let fleet = Fleet::start();
    let (alice, bob) = (&fleet.catalogue.alice, fleet.catalogue.server.add_user("bob"));
    let other = fleet.catalogue.add("b.mkv", &Content::seeded(4, 1000));
    let (first, second) = (fleet.link(&fleet.film, alice).await, fleet.link(&other, alice).await);
    let playing = get(&first).await.error_for_status().unwrap();
    assert_eq!(fleet.statuses_of(&second).await, [429; 2]);
    assert_eq!(fleet.statuses_of(&first).await, [206; 2]);
    assert_eq!(fleet.statuses_of(&fleet.link(&other, &bob).await).await, [206; 2]);
    drop(playing);
    eventually("the place is free", async || fleet.statuses_of(&second).await == [206; 2]).await;
}

#[tokio::test]
async fn a_revocation_on_one_backend_ends_the_viewers_streams_and_links_on_both() {
    let fleet = Fleet::start();
    let link = fleet.link(&fleet.film, &fleet.catalogue.alice).await;
    let bobs = fleet.link(&fleet.film, &fleet.catalogue.server.add_user("bob")).await;
    let mut playing = Vec::new();
    for backend in &fleet.backends {
        playing
            .push(get(&link.replace(&fleet.stream.url(), &backend.url())).await.error_for_status().unwrap());
    }

    let viewer = Unverified::find(&link).and_then(|link| link.claims()).unwrap().viewer;
    let order = client()
        .post(fleet.admin.url() + "/revoke")
        .header("x-reelgate-action", "1")
        .header("content-type", "application/x-www-form-urlencoded")
        .body(format!("id={viewer}"));
    order.send().await.unwrap().error_for_status().unwrap();

    eventually("both refuse the link", async || fleet.statuses_of(&link).await == [401; 2]).await;
    for (backend, stream) in fleet.backends.iter().zip(playing) {
        backend.wait_for_log("revoked");
        assert!(stream.bytes().await.is_err(), "the film played to its end");
    }
    assert_eq!(fleet.statuses_of(&bobs).await, [206; 2]);
}

#[tokio::test]
async fn token_holders_keep_playing_while_redis_is_down() {
    let fleet = Fleet::start();
    let playing = get(&fleet.link(&fleet.film, &fleet.catalogue.alice).await).await;
    fleet.redis.kill();
    for user in [&fleet.catalogue.alice, &fleet.catalogue.server.add_user("bob")] {
        let url = fleet.media.url() + &fleet.catalogue.server.stream_path(&fleet.film, user);
        assert_eq!(statuses(&fleet.media, &fleet.frontends, &url).await, [302; 2]);
        assert_eq!(fleet.statuses_of(&fleet.link(&fleet.film, user).await).await, [206; 2]);
    }
    assert_eq!(fleet.statuses_without_a_token(&fleet.film).await, [401; 2]);
    fleet.content.assert_whole(&playing.bytes().await.unwrap());
}
