//! SIGHUP, SIGTERM and changing the secret.

use std::net::TcpStream;

use standin::harness::{Content, SECRET, Signal, eventually, eventually_blocking};
use standin::upstream::Upstream;

use crate::site::*;

#[tokio::test]
async fn a_secret_changes_without_dropping_a_stream_or_breaking_a_link() {
    let site = Site::new();
    let (film, reelgate) = (site.film("Film.mkv", LONG), site.run(""));
    let old = site.link(&reelgate, &film, &site.alice).await;
    let paused = Paused::on(&old).await;

    let changed = site.settings().replace(SECRET, OTHER_SECRET);
    reload(&reelgate, &format!("{changed}PreviousEnciphers: [{SECRET}]"));
    let new = site.link(&reelgate, &film, &site.alice).await;
    assert_eq!([status(&old).await, status(&new).await], [206, 206]);

    reload(&reelgate, &changed);
    assert_eq!([status(&old).await, status(&new).await], [401, 206]);
    paused.plays_to_the_end(&film).await;
    assert_lacks(&reelgate.log(), &[SECRET, OTHER_SECRET]);
}

#[tokio::test]
async fn a_reload_reads_a_secrets_file_again() {
    let site = Site::new();
    site.film("Film.mkv", SHORT);
    let settings =
        site.backend_settings().replace(&format!("Encipher: {SECRET}"), "EncipherFile: $DIR/secret");
    let launch = launch("backend").settings(&settings);
    std::fs::write(launch.dir().join("secret"), SECRET).unwrap();
    let backend = launch.start();

    std::fs::write(backend.dir().join("secret"), OTHER_SECRET).unwrap();
    let link = sign(&backend, "Film.mkv");
    assert_eq!(status(&link).await, 401);
    reload(&backend, &settings);
    assert_eq!(status(&link).await, 206);
}

#[tokio::test]
async fn a_bad_file_leaves_the_old_settings_in_force() {
    let site = Site::new();
    let (film, reelgate) = (site.film("Film.mkv", SHORT), site.run(""));
    let link = site.link(&reelgate, &film, &site.alice).await;
    reload(&reelgate, &(site.settings().replace(SECRET, OTHER_SECRET) + "LogLevl: DEBUG"));

    assert_has(&reelgate.log(), &["the old settings stay in force", "did you mean `LogLevel`"]);
    assert_eq!(status(&link).await, 206);
    assert_eq!(status(&site.link(&reelgate, &film, &site.alice).await).await, 206);
    assert_has(&text(&site.admin.url()).await, &["LogLevl is not a setting"]);
    assert_eq!(metric(&site.admin, r#"reelgate_reloads_total{outcome="failed"}"#).await, Some(1.0));
}

#[tokio::test]
async fn a_reload_moves_the_root_and_names_what_needs_a_restart() {
    let (site, other) = (Site::new(), Site::new());
    let (film, backend) = (other.film("Film.mkv", SHORT), start("backend", site.backend_settings()));
    let link = sign(&backend, "Film.mkv");
    assert_eq!(status(&link).await, 404);
    reload(&backend, &(other.backend_settings() + "LogFormat: json"));
    Paused::on(&link).await.plays_to_the_end(&film).await;
    assert_has(&backend.log(), &[r#"these changes need a restart keys="LogFormat""#]);
}

#[tokio::test]
async fn a_reload_shrinks_the_cache() {
    const MIB: u64 = 1 << 20;
    let (site, upstream) = (Site::new(), Upstream::start());
    let (reelgate, url) = (site.run(""), upstream.put("/Remote.mkv", Content::seeded(1, 8 * MIB)));
    get(&sign(&reelgate, &url)).await.bytes().await.unwrap();
    let cached = async || metric(&site.admin, "reelgate_cache_bytes").await.unwrap() as u64;
    eventually("the film is cached", async || cached().await >= 8 * MIB).await;
    reload(&reelgate, &(site.settings() + "Cache: { maxBytes: 2MiB }"));
    eventually("it is evicted", async || cached().await <= 2 * MIB).await;
    assert_lacks(&reelgate.log(), &["need a restart"]);
}

#[tokio::test]
async fn sigterm_refuses_newcomers_and_lets_a_stream_finish() {
    let site = Site::new();
    let film = site.film("Film.mkv", LONG);
    let backend = start("backend", site.backend_settings().replace("$PORT", "$PORT, drainTimeout: 10m"));
    let (paused, _idle) = (Paused::on(&sign(&backend, "Film.mkv")).await, TcpStream::connect(backend.addr()));
    backend.signal(Signal::TERM);
    eventually_blocking("the port is closed", || TcpStream::connect(backend.addr()).is_err());
    assert!(backend.is_running());
    paused.plays_to_the_end(&film).await;
    assert!(backend.wait().success());
}

#[tokio::test]
async fn a_drain_ends_at_its_timeout_or_at_a_second_signal() {
    let site = Site::new();
    site.film("Film.mkv", LONG);
    for (timeout, is_repeated, code) in [("1s", false, 0), ("10m", true, 1)] {
        let settings = site.backend_settings().replace("$PORT", &format!("$PORT, drainTimeout: {timeout}"));
        let backend = start("backend", settings);
        let paused = Paused::on(&sign(&backend, "Film.mkv")).await;
        backend.signal(Signal::TERM);
        backend.wait_for_log("draining");
        if is_repeated {
            backend.signal(Signal::TERM);
        }
        assert_eq!(backend.wait().code(), Some(code));
        paused.breaks_off().await;
    }
}
