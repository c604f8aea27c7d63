//! The real tools start, and the checks that tests lean on can fail.

use std::net::{TcpListener, TcpStream};

use reelgate_standin::harness::{Content, Nginx, Port, Rclone, Redis, Usage, client, ffmpeg};

#[test]
fn seeded_content_depends_on_seed_and_position_alone() {
    let film = Content::seeded(1, 5 << 30);
    let at = (4 << 30) + 4000;
    let mut bytes = [film.range(at..at + 100), film.range(at + 100..at + 9000)].concat();
    film.assert_range(at..at + 9000, &bytes);
    assert!(film.check_at(at - (4 << 30), &bytes).is_err());
    assert!(film.check_at(at + 4096, &bytes).is_err());
    assert!(Content::seeded(2, 5 << 30).check_at(at, &bytes).is_err());
    bytes[77] ^= 1;
    assert!(film.check_at(at, &bytes).unwrap_err().contains(&format!("offset {}", at + 77)));
}

#[test]
fn a_reserved_port_refuses_connections_until_its_server_takes_it() {
    let port = Port::reserve();
    assert!(TcpStream::connect(port.addr()).is_err());
    let _listener = TcpListener::bind(port.addr()).unwrap();
    assert!(TcpStream::connect(port.addr()).is_ok());
}

#[test]
fn ffmpeg_seeks_through_nginx_in_films_with_their_index_at_the_end() {
    let nginx = Nginx::start("server { listen 127.0.0.1:$PORT; root $DIR/films; }");
    for name in ["a.mp4", "a.mkv"] {
        let path = nginx.dir().join("films").join(name);
        ffmpeg::make_film_at_bitrate(&path, 4, 4000);
        assert!(std::fs::metadata(&path).unwrap().len() > 1_500_000);
        let frames = ffmpeg::frames_at(&path, 2.0);
        assert_eq!(ffmpeg::frames_at(format!("{}/{name}", nginx.url()), 2.0), frames);
        assert_ne!(ffmpeg::frames_at(&path, 1.0), frames);
    }
    let mp4 = std::fs::read(nginx.dir().join("films/a.mp4")).unwrap();
    assert!(mp4[mp4.len() - 4096..].windows(4).any(|tag| tag == b"moov"));
    assert!(nginx.access_log().contains("/a.mp4"));
    assert!(Usage::of(nginx.worker_pids()[0]).rss_bytes > 0);
}

#[test]
fn redis_comes_back_empty_on_the_same_port() {
    let redis = Redis::start();
    assert_eq!(redis.cli(&["SET", "key", "value"]).trim(), "OK");
    redis.restart();
    assert_eq!(redis.cli(&["DBSIZE"]).trim(), "0");
}

#[tokio::test]
async fn rclone_serves_a_folder() {
    let (folder, film) = (tempfile::tempdir().unwrap(), Content::seeded(1, 100_000));
    film.write_to(folder.path().join("a.mkv"));
    let rclone = Rclone::serve("webdav", folder.path(), &[]);
    let response = client().get(rclone.url() + "/a.mkv").send().await.unwrap();
    film.assert_whole(&response.bytes().await.unwrap());
}
