//! OpenList and TorBox answer as their documentation and their users say.

use std::time::Duration;

use reelgate_standin::harness::{Content, client, header, location};
use reelgate_standin::openlist::{OpenList, TOKEN, sign};
use reelgate_standin::torbox::{Download, Endpoint, Failure, KEY, Kind, TorBox};
use serde_json::{Value, json};

const PATH: &str = "/cloud/Films/A+B #1.mkv";

async fn fs_get(openlist: &OpenList, token: &str, path: &str) -> Value {
    let request = client().post(openlist.url() + "/api/fs/get").header("authorization", token);
    request
        .json(&json!({"path": path}))
        .send()
        .await
        .unwrap()
        .error_for_status()
        .unwrap()
        .json()
        .await
        .unwrap()
}

#[test]
fn openlist_signs_match_the_vectors() {
    assert_eq!(sign("test-token", PATH, 0), "gXFER7t9_DBEYJvAmQhdsLO7HnFyv_q7pq4Ojr4IgIU=:0");
    assert_eq!(
        sign("test-token", PATH, 1_900_000_000),
        "HSp3kGtU_pTbNDISxas7qlAI3j80UnInOyrlgwpJI9c=:1900000000"
    );
}

#[tokio::test]
async fn openlist_takes_literal_paths_and_reports_errors_with_200() {
    let (openlist, film) = (OpenList::start(), Content::seeded(1, 5000));
    openlist.put(PATH, film.clone());
    for proxied in [false, true] {
        openlist.configure(|options| options.proxied = proxied);
        let found = fs_get(&openlist, TOKEN, PATH).await;
        assert_eq!(found["data"]["modified"], "2025-06-15T23:06:41+08:00");
        let response = client().get(found["data"]["raw_url"].as_str().unwrap()).send().await.unwrap();
        film.assert_whole(&response.bytes().await.unwrap());
    }
    let encoded = "/cloud/Films/A%2BB%20%231.mkv";
    assert!(
        fs_get(&openlist, TOKEN, encoded).await["message"].as_str().unwrap().contains("object not found")
    );
    assert!(
        fs_get(&openlist, TOKEN, "/none/a").await["message"].as_str().unwrap().contains("storage not found")
    );
    assert_eq!(fs_get(&openlist, &format!("Bearer {TOKEN}"), PATH).await["code"], 401);
    assert_eq!(client().get(format!("{}/d{encoded}", openlist.url())).send().await.unwrap().status(), 401);
    let without_d = client().get(openlist.url() + encoded).send().await.unwrap();
    assert!(without_d.status() == 200 && header(&without_d, "content-type").starts_with("text/html"));
}

#[tokio::test]
async fn torbox_pages_fails_on_cue_and_limits_the_rate() {
    let torbox = TorBox::start();
    torbox.add_many(Kind::Usenet, 1001, 2);
    torbox.set_rate_limit(3, Duration::from_secs(600));
    torbox.queue(Endpoint::LaterPage, Failure::NullData);
    let page =
        |offset| client().get(format!("{}/usenet/mylist?offset={offset}", torbox.api_url())).bearer_auth(KEY);
    for (offset, wanted) in [(0, Some(1000)), (1000, None), (1000, Some(1))] {
        let answer: Value = page(offset).send().await.unwrap().json().await.unwrap();
        assert_eq!(answer["data"].as_array().map(Vec::len), wanted);
    }
    assert_eq!(page(0).send().await.unwrap().status(), 429);
    assert_eq!((torbox.calls(Endpoint::List), torbox.rate_limited_count()), (4, 1));
}

#[tokio::test]
async fn a_torbox_link_holds_the_key_and_dies_with_400() {
    let (torbox, film) = (TorBox::start(), Content::seeded(1, 5000));
    let id = torbox.add(Kind::Web, Download::new("a").file("a/a.nfo", "text").file("a/a.mkv", film.clone()));
    let ask = |name| {
        format!("{}/webdl/requestdl?token={KEY}&{name}={id}&file_id=1&redirect=true", torbox.api_url())
    };
    assert_eq!(client().get(ask("webdl_id")).send().await.unwrap().status(), 400);
    let link = location(&client().get(ask("web_id")).send().await.unwrap());
    assert!(link.ends_with(&format!("?token={KEY}")));
    film.assert_whole(&client().get(&link).send().await.unwrap().bytes().await.unwrap());
    torbox.cdn().expire_links();
    assert_eq!(client().get(&link).send().await.unwrap().status(), 400);
}
