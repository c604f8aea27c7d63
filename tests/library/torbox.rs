//! TorBox as a source: what is listed, under which paths, and how links are had.

use std::fs;

use serde_json::Value;
use standin::harness::{client, eventually, header};
use standin::torbox::{Download, Endpoint, Failure, KEY, Kind, TorBox};

use crate::rig::*;

#[tokio::test]
async fn all_three_kinds_are_listed_with_no_link_asked_for_and_each_plays() {
    let torbox = TorBox::start();
    let episode = "Harbour.Lights.S02E03.avi";
    add_film(&torbox, Kind::Torrent, "Quiet.Orchard.2019");
    torbox.add(Kind::Usenet, Download::new("x").file(episode, content(episode)).field("cached", Value::Null));
    add_film(&torbox, Kind::Web, "Still.Meadow.2020");
    torbox.add(Kind::Torrent, Download::new("Later.2021").file("Later.2021.mkv", content("")).unfinished());
    torbox.add(Kind::Torrent, Download::new("Bare.2021").field("files", Value::Null));
    let backend = backend(&torbox_source(&torbox, ""), STRM);
    backend.run("library sync", NO_ARGS).success();

    let series = format!("torbox/series/Harbour Lights/Season 2/{episode}");
    assert_eq!(
        names(backend.dir().join("strm")),
        [ORCHARD, MEADOW, &series].map(|path| format!("{path}.strm"))
    );
    assert_eq!(torbox.calls(Endpoint::Link), 0);
    for (path, release) in
        [(ORCHARD, "Quiet.Orchard.2019"), (MEADOW, "Still.Meadow.2020"), (&series, episode)]
    {
        assert_is(follow(&backend, path).await, &content(release)).await;
    }
}

#[test]
fn every_page_is_listed() {
    for count in [1000, 2001] {
        let torbox = TorBox::start();
        torbox.add_many(Kind::Usenet, count, 1);
        let sync = syncer(&torbox_source(&torbox, "layout: raw"));
        sync.run().success();
        assert_eq!(names(sync.dir().join("strm")).len(), count);
    }
}

#[tokio::test]
async fn a_link_is_reused_and_renewed_when_it_dies() {
    let torbox = two_films();
    let uncached = settings(&torbox_source(&torbox, ""), STRM) + "Cache: { enabled: false }\n";
    let backend = launch("backend").settings(uncached).start();
    for (expires, links) in [(false, 1), (false, 1), (true, 2)] {
        if expires {
            torbox.cdn().expire_links();
        }
        // A film that has just played may still be in memory.
        let before = torbox.cdn().requests().len();
        eventually("the film is fetched", async || {
            assert_is(follow(&backend, ORCHARD).await, &content("Quiet.Orchard.2019")).await;
            torbox.cdn().requests().len() > before
        })
        .await;
        assert_eq!(torbox.calls(Endpoint::Link), links);
    }
    assert!(torbox.cdn().requests().iter().all(|request| request.header("authorization").is_none()));
}

#[tokio::test]
async fn files_of_one_name_keep_their_own_paths_as_others_come_and_go() {
    let torbox = TorBox::start();
    let add =
        |kind, bytes| torbox.add(kind, Download::new("Film.2019").file("Film.2019.mkv", content(bytes)));
    add(Kind::Web, "first");
    let backend = backend(&torbox_source(&torbox, ""), STRM);
    let sync = || backend.run("library sync", NO_ARGS).success();
    sync();
    add(Kind::Torrent, "second");
    sync();
    let [plain, marked] =
        ["", " [torrent-1-0]"].map(|mark| format!("torbox/movies/Film (2019)/Film.2019{mark}.mkv"));
    assert_is(follow(&backend, &plain).await, &content("first")).await;

    torbox.remove(Kind::Web, 1);
    sync();
    assert_eq!(names(backend.dir().join("strm")), [format!("{marked}.strm")]);
    assert_is(follow(&backend, &marked).await, &content("second")).await;
}

#[tokio::test]
async fn two_accounts_whose_downloads_have_the_same_numbers_share_no_bytes() {
    let torbox = two_films();
    let other = torbox_source(&torbox, "").replace("name: torbox", "name: other");
    let backend = backend(&format!("{}, {other}", torbox_source(&torbox, "")), STRM);
    assert_is(follow(&backend, ORCHARD).await, &content("Quiet.Orchard.2019")).await;

    torbox.cdn().put(&TorBox::cdn_path(Kind::Torrent, 1, 0), content("the other account's"));
    assert_is(follow(&backend, &ORCHARD.replace("torbox", "other")).await, &content("the other account's"))
        .await;
}

#[test]
fn no_name_leaves_the_tree() {
    let (torbox, long) = (TorBox::start(), "長".repeat(200) + ".mkv");
    let odd = ["../../../up.mkv", "/rooted/a.mkv", r"..\..\back.mkv", "nul\0/line\n.mkv", &long];
    let download =
        odd.iter().fold(Download::new("../.."), |download, name| download.file(name, content(name)));
    torbox.add(Kind::Torrent, download.file_field("short_name", format!("../../{long}")));
    for layout in ["sorted", "flat", "raw"] {
        let sync = syncer(&torbox_source(&torbox, &format!("layout: {layout}")));
        sync.run().success();
        let written: Vec<_> = names(sync.dir()).into_iter().filter(|name| name.ends_with(".strm")).collect();
        assert_eq!(written.len(), odd.len(), "{layout}: {written:?}");
        assert!(written.iter().all(|name| name.starts_with("strm/torbox/")), "{layout}: {written:?}");
    }
}

