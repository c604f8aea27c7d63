//! What all players share: an address, a sign-in, calls to the API, and an HTTP layer that fetches media.

use std::fmt;
use std::io::Read;
use std::net::{IpAddr, Ipv4Addr};

use bytes::Bytes;
use reqwest::{Client, Method, RequestBuilder, Response, Url};
use serde_json::{Value, json};
use standin::harness::location;
use standin::media_server::{Flavour, SERVED_TEXT, User, served_by_media_server};

use crate::shipped;
use crate::site::Title;

/// Redirects and playlists together.
const MAX_HOPS: usize = 10;
/// What ffmpeg keeps of a `Location`.
const FFMPEG_URL_BYTES: usize = 4096;

/// Who sent the bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sender {
    MediaServer,
    Backend,
    Provider,
}

#[derive(Clone)]
pub struct Media {
    pub bytes: Bytes,
    pub sender: Sender,
    pub url: Url,
}

impl Media {
    pub fn is_conversion(&self) -> bool {
        self.bytes.starts_with(SERVED_TEXT.as_bytes())
    }

    pub fn is_original_of(&self, title: &Title) -> bool {
        title.originals.iter().any(|original| original.bytes() == self.bytes)
    }
}

impl fmt::Debug for Media {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let what = if self.is_conversion() { "a conversion" } else { "a file" };
        write!(out, "{what} from the {:?}", self.sender)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    Status(u16),
    /// The player opened a path, which its own disk does not have.
    LocalFile,
    /// The answer left the player nothing to open.
    NoUrl,
    TooManyHops,
}

pub type Outcome = Result<Media, Failure>;

pub struct Device {
    pub origin: String,
    pub flavour: Flavour,
    pub address: Ipv4Addr,
    pub id: String,
    pub user_id: String,
    pub token: String,
    provider_url: String,
    client: Client,
}

impl Device {
    pub fn new(origin: String, provider_url: String, flavour: Flavour, address: Ipv4Addr) -> Self {
        let (id, client) = (format!("device-at-{address}"), client_at(address));
        Self {
            origin,
            flavour,
            address,
            id,
            user_id: String::new(),
            token: String::new(),
            provider_url,
            client,
        }
    }

    pub fn move_to(&mut self, address: Ipv4Addr) {
        self.address = address;
        self.client = client_at(address);
    }

    pub async fn signed_in(mut self, user: &User) -> Self {
        let login = json!({"Username": user.name, "Pw": user.password});
        let answer = self.post("/Users/AuthenticateByName", &login).await.expect("the sign-in failed");
        self.token = answer["AccessToken"].as_str().unwrap().to_owned();
        self.user_id.clone_from(&user.id);
        self.announce().await;
        self
    }

    /// What an app posts each time that it starts.
    pub async fn announce(&self) {
        let capabilities = json!({"PlayableMediaTypes": ["Audio", "Video"]});
        self.post("/Sessions/Capabilities/Full", &capabilities).await.expect("the capabilities were refused");
    }

    pub async fn sign_out(&self) {
        self.post("/Sessions/Logout", &json!({})).await.expect("the sign-out failed");
    }

    fn request(&self, method: Method, path_or_url: &str) -> RequestBuilder {
        let origin = if path_or_url.starts_with('/') { &self.origin } else { "" };
        self.client.request(method, format!("{origin}{path_or_url}"))
    }

    fn with_token(&self, request: RequestBuilder) -> RequestBuilder {
        let mut value =
            format!(r#"MediaBrowser Client="App", Device="Box", DeviceId="{}", Version="1""#, self.id);
        if !self.token.is_empty() {
            value += &format!(r#", Token="{}""#, self.token);
        }
        request.header(if self.flavour.is_emby() { "x-emby-authorization" } else { "authorization" }, value)
    }

    pub async fn get(&self, path: &str) -> Result<Value, Failure> {
        read_json(self.with_token(self.request(Method::GET, path))).await
    }

    pub async fn post(&self, path: &str, body: &Value) -> Result<Value, Failure> {
        read_json(self.with_token(self.request(Method::POST, path)).json(body)).await
    }

    /// One request, with no token in a header.
    pub async fn get_without_token(&self, path_or_url: &str) -> Response {
        send(self.request(Method::GET, path_or_url)).await
    }

    /// [`fetch_as`](Self::fetch_as) with the token in a header.
    pub async fn fetch(&self, path_or_url: &str) -> Outcome {
        self.fetch_as(path_or_url, true, false).await
    }

    /// Follows redirects and playlists down to the media. A header goes along to every host, as in mpv.
    pub async fn fetch_as(&self, path_or_url: &str, token_in_header: bool, is_ffmpeg: bool) -> Outcome {
        let mut next = path_or_url.to_owned();
        for _ in 0..MAX_HOPS {
            let request = self.request(Method::GET, &next).header("range", "bytes=0-");
            let response = send(if token_in_header { self.with_token(request) } else { request }).await;
            if response.status().is_redirection() {
                next = location(&response);
                next.truncate(if is_ffmpeg { FFMPEG_URL_BYTES } else { usize::MAX });
                continue;
            }
            if !response.status().is_success() {
                return Err(Failure::Status(response.status().as_u16()));
            }
            let (url, sender) = (response.url().clone(), self.sender_of(&response));
            let bytes = response.bytes().await.unwrap();
            if !bytes.starts_with(b"#EXTM3U") {
                return Ok(Media { bytes, sender, url });
            }
            let entry = str::from_utf8(&bytes).unwrap().lines().find(|line| !line.starts_with('#'));
            next = url.join(entry.ok_or(Failure::NoUrl)?).unwrap().into();
        }
        Err(Failure::TooManyHops)
    }

    fn sender_of(&self, response: &Response) -> Sender {
        let origin = response.url().origin().ascii_serialization();
        if origin == self.provider_url {
            Sender::Provider
        } else if origin == self.origin || served_by_media_server(response.headers()) {
            Sender::MediaServer
        } else {
            Sender::Backend
        }
    }
}

fn client_at(address: Ipv4Addr) -> Client {
    shipped::trusting().local_address(IpAddr::V4(address)).build().unwrap()
}

/// Tries once more, as players do: a kept connection may be closed just as it is used.
async fn send(request: RequestBuilder) -> Response {
    match request.try_clone().unwrap().send().await {
        Ok(response) => response,
        Err(_) => request.send().await.unwrap(),
    }
}

async fn read_json(request: RequestBuilder) -> Result<Value, Failure> {
    let response = send(request.header("accept-encoding", "gzip")).await;
    match response.status().as_u16() {
        200 if response.headers().contains_key("content-encoding") => {
            let body = response.bytes().await.unwrap();
            Ok(serde_json::from_slice(&gunzip(&body)).unwrap())
        }
        200 => Ok(response.json().await.unwrap()),
        204 => Ok(Value::Null),
        status => Err(Failure::Status(status)),
    }
}

fn gunzip(compressed: &[u8]) -> Vec<u8> {
    let mut plain = Vec::new();
    flate2::read::GzDecoder::new(compressed).read_to_end(&mut plain).unwrap();
    plain
}

#[track_caller]
pub fn assert_original(outcome: &Outcome, title: &Title, sender: Sender) {
    let media = outcome.as_ref().unwrap_or_else(|failure| panic!("it does not play: {failure:?}"));
    assert!(media.bytes == title.originals[0].bytes(), "got {media:?}, which is not the picked file");
    assert_eq!(media.sender, sender);
}

#[track_caller]
pub fn assert_refused(outcome: &Outcome, status: u16) {
    assert_eq!(outcome.as_ref().unwrap_err(), &Failure::Status(status));
}
