//! OpenList as a source.

use std::fs;

use standin::harness::client;
use standin::openlist::{OpenList, PASSWORD, TOKEN, USERNAME};

use crate::rig::*;

const FILM: &str = "/cloud/Films/A+B #1.mkv";

fn with_film() -> OpenList {
    let openlist = OpenList::start();
    openlist.put(FILM, content(FILM));
    openlist
}

fn source(openlist: &OpenList, more: &str) -> String {
    format!("{{ name: list, type: openlist, url: {:?}, {more} }}", openlist.url())
}

fn as_admin(openlist: &OpenList) -> String {
    source(openlist, &format!("token: {TOKEN}"))
}

#[tokio::test]
async fn a_file_plays_from_a_provider_through_the_proxy_and_with_a_fixed_agent() {
    for (proxied, fixed_agent) in [(false, None), (true, None), (false, Some("pan.example"))] {
        let openlist = with_film();
        openlist.configure(|options| {
            (options.proxied, options.fixed_agent) = (proxied, fixed_agent.map(Into::into))
        });
        let backend = backend(&source(&openlist, &format!("token: {TOKEN}, path: /cloud/")), STRM);
        assert_is(follow(&backend, "list/Films/A+B #1.mkv").await, &content(FILM)).await;
        assert!(!openlist.cdn().requests().iter().any(|request| request.mentions(TOKEN)));
    }
}

#[tokio::test]
async fn a_link_bound_to_an_agent_plays_on_two_different_players() {
    let openlist = with_film();
    openlist.configure(|options| (options.links.bound_to_agent, options.guest) = (true, true));
    let more = "Cache: { enabled: false }\nUpstreams: { userAgent: Ours/1 }\n";
    let backend = start("backend", settings(&source(&openlist, ""), "") + more);
    let link = backend.run("sign", [format!("list{FILM}")]).success().stdout;
    for player in ["PlayerA/1", "PlayerB/1"] {
        assert_is(
            client().get(link.trim()).header("user-agent", player).send().await.unwrap(),
            &content(FILM),
        )
        .await;
    }
    assert_eq!(openlist.cdn().links_issued(), 1);
}

#[tokio::test]
async fn a_path_in_a_strm_is_taken_literally_and_then_decoded_once() {
    let (openlist, folder) = (OpenList::start(), tempfile::tempdir().unwrap());
    let cases = [
        ("%E6%B5%B7%20%282020%29/e1.mkv", "海 (2020)/e1.mkv"),
        ("100% Wool.mkv", "100% Wool.mkv"),
        ("a%20b.mkv", "a%20b.mkv"),
        ("a b.mkv", "a b.mkv"),
    ];
    cases.iter().for_each(|(_, real)| openlist.put(&format!("/cloud/{real}"), content(real)));
    let cloud =
        source(&openlist, &format!("token: {TOKEN}, path: /cloud")).replace("name: list", "name: cloud");
    let backend = backend(&format!("{cloud}, {}", disk_source(folder.path(), "")), "");
    for (index, (written, real)) in cases.into_iter().enumerate() {
        fs::write(folder.path().join(format!("{index}.strm")), format!("/cloud/{written}")).unwrap();
        assert_is(play(&backend, &format!("disk/{index}.strm")).await, &content(real)).await;
        assert_is(play(&backend, &format!("cloud/{written}")).await, &content(real)).await;
    }
}

#[tokio::test]
async fn a_login_that_runs_out_is_renewed() {
    let openlist = with_film();
    openlist.put("/cloud/b.mkv", content("b"));
    openlist.configure(|options| options.folder_passwords.extend([("/cloud".into(), "open".into())]));
    let backend = backend(
        &source(&openlist, &format!("username: {USERNAME}, password: {PASSWORD}, folderPassword: open")),
        "",
    );
    assert_is(play(&backend, &format!("list{FILM}")).await, &content(FILM)).await;
    openlist.expire_logins();
    assert_is(play(&backend, "list/cloud/b.mkv").await, &content("b")).await;
    assert_eq!(openlist.requests_to("/auth/login").len(), 2);
}

