//! A frontend process and a backend process, each behind an nginx of its own.

use standin::harness::{Content, Launch, Port, Reelgate, ffmpeg, location, run};
use standin::media_server::{Flavour, Item, SERVED_TEXT};

use crate::BINARY;
use crate::catalogue::Catalogue;
use crate::routes::STREAM_SPELLINGS;
use crate::shipped::{Install, Sites, Upstream, client};

struct Hosts {
    media: Sites,
    stream: Sites,
    admin: Port,
    _processes: [Reelgate; 2],
}

impl Hosts {
    fn start(catalogue: &Catalogue) -> Self {
        let (stream, admin) = (Install::new(&["backend"]), Port::reserve());
        let settings = format!("{}Admin: {{ listen: '{}' }}", catalogue.backend_settings(), admin.addr());
        let backend = Reelgate::start(BINARY, "backend", settings);
        let frontend = Launch::new(BINARY, "frontend")
            .settings(catalogue.frontend_settings(&stream.url()))
            .env("SSL_CERT_FILE", stream.certificate().display());
        let stream = stream.upstream(Upstream::Backend, &[backend.addr()]).start();
        let frontend = frontend.start();
        let media = Install::new(&["frontend"])
            .upstream(Upstream::Frontend, &[frontend.addr()])
            .upstream(Upstream::MediaServer, &[catalogue.server.addr()])
            .start();
        Self { media, stream, admin, _processes: [frontend, backend] }
    }

    async fn sendfile_bytes(&self) -> u64 {
        let page = client().get(self.admin.url() + "/metrics").send().await.unwrap().text().await.unwrap();
        let value = page.lines().find_map(|line| line.strip_prefix("reelgate_sendfile_bytes_total "));
        value.unwrap().parse().unwrap()
    }
}

#[tokio::test]
async fn ffmpeg_seeks_and_decodes_the_local_files_frames_on_the_tuned_path() {
    const BYTES_A_SECOND: u32 = 1_000_000;
    for (flavour, name) in
        [(Flavour::Emby49, "动画/星の旅 #07.mp4"), (Flavour::Jellyfin12, "One+One 100%.mkv")]
    {
        let catalogue = Catalogue::new(flavour);
        let (file, hosts) = (catalogue.file(name), Hosts::start(&catalogue));
        ffmpeg::make_film_at_bitrate(&file, 20, BYTES_A_SECOND / 125);
        let url = hosts.media.url() + &catalogue.stream_path(&catalogue.list(name));
        for seconds in [17.0, 0.0, 8.5] {
            let before = hosts.sendfile_bytes().await;
            assert_eq!(
                ffmpeg::frames_at(&url, seconds),
                ffmpeg::frames_at(&file, seconds),
                "{name} at {seconds}"
            );
            // The five frames are half a second of film.
            let has_risen = async || hosts.sendfile_bytes().await - before > u64::from(BYTES_A_SECOND) / 4;
            standin::harness::eventually("the frames count as sent by sendfile", has_risen).await;
        }
        assert!(catalogue.server.requests_to("/videos/").is_empty());
        assert!(hosts.stream.access_log().contains("/stream/v1/- HTTP/1.1\" 206"));
        assert!(!hosts.media.logs().contains(&catalogue.alice.token));
    }
}

#[test]
fn no_spelling_of_a_stream_plays_for_a_stranger() {
    let catalogue = Catalogue::new(Flavour::Jellyfin1011);
    let hosts = Hosts::start(&catalogue);
    let film = catalogue.add("a.mkv", &Content::seeded(1, 1000));
    let fetch = |origin: String| {
        let urls =
            STREAM_SPELLINGS.map(|path| format!("{origin}{}?Static=true", path.replace("$ID", &film.id)));
        run(hosts.media.curl().arg("--include").args(urls)).success().stdout
    };
    assert!(fetch(catalogue.server.url()).contains(SERVED_TEXT), "the media server itself should be open");
    let answers = fetch(hosts.media.url());
    assert!(!answers.contains(SERVED_TEXT) && !answers.contains("/stream/v1/"), "{answers}");
}

#[tokio::test]
async fn a_strm_files_url_is_not_shown_to_the_viewer() {
    let catalogue = Catalogue::new(Flavour::Jellyfin12);
    let hosts = Hosts::start(&catalogue);
    let provider = Port::reserve();
    let id = catalogue.server.add(Item::strm("/library/a.strm", provider.url() + "/a.mkv?key=HIDDEN")).id;
    for path in [format!("/Items/{id}/PlaybackInfo"), format!("/Items/{id}"), "/Items".to_owned()] {
        let query = format!("?Recursive=true&Fields=MediaSources&ApiKey={}", catalogue.alice.token);
        for (origin, is_shown) in [(catalogue.server.url(), true), (hosts.media.url(), false)] {
            let answer = client().get(origin + &path + &query).send().await.unwrap().text().await.unwrap();
            assert!(answer.contains(&id) && answer.contains("HIDDEN") == is_shown, "{path}: {answer}");
        }
    }
}

#[tokio::test]
async fn a_link_with_a_very_long_path_fits_through_both_sites() {
    let (catalogue, content) = (Catalogue::new(Flavour::Emby49), Content::seeded(1, 1000));
    let hosts = Hosts::start(&catalogue);
    let name = vec!["片".repeat(80); 16].join("/") + ".mkv";
    let stream = catalogue.stream_path(&catalogue.add(&name, &content));
    // ffmpeg must be able to follow a stream's link. That of a file is never shortened.
    let file = stream.replace("/Videos/", "/Items/").replace("/stream?", "/File?");
    for (path, is_short) in [(stream, true), (file, false)] {
        let link = location(&client().get(hosts.media.url() + &path).send().await.unwrap());
        assert_eq!(link.len() < 4000, is_short, "{path}");
        content.assert_whole(&client().get(link).send().await.unwrap().bytes().await.unwrap());
    }
}
