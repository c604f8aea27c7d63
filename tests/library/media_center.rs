//! TorBox Media Center's variables, with no settings file.

use std::fs;

use standin::harness::{Launch, client};
use standin::torbox::{Download, KEY, Kind, TorBox};

use crate::rig::*;

const EPISODE: &str = "Harbour.Lights.S01/Disc 1/Harbour.Lights.S01E01E02.mkv";

fn account() -> TorBox {
    let torbox = two_films();
    torbox.add(Kind::Usenet, Download::new("Harbour.Lights.S01").file(EPISODE, content(EPISODE)));
    torbox
}

pub fn as_that_tool(command: &str, torbox: &TorBox) -> Launch {
    let launch = launch(command).env("TORBOX_API_KEY", KEY).env("MOUNT_PATH", "$DIR/torbox");
    launch.env("TORBOX_API_URL", torbox.api_url()).env("TORBOX_SEARCH_URL", torbox.url())
}

#[tokio::test]
async fn the_variables_alone_take_over_that_tools_files_in_place() {
    let torbox = account();
    let launch = as_that_tool("backend", &torbox);
    let old = launch.dir().join("torbox/movies/Harbour.Lights.S01/Harbour.Lights.S01E01E02.mkv.strm");
    fs::create_dir_all(old.parent().unwrap()).unwrap();
    fs::write(
        &old,
        format!("{}/usenet/requestdl?token={KEY}&usenet_id=1&file_id=0&redirect=true", torbox.api_url()),
    )
    .unwrap();
    let backend = launch.start();
    backend.wait_for_log("2 created, 1 updated");

    let root = backend.dir().join("torbox");
    assert!(
        root.join("movies/Quiet.Orchard.2019/Quiet.Orchard.2019.mkv.strm").exists()
            && root.join("series").is_dir()
    );
    let link = fs::read_to_string(old).unwrap();
    assert!(!link.contains(KEY));
    assert_is(client().get(link).send().await.unwrap(), &content(EPISODE)).await;
}

#[test]
fn raw_mode_keeps_each_downloads_folders() {
    let torbox = account();
    let sync = as_that_tool("library sync", &torbox).env("RAW_MODE", "true");
    sync.run().success();
    let expected =
        [EPISODE, "Quiet.Orchard.2019/Quiet.Orchard.2019.mkv", "Still.Meadow.2020/Still.Meadow.2020.mkv"];
    assert_eq!(names(sync.dir().join("torbox")), expected.map(|path| format!("{path}.strm")));
}

#[test]
fn metadata_gives_that_tools_names_and_a_film_with_no_match_is_still_there() {
    let torbox = account();
    add_film(&torbox, Kind::Web, "Timeless.1080p");
    torbox.add_title("Quiet Orchard", "movie", Some("1999"));
    torbox.add_title("Timeless", "movie", None);
    torbox.add_title("Harbour Lights", "series", Some("2021-2023"));
    let sync = as_that_tool("library sync", &torbox).env("ENABLE_METADATA", "True");
    sync.run().success();
    let expected = [
        "movies/Quiet Orchard (2019)/Quiet Orchard (2019).mkv.strm",
        "movies/Still.Meadow.2020/Still.Meadow.2020.mkv.strm",
        "movies/Timeless (None)/Timeless (None).mkv.strm",
        "series/Harbour Lights (2021)/Season 1/Harbour Lights S01E01-E02.mkv.strm",
    ];
    assert_eq!(names(sync.dir().join("torbox")), expected);
}
