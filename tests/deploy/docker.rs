//! The commands in the Docker files, run with the real binary. The image itself takes an engine to build.

use std::fs;
use std::process::Command;

use standin::harness::{Port, Process, run};
use standin::media_server::Flavour;

use crate::catalogue::Catalogue;
use crate::{BINARY, shipped};

/// The JSON list after `label`, on the first line that begins with `line_start`.
fn words_after(label: &str, file: &str, line_start: &str) -> Vec<String> {
    let text = shipped::text(&format!("docker/{file}"));
    let line = text.lines().find(|line| line.trim_start().starts_with(line_start)).unwrap();
    serde_json::from_str(line.split_once(label).unwrap().1).unwrap()
}

#[test]
fn each_command_serves_and_the_health_check_tells_when() {
    let catalogue = Catalogue::new(Flavour::Emby49);
    let (folder, absent) = (tempfile::tempdir().unwrap(), Port::reserve());
    let (frontend, backend) = (catalogue.frontend_settings(&absent.url()), catalogue.backend_settings());
    let both = format!("{frontend}StorageBasePath: {}\n", catalogue.folder().display());
    let reelgate = |words: &[String]| {
        let mut command = Command::new(BINARY);
        command.args(words.iter().map(|word| word.replace("/etc/reelgate", folder.path().to_str().unwrap())));
        command.env("XDG_CACHE_HOME", folder.path()).env("XDG_STATE_HOME", folder.path());
        command
    };
    let check = words_after("CMD", "Dockerfile", "HEALTHCHECK");
    assert_eq!(check[..1], words_after("ENTRYPOINT", "Dockerfile", "ENTRYPOINT"));
    let is_healthy = || run(&mut reelgate(&check[1..])).status.code() == Some(0);

    for (file, label, settings) in [
        ("Dockerfile", "CMD", &both),
        ("compose.yaml", "command:", &both),
        ("compose.frontend.yaml", "command:", &frontend),
        ("compose.backend.yaml", "command:", &backend),
    ] {
        let port = Port::reserve();
        let settings = format!("{settings}Server: {{ host: 127.0.0.1, port: {port} }}");
        fs::write(folder.path().join("config.yaml"), settings).unwrap();
        assert!(!is_healthy(), "{file}");
        let container = Process::spawn(&mut reelgate(&words_after(label, file, label)));
        container.wait_until("it is healthy", is_healthy);
        assert!(container.terminate().success(), "{file}");
    }
}
