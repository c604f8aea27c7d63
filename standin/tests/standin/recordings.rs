//! The Emby stand-in against what real servers answered. `../recordings/emby/README.md` credits the sources.

use std::path::Path;

use reelgate_standin::harness::{client, header};
use reelgate_standin::media_server::{Flavour, Item, MediaServer, Policy, SERVED_HEADER, User};
use reqwest::Response;
use serde_json::{Value, json};

const PLAY_SESSION: &str = "9a9a9a9a9a9a9a9a9a9a9a9a9a9a9a9a";
/// Texts that are the server's own words, and not an invented id, name or path.
const LITERAL_FIELDS: [&str; 7] =
    ["Protocol", "Type", "MediaType", "Container", "Codec", "TranscodingSubProtocol", "TranscodingContainer"];

fn exchanges(file: &str) -> Vec<Value> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/recordings/emby").join(file);
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

fn text<'a>(exchange: &'a Value, key: &str) -> &'a str {
    exchange[key].as_str().unwrap_or_default()
}

/// A stand-in with the users and items of the recordings.
struct Recorded {
    server: MediaServer,
    viewer: User,
    admin: User,
    other: User,
    series_id: String,
}

impl Recorded {
    fn new(exchange: &Value) -> Self {
        let flavour = if exchange["version"] == "4.9.5.0" { Flavour::Emby49 } else { Flavour::Emby48 };
        let server = MediaServer::start(flavour);
        let admin =
            server.add_user_with("admin", Policy { admin: true, remote_control: true, ..Policy::default() });
        let other = server.add_user("other");
        server.add_user_with("second-admin", Policy { admin: true, ..Policy::default() });
        let viewer = server.add_user("viewer");
        for name in ["Films", "Music", "Shows"] {
            server.add_library(name, &["/media"]);
        }
        server.add(Item::movie("/media/Film.mp4").subtitle("/media/Film.srt").id(101));
        let wide = server.add(Item::movie("/media/Two - 720p.mp4").id(103));
        server.add_version(&wide, Item::movie("/media/Two - 480p.mp4").id(102));
        for (id, container) in (111..).zip(["mp3", "flac", "aac", "wav"]) {
            server.add(Item::audio(format!("/media/Song.{container}")).sample_rate(96_000).id(id));
        }
        let episodes = [(1, 1), (1, 2), (2, 1)].map(|(season, number)| {
            server.add(Item::episode("A Show", season, number, "/media/Episode.mkv"))
        });
        server.add(Item::strm("/media/Target.strm", "/media/Target.mp4").id(201));
        server.add(Item::strm("/media/Probed.strm", "/media/Probed.mkv").probed().id(202));
        Self { server, viewer, admin, other, series_id: episodes[0].series_id.clone().unwrap() }
    }

    /// The recorded request, with our ids. A list that the recording does not spell out is asked for by its ids.
    fn path(&self, exchange: &Value) -> String {
        let list =
            |ids| format!("/Users/{}/Items?Ids={ids}&Fields=Path,MediaSources,MediaStreams", self.viewer.id);
        match text(exchange, "name") {
            "film-in-list" => list("101"),
            "versions-in-list" => list("103"),
            "songs" => list("111,112,113,114"),
            _ => (text(exchange, "request").split_once(' ').unwrap().1)
                .replace(&"1".repeat(32), &self.viewer.id)
                .replace(&"2".repeat(32), &self.admin.id)
                .replace(&"4".repeat(32), &self.other.id)
                .replace("/Shows/120", &format!("/Shows/{}", self.series_id))
                .replace("TOKEN", &self.viewer.token),
        }
    }

    async fn send(&self, exchange: &Value, body: Option<Value>) -> Response {
        let method = text(exchange, "request").split_once(' ').unwrap().0.parse().unwrap();
        let mut request = client().request(method, self.server.url() + &self.path(exchange));
        if let Some(body) = &body {
            let device = r#"Emby Client="Player", Device="Tv", DeviceId="tv", Version="1.0""#;
            request = request.header("x-emby-authorization", device).json(body);
        }
        let token = match text(exchange, "caller") {
            "admin" => &self.admin.token,
            "key" => self.server.api_key(),
            "" if body.is_none() => "",
            _ => &self.viewer.token,
        };
        let response = request.header("x-emby-token", token).send().await.unwrap();
        assert_eq!(exchange["status"], response.status().as_u16(), "{}", exchange["name"]);
        assert_eq!(exchange["type"], header(&response, "content-type"), "{}", exchange["name"]);
        response
    }

    async fn compare(&self, exchange: &Value, body: Option<Value>) -> Value {
        let response = self.send(exchange, body).await;
        if exchange["body"].is_string() {
            return json!(response.text().await.unwrap());
        }
        let ours = response.json().await.unwrap();
        assert_shape(&exchange["body"], &ours, text(exchange, "name"));
        ours
    }
}

/// A URL's file name and the names of its parameters.
fn url_form(url: &Value) -> Vec<&str> {
    let (path, query) = url.as_str().unwrap().split_once('?').unwrap();
    let names = query.split('&').map(|pair| pair.split('=').next().unwrap());
    path.split('/').nth(1).into_iter().chain(path.rsplit('/').next()).chain(names).collect()
}

