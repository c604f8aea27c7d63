//! Whose token it is, on Emby, which has no route that tells.

use serde_json::Value;
use shared::link::{Keyring, Unverified};
use shared::time::UnixTime;
use standin::harness::{SECRET, client};
use standin::media_server::{Flavour, Item, Policy, User};

use crate::clock::MINUTE;
use crate::device::{Outcome, Sender, assert_original, assert_refused};
use crate::site::{Entrance, Site, Title};

const REFUSE_BOB: &str = "Frontend: { rules: [{ users: [bob], action: refuse }] }";

/// Other people are busy there, so the caller's session does not come first.
fn busy_site(more: &str) -> Site {
    let site = Site::with(Flavour::Emby49, more);
    site.server.overtake_callers();
    site.server.enable_compression();
    site
}

fn administrator() -> Policy {
    Policy { admin: true, remote_control: true, ..Policy::default() }
}

/// With a bare token, whose sign-in the frontend has not seen.
async fn play(site: &Site, token: &str, title: &Title) -> Outcome {
    let path = format!("{}&api_key={token}", title.added.stream_path());
    site.device(Entrance::Frontend).fetch_as(&path, false, false).await
}

/// Whether the link is made out to this user. Limits and revocations go by that.
async fn is_taken_for(site: &Site, token: &str, user: &User) -> bool {
    let film = site.film("Film.mkv");
    let outcome = play(site, token, &film).await;
    assert_original(&outcome, &film, Sender::Backend);
    let keys = Keyring::new(SECRET, []);
    let link =
        Unverified::find(outcome.unwrap().url.as_str()).unwrap().verify(&keys, UnixTime::now()).unwrap();
    link.claims.viewer == keys.viewer_id(&user.id)
}

async fn assert_told_apart(site: &Site, users: &[&User]) {
    for user in users {
        assert!(is_taken_for(site, &user.token, user).await, "{} is taken for somebody else", user.name);
    }
}

async fn read_with_key(site: &Site, path: &str) -> Value {
    let url = format!("{}{path}?api_key={}", site.server.url(), site.server.api_key());
    client().get(url).send().await.unwrap().json().await.unwrap()
}

#[tokio::test]
async fn two_administrators_are_told_apart() {
    let site = busy_site("");
    let [ann, bob] = ["ann", "bob"].map(|name| site.server.add_user_with(name, administrator()));
    assert_told_apart(&site, &[&ann, &bob, &site.alice]).await;
}

#[tokio::test]
async fn a_rule_for_one_administrator_holds_for_that_one_alone() {
    let site = busy_site(REFUSE_BOB);
    let [ann, bob] = ["ann", "bob"].map(|name| site.server.add_user_with(name, administrator()));
    let film = site.film("Film.mkv");
    assert_refused(&play(&site, &bob.token, &film).await, 403);
    assert_original(&play(&site, &ann.token, &film).await, &film, Sender::Backend);
}

#[tokio::test]
async fn users_who_share_a_session_or_control_others_keep_their_own_rights() {
    for shares_session in [true, false] {
        let site = busy_site("");
        let policy = Policy { remote_control: !shares_session, ..Policy::default() };
        let parent = site.server.add_user_with("parent", policy.clone());
        let child =
            site.server.add_user_with("child", Policy { hidden_libraries: vec!["Adults".into()], ..policy });
        if shares_session {
            site.server.share_session(&parent, &child);
            site.server.share_session(&child, &parent);
        }
        let film = site.file("Adults.mkv", |path| Item::movie(path).library("Adults"));
        assert_refused(&play(&site, &child.token, &film).await, 404);
        assert_original(&play(&site, &parent.token, &film).await, &film, Sender::Backend);
        assert_told_apart(&site, &[&parent, &child]).await;
    }
}

#[tokio::test]
async fn a_token_stays_its_users_when_another_signs_in_on_the_same_device() {
    let site = busy_site("");
    let bob = site.server.add_user_with("bob", administrator());
    let tv = site.sign_in(Entrance::MediaServer, &bob).await;
    let bob = User { token: tv.token.clone(), ..bob };
    let alice = User { token: tv.signed_in(&site.alice).await.token, ..site.alice.clone() };
    assert_told_apart(&site, &[&bob, &alice]).await;
}

