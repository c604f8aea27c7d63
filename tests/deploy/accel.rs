//! `Server.accelRedirect`: the backend verifies, and nginx sends the file.

use reqwest::Response;
use standin::harness::{Content, Reelgate, header};
use standin::media_server::Flavour;

use crate::BINARY;
use crate::catalogue::Catalogue;
use crate::shipped::{Install, Sites, Upstream, client};

struct Host {
    catalogue: Catalogue,
    backend: Reelgate,
    sites: Sites,
}

impl Host {
    fn start(more_settings: &str) -> Self {
        let (catalogue, install) = (Catalogue::new(Flavour::Emby49), Install::new(&["backend"]));
        install.edit("/mnt/media", catalogue.folder().to_str().unwrap());
        let url = format!("Backend: {{ url: '{}/stream' }}\n", install.url());
        let backend = Reelgate::start(BINARY, "backend", catalogue.backend_settings() + &url + more_settings);
        let sites = install.upstream(Upstream::Backend, &[backend.addr()]).start();
        Self { catalogue, backend, sites }
    }

    fn link(&self, name: &str) -> String {
        self.backend.run("sign", [name]).success().stdout.trim().to_owned()
    }

    async fn play(&self, name: &str, content: &Content) -> Response {
        content.write_to(self.catalogue.file(name));
        let request = client().get(self.link(name)).header("origin", "null").header("range", "bytes=100-");
        request.send().await.unwrap()
    }
}

const ACCELERATED: &str = "Server: { accelRedirect: /_reelgate/file }\n";

#[tokio::test]
async fn nginx_sends_a_file_of_any_name() {
    let host = Host::start(ACCELERATED);
    let names = ["a.mkv", "星の旅/#07 ?.mkv", "One+One 100%.mp4", "a%20b..c$uri\"\n.mkv"];
    for (seed, name) in (0..).zip(names) {
        let content = Content::seeded(seed, 0x10000);
        let response = host.play(name, &content).await;
        assert_eq!(response.status(), 206, "{name}");
        assert!(header(&response, "etag").ends_with("-10000\""), "{name}: that is not nginx's ETag");
        content.assert_range(100..0x10000, &response.bytes().await.unwrap());
    }
    standin::harness::eventually("all are logged", async || {
        host.sites.access_log().matches("GET /_reelgate/file/").count() == names.len()
    })
    .await;
}

#[tokio::test]
async fn the_player_gets_the_same_headers_as_from_the_backend() {
    let mut answers = Vec::new();
    for settings in ["", ACCELERATED] {
        let mut headers =
            Host::start(settings).play("a.mkv", &Content::seeded(1, 1000)).await.headers().clone();
        for name in ["date", "etag", "last-modified"] {
            headers.remove(name).unwrap();
        }
        // nginx sends it only with a whole file.
        headers.remove("accept-ranges");
        answers.push(headers);
    }
    assert_eq!(answers[0], answers[1]);
}

#[tokio::test]
async fn nothing_is_sent_without_a_good_link_or_from_another_folder() {
    let elsewhere = tempfile::tempdir().unwrap();
    let source = format!("Sources: [{{ name: other, type: disk, path: {} }}]", elsewhere.path().display());
    let host = Host::start(&format!("{ACCELERATED}{source}"));
    let (content, file) = (Content::seeded(1, 1000), host.catalogue.file("a.mkv"));
    content.write_to(&file);
    content.write_to(elsewhere.path().join("a.mkv"));
    for (url, status) in [
        (host.link("a.mkv"), 200),
        (host.link("a.mkv").replace("/a.mkv", "/b.mkv"), 401),
        (format!("{}/_reelgate/file{}", host.sites.url(), file.display()), 404),
        (host.link("other/a.mkv"), 404),
    ] {
        assert_eq!(client().get(&url).send().await.unwrap().status(), status, "{url}");
    }
}