/// The recordings leave some fields and list entries out, so we may have more, except in a media source.
fn assert_shape(recorded: &Value, ours: &Value, at: &str) {
    let field = at.rsplit('.').next().unwrap();
    match (recorded, ours) {
        (Value::Object(recorded), Value::Object(ours)) => {
            let is_source = recorded.contains_key("SupportsDirectPlay");
            let keys: Vec<_> = ours.keys().filter(|key| is_source || recorded.contains_key(*key)).collect();
            assert_eq!(keys, Vec::from_iter(recorded.keys()), "{at}");
            for (key, value) in recorded {
                assert_shape(value, &ours[key], &format!("{at}.{key}"));
            }
        }
        (Value::Array(recorded), Value::Array(ours)) => {
            let may_have_more = field == "MediaStreams" && !recorded.is_empty();
            assert!(
                ours.len() == recorded.len() || may_have_more && ours.len() > recorded.len(),
                "{at}: {ours:?}"
            );
            for (index, (recorded, ours)) in recorded.iter().zip(ours).enumerate() {
                assert_shape(recorded, ours, &format!("{at}.{index}"));
            }
        }
        (Value::Number(_), Value::Number(_)) if field != "TotalRecordCount" => {}
        (Value::String(_), _) if field.ends_with("Url") => {
            assert_eq!(url_form(ours), url_form(recorded), "{at}")
        }
        (Value::String(_), Value::String(_)) if !LITERAL_FIELDS.contains(&field) => {}
        _ => assert_eq!(ours, recorded, "{at}"),
    }
}

#[tokio::test]
async fn answers_about_the_server_and_its_items_have_the_recorded_shapes() {
    for exchange in [exchanges("server.json"), exchanges("items.json")].concat() {
        let recorded = Recorded::new(&exchange);
        recorded.server.change_policy(&recorded.other, |policy| *policy = Policy::hiding("Films"));
        let ours = recorded.compare(&exchange, None).await;
        if [401, 500].map(Value::from).contains(&exchange["status"]) {
            assert_eq!(ours, exchange["body"]);
        }
    }
}

#[tokio::test]
async fn playback_info_has_the_recorded_shapes() {
    for exchange in exchanges("playback-info.json") {
        let mut body = json!({"DeviceProfile": {"DirectPlayProfiles": [{"Container": "mp4,mkv,mp3,flac"}]}});
        let mut switched_off: &[&str] = &[];
        match text(&exchange, "name") {
            "no-profile" => body = json!({}),
            "codec-does-not-fit" => {
                body["DeviceProfile"]["DirectPlayProfiles"][0]["VideoCodec"] = json!("vp9")
            }
            "direct-switched-off" | "song-direct-switched-off" => {
                switched_off = &["DirectPlay", "DirectStream"]
            }
            "direct-stream-only" => switched_off = &["DirectPlay", "Transcoding"],
            "all-switched-off" => switched_off = &["DirectPlay", "DirectStream", "Transcoding"],
            "strm-before-probing" => body["MaxStreamingBitrate"] = json!(200_000_000),
            _ => {}
        }
        body["IsPlayback"] = json!(true);
        for method in switched_off {
            body[format!("Enable{method}")] = json!(false);
        }
        Recorded::new(&exchange).compare(&exchange, Some(body)).await;
    }
}

#[tokio::test]
async fn each_media_url_gives_the_original_or_a_conversion_as_recorded() {
    let exchanges = exchanges("media.json");
    let recorded = Recorded::new(&exchanges[0]);
    for exchange in exchanges {
        let response = recorded.send(&exchange, None).await;
        let is_original = header(&response, SERVED_HEADER) == "original";
        assert_eq!(is_original, exchange["gives"] == "original", "{}", exchange["name"]);
        if let Some(playlist) = exchange["body"].as_str() {
            assert_eq!(response.text().await.unwrap(), playlist.replace("TOKEN", &recorded.viewer.token));
        }
    }
    for (path, status) in [
        (format!("stream?Static=true&PlaySessionId={PLAY_SESSION}"), 401),
        ("hls1/main/0.ts?PlaySessionId=guessed".to_owned(), 401),
    ] {
        let url = format!("{}/videos/101/{path}", recorded.server.url());
        assert_eq!(client().get(url).send().await.unwrap().status(), status, "{path}");
    }
}

#[tokio::test]
async fn sign_ins_and_users_have_the_recorded_shapes() {
    for exchange in
        exchanges("identity.json").iter().filter(|exchange| exchange["request"] != "GET /Sessions")
    {
        let name = text(exchange, "name").strip_prefix("sign-in-");
        let body = name.map(|name| json!({"Username": name, "Pw": format!("{name}-password")}));
        Recorded::new(exchange).compare(exchange, body).await;
    }
}

/// Each list is replayed on a server that has the entries of the administrator's recorded list.
#[tokio::test]
async fn each_caller_sees_the_recorded_sessions_with_its_own_first() {
    let exchanges = exchanges("identity.json");
    let all = exchanges.iter().find(|exchange| exchange["name"] == "seen-by-admin").unwrap();
    for exchange in exchanges.iter().filter(|exchange| exchange["request"] == "GET /Sessions") {
        let recorded = Recorded::new(exchange);
        let listed = exchange["body"].as_array().unwrap();
        let others = all["body"].as_array().unwrap().iter().skip(1).rev();
        for entry in others.filter(|entry| entry["UserName"].is_null() && listed.contains(entry)) {
            let device = format!("Emby Client={}, DeviceId={}", entry["Client"], entry["DeviceId"]);
            let request = client().get(recorded.server.url() + "/System/Info");
            let request = request.header("x-emby-token", recorded.server.api_key());
            request.header("x-emby-authorization", device).send().await.unwrap();
        }
        let ours: Vec<Value> = recorded.send(exchange, None).await.json().await.unwrap();
        assert_shape(&listed[0], &ours[0], text(exchange, "name"));
        assert_eq!(ours[0]["UserName"], listed[0]["UserName"]);
        let names = |list: &[Value]| -> std::collections::BTreeSet<_> {
            list.iter().map(|entry| entry["UserName"].to_string()).collect()
        };
        assert_eq!(names(&ours), names(listed), "{}", exchange["name"]);
    }
}
