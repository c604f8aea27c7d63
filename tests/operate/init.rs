//! `reelgate init`.

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Stdio};

use standin::harness::{Finished, Port, eventually_blocking, require, run};
use standin::media_server::{Flavour, Item};
use tempfile::tempdir;

use crate::site::*;

fn init(site: &Site, dir: &Path, flags: &[&str]) -> Finished {
    let mut command = Command::new(BINARY);
    command.args(["init", "--server", &site.server.url()]).env("REELGATE_EMBY_APIKEY", site.server.api_key());
    run(command.args(flags).current_dir(dir))
}

fn read(dir: &Path, name: &str) -> String {
    fs::read_to_string(dir.join(name)).unwrap()
}

#[tokio::test]
async fn the_file_for_one_host_plays_a_film_on_every_server() {
    for flavour in [Flavour::Emby48, Flavour::Jellyfin108, Flavour::Jellyfin12] {
        let (site, dir) = (Site::of(flavour), tempdir().unwrap());
        let film = site.film("Film.mkv", SHORT);
        init(&site, dir.path(), &[]).success();
        let reelgate = start("run", read(dir.path(), "reelgate.yaml"));
        Paused::on(&site.link(&reelgate, &film, &site.alice).await).await.plays_to_the_end(&film).await;
    }
}

#[tokio::test]
async fn a_pair_plays_a_film_from_a_windows_server() {
    let (site, dir, port) = (Site::new(), tempdir().unwrap(), Port::reserve());
    site.server.add_library("Films", &[r"D:\Films #1"]);
    let item = site.server.add(Item::movie(r"D:\Films #1\海\Film.mkv"));
    let film = Film { item, ..site.film("海/Film.mkv", SHORT) };
    let (url, map) = (port.url() + "/stream", format!(r"D:\Films #1={}", site.root()));
    assert_has(&init(&site, dir.path(), &["--backend-url", &url]).failure().stderr, &["--map"]);
    init(&site, dir.path(), &["--backend-url", &url, "--map", &map]).success();

    assert_lacks(&read(dir.path(), "backend.yaml"), &[site.server.api_key()]);
    let _backend = launch("backend").settings(read(dir.path(), "backend.yaml")).port(&port).start();
    let frontend = start("frontend", read(dir.path(), "frontend.yaml"));
    Paused::on(&site.link(&frontend, &film, &site.alice).await).await.plays_to_the_end(&film).await;
}

#[test]
fn each_secret_is_fresh_private_and_unprinted() {
    let (site, dir) = (Site::new(), tempdir().unwrap());
    let secrets = [(); 2].map(|()| {
        let printed = init(&site, dir.path(), &["--force"]).success().output();
        let text = read(dir.path(), "reelgate.yaml");
        let secret = text.lines().find_map(|line| line.strip_prefix("Encipher: ")).unwrap().trim_matches('"');
        assert_lacks(&printed, &[secret, site.server.api_key()]);
        secret.to_owned()
    });
    assert_ne!(secrets[0], secrets[1]);
    assert_eq!(fs::metadata(dir.path().join("reelgate.yaml")).unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn nothing_is_written_if_one_file_of_a_pair_exists() {
    let (site, dir) = (Site::new(), tempdir().unwrap());
    fs::write(dir.path().join("frontend.yaml"), "mine").unwrap();
    let refused = init(&site, dir.path(), &["--backend-url", "https://stream.example"]).failure();
    assert_has(&refused.stderr, &["frontend.yaml exists", "--force"]);
    assert_eq!(read(dir.path(), "frontend.yaml"), "mine");
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
}

#[test]
fn a_bad_key_or_a_silent_server_names_the_flag_to_change() {
    let (site, dir) = (Site::new(), tempdir().unwrap());
    let refused = init(&site, dir.path(), &["--api-key", "not-the-key"]).failure();
    assert_has(&refused.stderr, &["refuses the key", "--api-key"]);
    site.server.stop();
    assert_has(&init(&site, dir.path(), &[]).failure().stderr, &["does not answer", "--server"]);
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);

    init(&site, dir.path(), &["--folder", "/srv/films"]).success();
    assert_has(&read(dir.path(), "reelgate.yaml"), &[r#"from: "/srv/films""#]);
}

fn is_echo_off(terminal: &Path) -> bool {
    let modes = run(Command::new(require("stty")).arg("-F").arg(terminal)).stdout;
    modes.split_whitespace().any(|mode| mode == "-echo")
}

#[test]
fn on_a_terminal_it_asks() {
    let (site, dir) = (Site::new(), tempdir().unwrap());
    let screen = dir.path().join("screen");
    let mut terminal = Command::new(require("script"))
        .args(["--quiet", "--flush", "--return", "--command", r#"ln -s "$(tty)" tty && exec "$BINARY" init"#])
        .arg(&screen)
        .envs([("BINARY", BINARY), ("TERM", "xterm"), ("SHELL", "/bin/sh")])
        .current_dir(dir.path())
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    let mut keyboard = terminal.stdin.take().unwrap();
    let shows = |text: &str| fs::read_to_string(&screen).is_ok_and(|shown| shown.contains(text));
    for (question, answer) in [
        ("The address of", site.server.url() + "\r"),
        ("An API key", format!("{}\r", site.server.api_key())),
        ("another host", "y".to_owned()),
        ("as viewers reach it", "https://stream.example/stream\r".to_owned()),
        ("Where the backend finds", "\r".to_owned()),
    ] {
        eventually_blocking(question, || shows(question));
        // What is typed before a prompt has turned the echo off is discarded.
        eventually_blocking("it waits for keys", || is_echo_off(&dir.path().join("tty")));
        keyboard.write_all(answer.as_bytes()).unwrap();
    }
    eventually_blocking("it ends", || terminal.try_wait().unwrap().is_some());
    assert!(terminal.wait().unwrap().success());
    assert_has(&read(dir.path(), "frontend.yaml"), &[site.server.api_key(), "https://stream.example/stream"]);
    assert_has(&read(dir.path(), "backend.yaml"), &[site.root()]);
}
