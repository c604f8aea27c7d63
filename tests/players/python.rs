//! `jellyfin-apiclient-python`, the library under Jellyfin MPV Shim.

use std::fs;
use std::path::Path;
use std::process::Command;

use standin::harness::run;
use standin::media_server::Flavour;

use crate::Cinema;

#[test]
fn the_python_client_logs_in_negotiates_and_fetches_the_stream() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let python = root.join("target/venv/bin/python");
    assert!(python.exists(), "this needs the Python packages; install them with: scripts/install-tools");
    for flavour in [Flavour::Jellyfin108, Flavour::Jellyfin12] {
        let (cinema, folder) = (Cinema::open(flavour, "Film.mkv"), tempfile::tempdir().unwrap());
        let mut command = Command::new(&python);
        command.current_dir(&folder).env("no_proxy", "*").arg(root.join("tests/players/jellyfin_client.py"));
        command.args([&cinema.frontend.url(), &cinema.alice.name, &cinema.alice.password, &cinema.film.id]);
        let sources = run(&mut command).success().stdout;
        assert_eq!(
            sources.lines().filter(|url| url.starts_with(&cinema.backend.url())).count(),
            3,
            "{sources}"
        );
        for name in ["stream", "download", "tokenless"] {
            assert!(fs::read(folder.path().join(name)).unwrap() == fs::read(&cinema.file).unwrap(), "{name}");
        }
        cinema.assert_the_server_sent_no_media();
    }
}