#[test]
fn the_metadata_search_gives_titles_and_a_failed_one_fixes_no_path() {
    let torbox = TorBox::start();
    torbox.add_title("Harbour: Lights", "anime", Some("2021-2023"));
    let episodes = ["harbour.lights.S01E01.mkv", "harbour.lights.S01E02.mkv"];
    torbox.add(
        Kind::Torrent,
        episodes.iter().fold(Download::new("hl"), |pack, name| pack.file(name, content(name))),
    );
    let sync = syncer(&torbox_source(&torbox, "metadata: true"));
    torbox.queue(Endpoint::Search, Failure::Error(400, "INVALID_OPTION"));
    assert!(sync.run().failure().stderr.contains("the metadata search"));

    sync.run().success();
    sync.run().success();
    let expected = episodes.map(|name| format!("torbox/series/Harbour Lights/Season 1/{name}.strm"));
    assert_eq!(names(sync.dir().join("strm")), expected);
    assert_eq!(torbox.calls(Endpoint::Search), 2, "one failure, then one search for the title");
}

#[test]
fn a_name_that_the_search_always_refuses_holds_up_no_other_download() {
    let torbox = TorBox::start();
    for release in ["Quiet.Orchard.2019", "Refused.2001", "Still.Meadow.2020"] {
        add_film(&torbox, Kind::Torrent, release);
    }
    torbox.intercept(|request| {
        let refusal = http::Response::builder().status(400).body(Default::default());
        request.path.contains("Refused").then(|| refusal.unwrap())
    });
    let sync = syncer(&torbox_source(&torbox, "metadata: true"));
    assert!(sync.run().failure().stderr.contains("the metadata search: TorBox answered 400"));
    assert_eq!(names(sync.dir().join("strm")), [ORCHARD, MEADOW].map(|path| format!("{path}.strm")));
}

#[test]
fn a_plan_that_has_run_out_is_named_as_the_cause() {
    let torbox = two_films();
    let sync = syncer(&torbox_source(&torbox, ""));
    sync.run().success();
    torbox.set_failure(Endpoint::List, Failure::Error(403, "PLAN_RESTRICTED_FEATURE"));
    assert!(sync.run().failure().stderr.contains("the TorBox plan covers no listing"));
    assert_eq!(names(sync.dir().join("strm")).len(), 2);
}

#[test]
fn a_kind_beyond_the_plan_is_skipped_and_a_passing_failure_is_retried() {
    let torbox = two_films();
    torbox.set_failure(Endpoint::ListOf(Kind::Usenet), Failure::Error(403, "PLAN_RESTRICTED_FEATURE"));
    torbox.queue(Endpoint::ListOf(Kind::Torrent), Failure::Html(502));
    torbox.queue(Endpoint::ListOf(Kind::Torrent), Failure::RateLimited(Some(1)));
    assert!(syncer(&torbox_source(&torbox, "")).run().success().stdout.contains("2 created"));
}

#[test]
fn a_refused_key_is_named_as_the_cause_by_sync_and_check() {
    let torbox = two_films();
    let backend = backend(&torbox_source(&torbox, ""), STRM);
    backend.run("library sync", NO_ARGS).success();
    torbox.set_key("ROTATED");
    for command in ["library sync", "check"] {
        let said = backend.run(command, NO_ARGS).failure().output();
        assert!(said.contains("TorBox refused the API key") && !said.contains(KEY), "{said}");
    }
    assert_eq!(names(backend.dir().join("strm")).len(), 2);
}

#[tokio::test]
async fn a_redirect_from_the_api_plays_and_the_key_shows_nowhere() {
    let torbox = two_films();
    let permalink = format!("{}/torrents/requestdl?token={KEY}&torrent_id=1&redirect=true", torbox.api_url());
    let cdn_link = header(&client().get(permalink).send().await.unwrap(), "location").to_owned();
    assert!(cdn_link.contains(KEY));
    torbox.intercept(move |request| {
        let redirect = http::Response::builder().status(307).header("location", &cdn_link);
        (request.param("torrent_id")? == "1").then(|| redirect.body(Default::default()).unwrap())
    });
    let more = "LogLevel: DEBUG\nUpstreams: { waitTimeout: 3 }\n";
    let backend = launch("backend").settings(settings(&torbox_source(&torbox, ""), STRM) + more).start();
    assert_is(follow(&backend, ORCHARD).await, &content("Quiet.Orchard.2019")).await;

    torbox.cdn().stop();
    let failed = follow(&backend, MEADOW).await;
    assert!(failed.status().is_server_error());
    let mut seen = format!("{:?}", failed.headers()) + &failed.text().await.unwrap();
    torbox.stop();
    seen += &backend.run("library sync", NO_ARGS).failure().output();
    backend.terminate();
    for name in names(backend.dir()).iter().filter(|name| *name != "config.yaml") {
        seen += &String::from_utf8_lossy(&fs::read(backend.dir().join(name)).unwrap());
    }
    assert!(!(seen + &backend.log()).contains(KEY));
}