#[tokio::test]
async fn a_wrong_password_is_tried_once_so_that_no_lockout_follows() {
    let openlist = with_film();
    let backend = backend(&source(&openlist, &format!("username: {USERNAME}, password: wrong")), "");
    for name in ["a", "b", "c"] {
        let said = text_of(play(&backend, &format!("list/cloud/{name}.mkv")).await, 502).await;
        assert!(said.contains("username or password"), "{said}");
    }
    assert_eq!(openlist.requests_to("/auth/login").len(), 1);
}

#[tokio::test]
async fn only_a_missing_file_is_a_404_and_a_wrong_url_is_named() {
    let openlist = with_film();
    let astray = as_admin(&openlist)
        .replace(&openlist.url(), &(openlist.url() + "/wrong"))
        .replace(" list", " astray");
    let backend = backend(&format!("{}, {astray}", as_admin(&openlist)), "");
    text_of(play(&backend, "list/cloud/none.mkv").await, 404).await;
    text_of(play(&backend, "list/cloud/Films").await, 404).await;
    assert!(text_of(play(&backend, "list/gone/a.mkv").await, 502).await.contains("no working storage"));
    assert!(
        text_of(play(&backend, &format!("astray{FILM}")).await, 502).await.contains("check the source's url")
    );
}

#[tokio::test]
async fn two_accounts_on_one_server_share_neither_listing_nor_bytes() {
    let openlist = OpenList::start();
    for path in ["/cloud/a.mkv", "/public/cloud/a.mkv"] {
        openlist.put(path, content(path));
    }
    openlist.configure(|options| (options.guest, options.base_path) = (true, "/public".into()));
    let guest = source(&openlist, "").replace("name: list", "name: guest");
    let backend = backend(&format!("{}, {guest}", as_admin(&openlist)), STRM);
    backend.run("library sync", NO_ARGS).success();
    let expected = ["guest/cloud/a.mkv.strm", "list/cloud/a.mkv.strm", "list/public/cloud/a.mkv.strm"];
    assert_eq!(names(backend.dir().join("strm")), expected);
    assert_is(follow(&backend, "list/cloud/a.mkv").await, &content("/cloud/a.mkv")).await;
    assert_is(follow(&backend, "guest/cloud/a.mkv").await, &content("/public/cloud/a.mkv")).await;
}

#[test]
fn a_folder_that_fails_keeps_its_files_while_the_others_follow_the_server() {
    let openlist = with_film();
    for name in ["/cloud/Shows/old.mkv", "/cloud/Shows/kept.mkv"] {
        openlist.put(name, content(name));
    }
    let sync = syncer(&as_admin(&openlist));
    assert!(sync.run().success().stdout.contains("3 created"));

    openlist.remove("/cloud/Shows/old.mkv");
    openlist.intercept(|request| {
        let failure = r#"{"code":500,"message":"get https://pan.example/?key=HIDDEN: timeout","data":null}"#;
        (request.json()["path"] == "/cloud/Films").then(|| http::Response::new(failure.into()))
    });
    let said = sync.run().failure().output();
    assert!(said.contains(r#"folder "cloud/Films""#) && !said.contains("HIDDEN"), "{said}");
    assert_eq!(names(sync.dir().join("strm/list/cloud")), ["Films/A+B #1.mkv.strm", "Shows/kept.mkv.strm"]);
}

#[test]
fn a_folder_of_several_pages_is_listed_whole() {
    let openlist = OpenList::start();
    (0..5003).for_each(|number| openlist.put(&format!("/cloud/{number}.mkv"), content("")));
    assert!(run_with(&syncer(&as_admin(&openlist)), "--dry-run").success().stdout.contains("5003 created"));
}
