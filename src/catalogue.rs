//! The few questions that `init` and `check` put to the media server.

use std::fmt;
use std::time::Duration;

use http::StatusCode;
use http::header::{ACCEPT, AUTHORIZATION};
use reqwest::{RequestBuilder, Response};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use shared::settings::Secret;
use shared::{client, text};

const TIMEOUT: Duration = Duration::from_secs(20);
const PLAYABLE_TYPES: &str = "Movie,Episode,Video,MusicVideo,Audio";

/// Continues a sentence that begins with the server's address.
pub enum Fault {
    Silent(String),
    Status(StatusCode),
    Foreign,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Silent(cause) => write!(f, "does not answer: {cause}"),
            Self::Status(StatusCode::UNAUTHORIZED) => f.write_str("refuses the key"),
            Self::Status(StatusCode::FORBIDDEN) => f.write_str("wants an administrator's key"),
            Self::Status(status) if status.is_redirection() => {
                write!(f, "answers {status}, so it lives at another address, such as an https one")
            }
            Self::Status(status) => write!(f, "answers {status}"),
            Self::Foreign => f.write_str("does not answer as Emby or Jellyfin would"),
        }
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Identity {
    /// Only Jellyfin has one.
    product_name: Option<String>,
    version: String,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct Library {
    pub name: String,
    pub locations: Vec<String>,
    pub item_id: String,
    collection_type: String,
}

impl Library {
    /// Collections and playlists live in the server's own data folder.
    pub fn holds_media(&self) -> bool {
        !matches!(&*self.collection_type, "boxsets" | "playlists" | "livetv" | "books" | "photos")
    }
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct Item {
    pub id: String,
    pub name: String,
    media_type: String,
    pub media_sources: Vec<MediaSource>,
}

impl Item {
    /// Where a player asks a frontend for the first source.
    pub fn stream_url(&self, frontend: &str) -> String {
        let route = if self.media_type == "Audio" { "Audio" } else { "Videos" };
        let source = self.media_sources.first().map_or("", |source| &source.id);
        format!(
            "{frontend}/{route}/{}/stream?Static=true&MediaSourceId={}",
            text::escape(&self.id),
            text::escape(source)
        )
    }
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct MediaSource {
    id: String,
    /// For a strm it can be a URL with a password.
    pub path: String,
    container: String,
    video_type: String,
    is_infinite_stream: bool,
}

impl MediaSource {
    /// Disc folders and live channels are the media server's to play.
    pub fn is_one_file(&self) -> bool {
        let is_disc = |kind: &str| ["bluray", "dvd"].iter().any(|disc| kind.eq_ignore_ascii_case(disc));
        !(self.path.is_empty()
            || self.is_infinite_stream
            || is_disc(&self.container)
            || is_disc(&self.video_type))
    }
}

pub struct Catalogue {
    client: reqwest::Client,
    base: String,
    identity: Identity,
}

impl Catalogue {
    pub async fn open(base: &str) -> Result<Self, Fault> {
        let client = client::builder().timeout(TIMEOUT).build().map_err(silent)?;
        let greet = |base: &str| send(client.get(format!("{base}/System/Info/Public")));
        let (mut base, mut response) = (base.to_owned(), greet(base).await?);
        if let Some(path) = client::base_in_redirect(&response) {
            base = response.url().origin().ascii_serialization() + &path;
            response = greet(&base).await?;
        }
        Ok(Self { identity: read(response).await?, client, base })
    }

    /// Such as `Jellyfin 10.11.8`.
    pub fn product(&self) -> String {
        format!("{} {}", if self.is_jellyfin() { "Jellyfin" } else { "Emby" }, self.identity.version)
    }

    fn is_jellyfin(&self) -> bool {
        self.identity.product_name.as_ref().is_some_and(|name| name.contains("Jellyfin"))
    }

    /// Adds a token in the one carrier that every version of this server reads.
    pub fn with_token(&self, request: RequestBuilder, token: &Secret) -> RequestBuilder {
        let token = text::escape(token.expose());
        if self.is_jellyfin() {
            request.header(AUTHORIZATION, format!("MediaBrowser Token=\"{token}\""))
        } else {
            request.header("x-emby-token", token.to_string())
        }
    }

    pub async fn libraries(&self, key: &Secret) -> Result<Vec<Library>, Fault> {
        ask(self.get("/Library/VirtualFolders", key)).await
    }

    /// The first few playable items that pass `filter`, which is `Ids` or `ParentId` with its value.
    pub async fn items(&self, key: &Secret, filter: Option<(&str, &str)>) -> Result<Vec<Item>, Fault> {
        #[derive(Deserialize)]
        #[serde(rename_all = "PascalCase")]
        struct Page {
            items: Vec<Item>,
        }
        let wishes = [
            ("Recursive", "true"),
            ("IncludeItemTypes", PLAYABLE_TYPES),
            ("Fields", "Path,MediaSources"),
            ("Limit", "20"),
        ];
        let page: Page = ask(self.get("/Items", key).query(&wishes).query(filter.as_slice())).await?;
        Ok(page.items)
    }

    fn get(&self, path: &str, key: &Secret) -> RequestBuilder {
        self.with_token(self.client.get(format!("{}{path}", self.base)), key)
    }
}

async fn ask<T: DeserializeOwned>(request: RequestBuilder) -> Result<T, Fault> {
    read(send(request).await?).await
}

async fn send(request: RequestBuilder) -> Result<Response, Fault> {
    request.header(ACCEPT, "application/json").send().await.map_err(silent)
}

async fn read<T: DeserializeOwned>(response: Response) -> Result<T, Fault> {
    if !response.status().is_success() {
        return Err(Fault::Status(response.status()));
    }
    let body = client::read_reply(response).await.map_err(|error| Fault::Silent(error.to_string()))?;
    serde_json::from_slice(&body).map_err(|_| Fault::Foreign)
}

fn silent(error: reqwest::Error) -> Fault {
    Fault::Silent(client::describe(error))
}
