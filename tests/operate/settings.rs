//! Settings files as the binary meets them.

use std::fs;
use std::path::Path;

use standin::harness::{Launch, Port, SECRET};

use crate::site::*;

fn pilipili_frontend(site: &Site, backend: &Port) -> String {
    format!(
        r#"# 前端的配置文件，包含服务器地址和密钥
LogLevel: "INFO"
Encipher: "0123456789abcdef"
StreamSourceType: "backend"
Emby:
  url: "http://127.0.0.1"
  port: {}
  apiKey: "{}"
Frontend:
  symlinkBasePath: ""
Backend:
  url: "{}/stream"
  storageBasePath: "{}"
PlayURLMaxAliveTime: 21600
Server:
  port: 60001
SpecialMedias:
  - key: "MediaMissing"
    name: "缺失时播放"
    mediaPath: "specialMedia/mediaMissing"
    itemId: "mediaMissing-item-id"
    mediaSourceID: "mediaMissing-media-source-id"
  - key: "October1"
    mediaPath: ""
"#,
        site.server.addr().port(),
        site.server.api_key(),
        backend.url(),
        site.root()
    )
}

fn pilipili_backend(site: &Site) -> String {
    let root = site.root();
    format!(
        "# 后端的配置文件，包含电影的位置\nLogLevel: \"INFO\"\nEncipher: \"0123456789abcdef\"\n\
         StorageBasePath: \"{root}/\"\nServer:\n  port: \"60002\"\n"
    )
}

#[tokio::test]
async fn both_pilipili_files_play_a_film_however_they_were_saved() {
    fn on_windows(text: &str) -> String {
        format!("\u{feff}{}", text.replace('\n', "\r\n"))
    }
    let savers: [fn(&str) -> Vec<u8>; 4] = [
        |text| text.into(),
        |text| on_windows(text).into(),
        |text| on_windows(text).encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| encoding_rs::GBK.encode(text).0.into(),
    ];
    let site = Site::new();
    let film = site.film("Film.mkv", SHORT);
    for save in savers {
        let port = Port::reserve();
        let _backend = launch("backend").settings(save(&pilipili_backend(&site))).port(&port).start();
        let frontend = start("frontend", save(&pilipili_frontend(&site, &port)));
        Paused::on(&site.link(&frontend, &film, &site.alice).await).await.plays_to_the_end(&film).await;
    }
}

#[test]
fn a_bad_file_stops_the_start_with_the_key_the_line_and_the_fix() {
    let good = format!("Encipher: {SECRET}\n");
    for (text, line_and_key, fix) in [
        (format!("{good}Emby:\n  apiKy: hunter2"), "line 3: Emby.apiKy", "did you mean `apiKey`?"),
        (format!("{good}Cache:\n  maxBytes: hunter2"), "line 3: Cache.maxBytes", "as in 20MiB"),
        (format!("{good}Redis:\n  url: hunter2"), "line 3: Redis.url", "write one like redis://"),
        (format!("{good}Admin:\n  listen: 0.0.0.0:0"), "line 2: Admin.token", "set one"),
        ("\nEncipher: hunter2".to_owned(), "line 2: Encipher is shorter", "openssl rand"),
        ("Encipher: vPQC5LWCN2CW2opz".to_owned(), "line 1: Encipher is PiliPili's", "openssl rand"),
    ] {
        let backend = launch("backend").settings(&text).spawn();
        assert_eq!(backend.wait().code(), Some(1));
        for message in [backend.log(), backend.run("check", ["--offline"]).failure().output()] {
            assert_has(&message, &[&format!("config.yaml, {line_and_key}"), fix]);
            assert_lacks(&message, &[SECRET, "hunter2", "vPQC"]);
        }
    }
}

#[test]
fn a_missing_file_and_a_taken_port_are_named() {
    assert_has(&launch("run").arg("no-such.yaml").run().failure().stderr, &["no-such.yaml: cannot be read"]);
    let site = Site::new();
    let second = launch("backend").settings(site.backend_settings()).listen(site.server.addr()).spawn();
    assert_eq!(second.wait().code(), Some(1));
    assert_has(&second.log(), &[&format!("cannot listen on {}", site.server.addr())]);
}

/// A command with no settings file and no secret, which may write only below `home`.
fn from_variables(command: &str, site: &Site, home: &Path) -> Launch {
    launch(command)
        .env("REELGATE_SOURCES", format!("[{{name: films, type: disk, path: '{}'}}]", site.root()))
        .env("REELGATE_LIBRARY_STRM_DIR", home.join("strm").display())
        .env("XDG_STATE_HOME", home.join("state").display())
        .env("XDG_CACHE_HOME", home.join("cache").display())
}

const SAVED_SECRET: &str = "state/reelgate/secret-v1";

#[test]
fn commands_that_only_read_leave_nothing_on_disk() {
    let site = Site::new();
    site.film("Film.mkv", SHORT);
    let home = tempfile::tempdir().unwrap();
    let port = Port::reserve();
    for (command, output) in [
        ("check --offline", "valid for"),
        ("check", "valid for"),
        ("health", "does not answer"),
        ("library sync --dry-run", "would create"),
    ] {
        let launch =
            from_variables(command, &site, home.path()).env("REELGATE_SERVER_PORT", port.addr().port());
        assert_has(&launch.run().output(), &[output]);
        let left: Vec<_> = fs::read_dir(&home).unwrap().collect();
        assert!(left.is_empty(), "{command} left {left:?}");
    }
}

#[tokio::test]
async fn a_secret_that_was_generated_or_saved_earlier_keeps_its_links_working() {
    let site = Site::new();
    let film = site.film("Film.mkv", SHORT);
    for first in ["backend", "library sync", "an earlier release"] {
        let home = tempfile::tempdir().unwrap();
        let port = Port::reserve();
        let command = |name| {
            from_variables(name, &site, home.path())
                .env("REELGATE_SERVER_PORT", port.addr().port())
                .port(&port)
        };
        let file = home.path().join(SAVED_SECRET);
        match first {
            "backend" => assert!(command(first).start().terminate().success()),
            "library sync" => drop(command(first).run().success()),
            _ => {
                fs::create_dir_all(file.parent().unwrap()).unwrap();
                fs::write(&file, "0123456789abcdef".repeat(4)).unwrap();
            }
        }
        let secret = fs::read_to_string(&file).unwrap();
        let backend = command("backend").start();
        let settings = format!("Encipher: {secret}\nBackend: {{ url: '{}/stream' }}", backend.url());
        let link = launch("sign").settings(settings).arg("films/Film.mkv").run().success().stdout;
        Paused::on(link.trim()).await.plays_to_the_end(&film).await;
    }
}
