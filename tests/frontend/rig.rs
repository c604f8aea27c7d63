//! A frontend in front of a stand-in with one user, and ways to read its answers.

use std::net::SocketAddr;

use reqwest::{RequestBuilder, Response};
use serde_json::{Value, json};
use shared::link::{Keyring, Link, Target, Unverified};
use shared::time::UnixTime;
use standin::harness::{Launch, Port, Reelgate, SECRET, Signal, client, location};
use standin::media_server::{Added, Flavour, Item, MediaServer, Quirks, SERVED_HEADER, User, authorization};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

pub const BINARY: &str = env!("CARGO_BIN_EXE_reelgate");

pub struct Rig {
    pub server: MediaServer,
    pub alice: User,
    /// `/media/Film.mkv`.
    pub film: Added,
    pub frontend: Reelgate,
    /// Where links lead. Nothing listens there unless a test starts a backend.
    pub backend_port: Port,
}

impl Rig {
    pub fn start(flavour: Flavour) -> Self {
        Self::with(flavour, "")
    }

    /// `more` is added to the settings, and may replace `Backend` or `Emby`. In it, `$SERVER` and `$BACKEND`
    /// stand for their URLs.
    pub fn with(flavour: Flavour, more: &str) -> Self {
        Self::before(MediaServer::start(flavour), more)
    }

    pub fn before(server: MediaServer, more: &str) -> Self {
        let backend_port = Port::reserve();
        let frontend = Reelgate::start(BINARY, "frontend", settings(&server, &backend_port, more));
        let (alice, film) = (server.add_user("alice"), server.add(Item::movie("/media/Film.mkv")));
        Self { server, alice, film, frontend, backend_port }
    }

    /// One for each flavour, and one more for each Emby with every unconfirmed behaviour the other way.
    pub fn each(more: &str) -> impl Iterator<Item = Self> {
        let usual = Flavour::ALL.map(|flavour| (flavour, Quirks::default()));
        usual.into_iter().chain(Flavour::EMBY.map(|flavour| (flavour, Quirks::opposite()))).map(
            |(flavour, quirks)| {
                println!("{flavour:?}, {quirks:?}");
                let rig = Self::with(flavour, more);
                rig.server.set_quirks(quirks);
                rig
            },
        )
    }

    pub fn another_frontend(&self, more: &str) -> Reelgate {
        Reelgate::start(BINARY, "frontend", settings(&self.server, &self.backend_port, more))
    }

    /// A real backend where links lead. Its root is its `dir()`.
    pub fn start_backend(&self) -> Reelgate {
        backend_at(&self.backend_port)
    }

    pub fn reload(&self, more: &str) {
        let reloads = || self.frontend.log().matches("reloaded the settings").count();
        let before = reloads();
        self.frontend.write_settings(settings(&self.server, &self.backend_port, more));
        self.frontend.signal(Signal::HUP);
        self.frontend.wait_until("it has reloaded", || reloads() > before);
    }

    pub fn request(&self, path: &str) -> RequestBuilder {
        client().get(self.frontend.url() + path)
    }

    pub async fn get(&self, path: &str) -> Response {
        send(self.request(path)).await
    }

    pub async fn get_as(&self, user: &User, path: &str) -> Response {
        send(self.request(path).header("authorization", authorization(&user.token))).await
    }

    /// Alice's request for an item, to add headers to.
    pub fn playing(&self, item: &Added) -> RequestBuilder {
        self.request(&self.server.stream_path(item, &self.alice))
    }

    pub async fn play(&self, item: &Added) -> Response {
        send(self.playing(item)).await
    }

    /// A PlaybackInfo request from a device that plays only MP4.
    pub fn negotiating(&self, user: &User, item: &Added) -> RequestBuilder {
        client()
            .post(format!("{}/Items/{}/PlaybackInfo?UserId={}", self.frontend.url(), item.id, user.id))
            .header("authorization", authorization(&user.token))
            .json(&json!({"DeviceProfile": {"DirectPlayProfiles": [{"Container": "mp4"}]}}))
    }
}

fn settings(server: &MediaServer, backend: &Port, more: &str) -> String {
    let unless_given = |key, line| if more.contains(key) { "" } else { line };
    let emby = unless_given("Emby:", "Emby: { url: '$SERVER' }\n");
    let node = unless_given("Backend", "Backend: { url: '$BACKEND', storageBasePath: /media }\n");
    format!("Encipher: {SECRET}\n{emby}{node}{more}\n")
        .replace("$SERVER", &server.url())
        .replace("$BACKEND", &(backend.url() + "/stream"))
}

pub fn backend_at(port: &Port) -> Reelgate {
    Launch::new(BINARY, "backend")
        .settings(format!("Encipher: {SECRET}\nStorageBasePath: $DIR\n"))
        .port(port)
        .start()
}

pub fn keys() -> Keyring {
    Keyring::new(SECRET, [])
}

pub async fn send(request: RequestBuilder) -> Response {
    request.send().await.unwrap()
}

pub async fn json_of(request: RequestBuilder) -> Value {
    send(request).await.error_for_status().unwrap().json().await.unwrap()
}

/// Follows a redirect, as a player does.
pub async fn follow(response: &Response) -> Response {
    send(client().get(location(response))).await
}

/// The verified link that a response redirects to.
#[track_caller]
pub fn link(response: &Response) -> Link {
    assert_eq!(response.status(), 302, "{}", response.url());
    Unverified::find(&location(response)).expect("a link").verify(&keys(), UnixTime::now()).unwrap()
}

/// The path or URL that a response's link plays.
#[track_caller]
pub fn target(response: &Response) -> String {
    match link(response).target {
        Target::Path(path) => path.to_string(),
        Target::Remote(remote) => remote.to_line(),
    }
}

/// What the media server says that it served.
#[track_caller]
pub fn served(response: &Response) -> &str {
    standin::harness::header(response, SERVED_HEADER)
}

/// The status of an answer that must be the frontend's own.
#[track_caller]
pub fn refusal(response: &Response) -> u16 {
    assert!(!response.headers().contains_key(SERVED_HEADER), "{} reached the media server", response.url());
    response.status().as_u16()
}

/// Sends a request line that an HTTP client would tidy up, and gives the whole answer.
pub async fn send_raw(to: SocketAddr, line: &str) -> String {
    let mut stream = TcpStream::connect(to).await.unwrap();
    let request = format!("{line} HTTP/1.1\r\nHost: {to}\r\nConnection: close\r\n\r\n");
    stream.write_all(request.as_bytes()).await.unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).await.unwrap();
    answer
}
