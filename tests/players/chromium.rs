//! Headless Chromium, as the web players use it: a `crossorigin` video that is redirected to another origin.

use std::os::unix::fs::MetadataExt;
use std::process::Command;
use std::time::Duration;

use axum::response::{Html, IntoResponse};
use standin::harness::{Process, eventually_within, require};
use standin::media_server::Flavour;

use crate::Cinema;

const FLAGS: [&str; 11] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--autoplay-policy=no-user-gesture-required",
];

#[tokio::test]
async fn chromium_plays_and_seeks_across_the_two_origins() {
    let cinema = Cinema::open(Flavour::Jellyfin12, "Film.mp4");
    let page = Html(include_str!("player.html"));
    cinema.server.intercept(move |request| (request.path == "/web/player").then(|| page.into_response()));
    let profile = tempfile::tempdir().unwrap();
    let is_root = profile.path().metadata().unwrap().uid() == 0;
    let mut command = Command::new(require("chromium"));
    command.args(FLAGS).args(is_root.then_some("--no-sandbox"));
    command.arg(format!("--user-data-dir={}", profile.path().display()));
    command.arg(format!(
        "{}/web/player?src={}",
        cinema.frontend.url(),
        shared::text::escape(&cinema.stream_url())
    ));
    let browser = Process::spawn(&mut command);

    let reports = || cinema.server.requests_to("/report");
    eventually_within(Duration::from_secs(120), "the page reports", async || !reports().is_empty()).await;
    assert_eq!(reports()[0].param("outcome").unwrap(), "played and sought in 20 s");
    cinema.assert_the_server_sent_no_media();
    browser.terminate();
}
