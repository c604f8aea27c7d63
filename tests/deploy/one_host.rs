//! The sites that put both roles behind one server name.

use standin::harness::{Content, Launch, Reelgate, SECRET, header, location};
use standin::media_server::{Flavour, served_by_media_server};

use crate::BINARY;
use crate::catalogue::Catalogue;
use crate::shipped::{Install, Upstream, client};

/// Plays a range of a new film through `origin`, whose link must lead back there.
async fn assert_plays(catalogue: &Catalogue, origin: &str) {
    let content = Content::seeded(1, 300_000);
    let url = origin.to_owned() + &catalogue.stream_path(&catalogue.add("a.mkv", &content));
    let link = location(&client().get(url).send().await.unwrap());
    assert!(link.starts_with(&format!("{origin}/stream/v1/")), "{link}");
    let response = client().get(link).header("range", "bytes=1000-").send().await.unwrap();
    content.assert_range(1000..300_000, &response.bytes().await.unwrap());
}

#[tokio::test]
async fn one_process_plays_on_the_sites_own_origin() {
    let catalogue = Catalogue::new(Flavour::Emby49);
    let settings = format!(
        "{}Emby: {{ url: '{}' }}\nBackend: {{ storageBasePath: /library }}",
        catalogue.backend_settings(),
        catalogue.server.url()
    );
    let both = Reelgate::start(BINARY, "run", settings);
    let sites = Install::new(&["default", "one-host"])
        .upstream(Upstream::Frontend, &[both.addr()])
        .upstream(Upstream::MediaServer, &[catalogue.server.addr()])
        .start();
    let origin = sites.url_of("media.example.com");
    assert_plays(&catalogue, &origin).await;
    for (path, is_the_media_servers) in [("/web/index.html", true), ("/_reelgate/health", false)] {
        let response = client().get(origin.clone() + path).send().await.unwrap().error_for_status().unwrap();
        assert_eq!(served_by_media_server(response.headers()), is_the_media_servers, "{path}");
    }
}

#[tokio::test]
async fn a_media_server_under_a_base_url_plays() {
    let (catalogue, install) = (Catalogue::new(Flavour::Jellyfin12), Install::new(&["prefix"]));
    catalogue.server.set_base_url("/jellyfin");
    let backend = Reelgate::start(BINARY, "backend", catalogue.backend_settings());
    let frontend = Launch::new(BINARY, "frontend")
        .env("REELGATE_ENCIPHER", SECRET)
        .env("REELGATE_EMBY_URL", catalogue.server.url() + "/jellyfin")
        .env("REELGATE_BACKEND_URL", install.url() + "/stream")
        .env("REELGATE_BACKEND_STORAGE_BASE_PATH", "/library")
        .env("SSL_CERT_FILE", install.certificate().display())
        .start();
    let sites = install
        .upstream(Upstream::Frontend, &[frontend.addr()])
        .upstream(Upstream::Backend, &[backend.addr()])
        .upstream(Upstream::MediaServer, &[catalogue.server.addr()])
        .start();
    assert_plays(&catalogue, &sites.url()).await;

    let get = async |path: &str| client().get(sites.url() + path).send().await.unwrap();
    assert_eq!(header(&get("/jellyfin").await, "location"), "/jellyfin/");
    assert_eq!(header(&get("/jellyfin/").await, "location"), "/jellyfin/web/");
    assert_eq!(get("/web/").await.status(), 404);
    assert_eq!(get(&format!("/jellyfin{}", catalogue.list("a.mkv").stream_path())).await.status(), 401);
}