#[tokio::test]
async fn an_api_key_is_not_taken_for_the_only_user_and_keeps_its_record() {
    let site = busy_site("");
    let before = read_with_key(&site, "/Auth/Keys").await;
    assert!(!is_taken_for(&site, site.server.api_key(), &site.alice).await);
    assert_eq!(read_with_key(&site, "/Auth/Keys").await, before);
}

#[tokio::test]
async fn a_user_who_may_use_only_one_device_plays_and_gains_no_rights() {
    for refusal_status in [401, 403] {
        let site = busy_site("");
        let bob =
            site.server.add_user_with("bob", Policy { remote_control: true, ..Policy::hiding("Adults") });
        site.server.allow_only_this_device(&bob, refusal_status);
        let film = site.film("Film.mkv");
        assert_original(&play(&site, &bob.token, &film).await, &film, Sender::Backend);
        let hidden = site.file("Adults.mkv", |path| Item::movie(path).library("Adults"));
        assert_refused(&play(&site, &bob.token, &hidden).await, 404);
    }
}

#[tokio::test]
async fn a_sign_in_that_passes_by_tells_the_user_with_no_new_session() {
    let site = busy_site("");
    let [ann, bob] = ["ann", "bob"].map(|name| site.server.add_user_with(name, administrator()));
    let ann = User { token: site.sign_in(Entrance::Frontend, &ann).await.token, ..ann };
    let client_query =
        "X-Emby-Client=Web&X-Emby-Device-Name=Browser&X-Emby-Device-Id=b1&X-Emby-Client-Version=4";
    let form = client()
        .post(format!("{}/emby/Users/authenticatebyname?{client_query}", site.frontend.url()))
        .header("content-type", "application/x-www-form-urlencoded; charset=UTF-8")
        .body(format!("Username=bob&Pw={}", bob.password));
    let answer: Value = form.send().await.unwrap().json().await.unwrap();
    let bob = User { token: answer["AccessToken"].as_str().unwrap().to_owned(), ..bob };

    let count = async || read_with_key(&site, "/Sessions").await.as_array().unwrap().len();
    let before = count().await;
    assert_told_apart(&site, &[&ann, &bob]).await;
    assert_eq!(count().await, before);
}

#[tokio::test]
async fn a_token_costs_at_most_one_entry_in_the_dashboard() {
    let site = busy_site("");
    let [ann, _] = ["ann", "bob"].map(|name| site.server.add_user_with(name, administrator()));
    let count = async || read_with_key(&site, "/Sessions").await.as_array().unwrap().len();
    let (film, before) = (site.film("Film.mkv"), count().await);
    for _ in 0..2 {
        assert_original(&play(&site, &ann.token, &film).await, &film, Sender::Backend);
        site.wait(MINUTE).await;
        site.frontend.restart();
    }
    assert!(count().await <= before + 1);
}

#[tokio::test]
async fn one_start_beside_300_sessions_takes_under_ten_calls() {
    let site = busy_site("");
    for number in 0..300 {
        site.server.add_user(&format!("user-{number}"));
    }
    let controller = Policy { remote_control: true, ..Policy::default() };
    for user in
        [site.server.add_user_with("ann", administrator()), site.server.add_user_with("bob", controller)]
    {
        site.server.clear_requests();
        let is_known = is_taken_for(&site, &user.token, &user).await;
        assert!(site.server.request_count() < 10, "{} calls", site.server.request_count());
        assert!(is_known, "{} is taken for somebody else", user.name);
    }
}

/// Emby says 401 with `X-Application-Error-Code: ParentalControl`, and a bare 401 would sign the app out.
#[tokio::test]
async fn a_user_outside_their_schedule_is_not_told_that_their_token_is_bad() {
    let site = busy_site("");
    let bob = site.server.add_user_with("bob", Policy { outside_schedule: true, ..Policy::default() });
    assert_refused(&play(&site, &bob.token, &site.film("Film.mkv")).await, 403);
}
