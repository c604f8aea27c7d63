//! What Emby's sessions tell about a token, and what they do not.

use reelgate_standin::harness::{client, header};
use reelgate_standin::media_server::{Flavour, MediaServer, Policy};
use reqwest::RequestBuilder;
use serde_json::Value;

const NEW_DEVICE: &str = r#"Emby Client="Script", Device="Other", DeviceId="new", Version="9""#;

fn get(server: &MediaServer, token: &str, path: &str) -> RequestBuilder {
    client().get(server.url() + path).header("x-emby-token", token)
}

async fn read(request: RequestBuilder) -> Value {
    request.send().await.unwrap().error_for_status().unwrap().json().await.unwrap()
}

async fn user_names(request: RequestBuilder) -> Vec<String> {
    let sessions = read(request).await;
    let name = |session: &Value| session["UserName"].as_str().unwrap_or("nobody").to_owned();
    sessions.as_array().unwrap().iter().map(name).collect()
}

#[tokio::test]
async fn a_new_device_is_filed_under_the_tokens_user_and_overwrites_a_keys_record() {
    let server = MediaServer::start(Flavour::Emby49);
    let [ann, bob] =
        ["ann", "bob"].map(|name| server.add_user_with(name, Policy { admin: true, ..Policy::default() }));
    for (token, name) in [(&*ann.token, "ann"), (&bob.token, "bob"), (server.api_key(), "nobody")] {
        let request =
            get(&server, token, "/Sessions?DeviceId=new").header("x-emby-authorization", NEW_DEVICE);
        assert_eq!(user_names(request).await, [name]);
    }
    assert_eq!(read(get(&server, &ann.token, "/Auth/Keys")).await["Items"][0]["DeviceName"], "Other");
}

#[tokio::test]
async fn a_user_reads_any_record_and_sees_a_shared_session() {
    let server = MediaServer::start(Flavour::Emby49);
    let [ann, bob] = ["ann", "bob"].map(|name| server.add_user(name));
    assert_eq!(read(get(&server, &ann.token, &format!("/Users/{}", bob.id))).await["Name"], "bob");
    assert_eq!(user_names(get(&server, &ann.token, "/Sessions")).await, ["ann"]);
    server.share_session(&bob, &ann);
    assert_eq!(user_names(get(&server, &ann.token, "/Sessions")).await, ["ann", "bob"]);
    server.overtake_callers();
    assert_eq!(user_names(get(&server, &ann.token, "/Sessions")).await, ["bob", "ann"]);
}

#[tokio::test]
async fn other_devices_and_times_outside_the_schedule_are_refused() {
    let server = MediaServer::start(Flavour::Emby49);
    let ann = server.add_user("ann");
    server.allow_only_this_device(&ann, 403);
    let sessions = || get(&server, &ann.token, "/Sessions");
    assert_eq!(user_names(sessions()).await, ["ann"]);
    assert_eq!(sessions().header("x-emby-authorization", NEW_DEVICE).send().await.unwrap().status(), 403);
    server.change_policy(&ann, |policy| policy.outside_schedule = true);
    let refused = sessions().send().await.unwrap();
    assert_eq!(refused.status(), 401);
    assert_eq!(header(&refused, "x-application-error-code"), "ParentalControl");
}
