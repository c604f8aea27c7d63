//! TorBox's API: its envelope, its pages and its rate limit.

use std::collections::{HashSet, VecDeque};
use std::fmt;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::Value;
use shared::settings::{BaseUrl, Secret, SourceSettings};
use shared::text;
use tokio::time::Instant;

use crate::blocking::compute;
use crate::error::{Error, Kind, Result, Retry};
use crate::listing::MAX_ENTRIES;
use crate::providers::DownloadLink;
use crate::providers::api::{self, Reply};

const API_URL: &str = "https://api.torbox.app/v1/api";
const SEARCH_URL: &str = "https://search-api.torbox.app";

const PAGE_ITEMS: usize = 1000;

/// Links are said to last an hour or three, and have been seen dead after half an hour.
const LINK_LIFE: Duration = Duration::from_secs(20 * 60);

/// TorBox allows 300 calls a minute. Listing stops earlier, to leave some for viewers.
const RATE_WINDOW: Duration = Duration::from_secs(61);
const CALLS_FOR_LINKS: usize = 290;
const CALLS_FOR_LISTING: usize = 200;

/// How long to wait after a 429 that names no time.
const LIMITED_PAUSE: Duration = Duration::from_millis(1500);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Group {
    Torrent,
    Usenet,
    Web,
}

impl Group {
    pub const ALL: [Self; 3] = [Self::Torrent, Self::Usenet, Self::Web];

    pub fn word(self) -> &'static str {
        ["torrent", "usenet", "web"][self as usize]
    }

    fn route(self) -> &'static str {
        ["torrents", "usenet", "webdl"][self as usize]
    }
}

/// Names a file in an account. Each group numbers its downloads by itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct FileId {
    pub group: Group,
    pub download: u64,
    pub file: u64,
}

impl FileId {
    pub fn parse(text: &str) -> Option<Self> {
        let (word, ids) = text.split_once('-')?;
        let group = Group::ALL.into_iter().find(|group| group.word() == word)?;
        let (download, file) = ids.split_once('-')?;
        Some(Self { group, download: download.parse().ok()?, file: file.parse().ok()? })
    }
}

impl fmt::Display for FileId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}-{}", self.group.word(), self.download, self.file)
    }
}

#[derive(Default, Deserialize)]
pub struct Download {
    pub id: u64,
    pub hash: Option<String>,
    pub name: Option<String>,
    pub created_at: Option<String>,
    cached: Option<bool>,
    download_finished: Option<bool>,
    download_present: Option<bool>,
    pub files: Option<Vec<File>>,
}

impl Download {
    /// `download_state` is free text and says `completed` too early. Older answers have no `cached`.
    pub fn is_ready(&self) -> bool {
        self.cached == Some(true)
            || (self.download_finished == Some(true)
                && self.download_present == Some(true)
                && self.cached.is_none())
    }
}

#[derive(Default, Deserialize)]
pub struct File {
    pub id: u64,
    pub name: Option<String>,
    pub short_name: Option<String>,
    pub size: Option<i64>,
    pub mimetype: Option<String>,
}

/// A result of the metadata search.
#[derive(Clone, Deserialize)]
pub struct Title {
    pub title: Option<String>,
    #[serde(rename = "type")]
    pub kind: Option<String>,
    /// A number, or text such as `2021-2023`.
    #[serde(rename = "releaseYears", default)]
    pub years: Value,
}

#[derive(Deserialize)]
struct Envelope<T> {
    success: Option<bool>,
    error: Option<String>,
    data: Option<T>,
}

/// `detail` is never passed on, since it may quote the request.
fn data_of<T: DeserializeOwned>(reply: &Reply) -> Result<Option<T>> {
    if reply.status.is_success()
        && let Ok(Envelope { success: Some(true), data, .. }) = serde_json::from_slice(&reply.body)
    {
        return Ok(data);
    }
    let code =
        serde_json::from_slice::<Envelope<IgnoredAny>>(&reply.body).ok().and_then(|envelope| envelope.error);
    let is_code = |code: &String| {
        code.len() <= 40 && code.bytes().all(|byte| byte.is_ascii_uppercase() || byte == b'_')
    };
    let mut error = match code.filter(is_code).as_deref() {
        None => reply.failure(),
        Some(code @ ("NO_AUTH" | "BAD_TOKEN")) => {
            Error::new(Kind::Upstream, format_args!("TorBox refused the API key ({code})"))
        }
        Some("ITEM_NOT_FOUND") => Error::new(Kind::Missing, "TorBox no longer has that download"),
        Some("PLAN_RESTRICTED_FEATURE") => Error::new(Kind::Forbidden, "the TorBox plan does not cover that"),
        Some(code) => {
            let passes = code.ends_with("ERROR") || reply.failure().retry == Retry::Patiently;
            let error = Error::new(Kind::Upstream, format_args!("TorBox answered {code}"));
            error
                .with_retry(if passes { Retry::Patiently } else { Retry::Never })
                .with_retry_after(&reply.headers)
        }
    };
    if reply.status == http::StatusCode::TOO_MANY_REQUESTS {
        error.retry_after.get_or_insert(LIMITED_PAUSE);
    }
    Err(error)
}

/// When the calls of the last minute were made.
#[derive(Default)]
struct RateLimiter(Mutex<VecDeque<Instant>>);

impl RateLimiter {
    /// Waits until fewer than `most` calls lie within the window, and counts one.
    async fn admit(&self, most: usize) {
        while let Some(free_at) = self.try_admit(most) {
            tokio::time::sleep_until(free_at).await;
        }
    }

    fn try_admit(&self, most: usize) -> Option<Instant> {
        let mut calls = self.0.lock();
        while calls.front().is_some_and(|call| call.elapsed() >= RATE_WINDOW) {
            calls.pop_front();
        }
        let in_the_way = calls.len().checked_sub(most).map(|index| calls[index] + RATE_WINDOW);
        if in_the_way.is_none() {
            calls.push_back(Instant::now());
        }
        in_the_way
    }
}

pub struct Api {
    client: reqwest::Client,
    pub url: String,
    search_url: String,
    key: Secret,
    limiter: RateLimiter,
}

impl Api {
    pub fn new(client: reqwest::Client, settings: &SourceSettings) -> Self {
        let url_or = |set: &Option<BaseUrl>, usual| set.as_ref().map_or(usual, BaseUrl::as_str).to_owned();
        let url = url_or(&settings.url, API_URL);
        let search_url = url_or(&settings.metadata_url, SEARCH_URL);
        Self {
            client,
            url,
            search_url,
            key: settings.api_key.clone().unwrap_or_default(),
            limiter: RateLimiter::default(),
        }
    }

    async fn get<T: DeserializeOwned + Send + 'static>(&self, url: &str) -> Result<Option<T>> {
        self.limiter.admit(CALLS_FOR_LISTING).await;
        let reply = api::send("TorBox", self.client.get(url).bearer_auth(self.key.expose())).await?;
        compute(move || data_of(&reply)).await
    }

    pub async fn check_key(&self) -> Result<()> {
        self.get::<IgnoredAny>(&format!("{}/user/me", self.url)).await.map(drop)
    }

    /// Every download of a group, ready or not.
    ///
    /// There is no total, so each page begins with the last item of the one before. An empty later page
    /// is then a failure, and cannot pass for the end.
    pub async fn downloads(&self, group: Group) -> Result<Vec<Download>> {
        let mut downloads = Vec::new();
        let mut seen = HashSet::new();
        let mut files = 0;
        for offset in (0..MAX_ENTRIES).step_by(PAGE_ITEMS - 1) {
            let url = format!(
                "{}/{}/mylist?limit={PAGE_ITEMS}&offset={offset}&bypass_cache=true",
                self.url,
                group.route()
            );
            let page: Vec<Download> = api::with_retries(|| self.get(&url)).await?.unwrap_or_default();
            let listed = page.len();
            let before = downloads.len();
            files += page.iter().flat_map(|download| &download.files).map(Vec::len).sum::<usize>();
            downloads.extend(page.into_iter().filter(|download| seen.insert(download.id)));
            if (offset > 0 && listed == 0) || (listed >= PAGE_ITEMS && downloads.len() == before) {
                return Err(Error::temporary("TorBox's list broke off before its end"));
            }
            if listed < PAGE_ITEMS {
                return Ok(downloads);
            }
            if files > MAX_ENTRIES {
                break;
            }
        }
        Err(Error::new(Kind::Upstream, format_args!("TorBox lists more than {MAX_ENTRIES} files")))
    }

    /// Whether TorBox says clearly that a download does not exist.
    pub async fn confirms_deleted(&self, group: Group, download: u64) -> bool {
        let url = format!("{}/{}/mylist?id={download}&bypass_cache=true", self.url, group.route());
        self.get::<IgnoredAny>(&url).await.is_err_and(|error| error.kind == Kind::Missing)
    }

    pub async fn search(&self, query: &str) -> Result<Option<Title>> {
        let url = format!("{}/meta/search/{}?type=file", self.search_url, text::escape(query));
        match api::with_retries(|| self.get::<Vec<Title>>(&url)).await {
            Err(error) if error.kind == Kind::Missing => Ok(None),
            found => Ok(found?.into_iter().flatten().next()),
        }
    }

    pub async fn link(&self, id: FileId) -> Result<DownloadLink> {
        self.limiter.admit(CALLS_FOR_LINKS).await;
        let route = id.group.route();
        let word = id.group.word();
        let key = text::escape(self.key.expose());
        let url = format!(
            "{}/{route}/requestdl?token={key}&{word}_id={}&file_id={}",
            self.url, id.download, id.file
        );
        let reply = api::send("TorBox", self.client.get(url)).await?;
        match reply.headers.get(http::header::LOCATION).and_then(|location| location.to_str().ok()) {
            Some(location) if reply.status.is_redirection() => reply.download_link(location, LINK_LIFE),
            _ => reply.download_link(
                &data_of::<String>(&reply)?.ok_or_else(|| Error::temporary("TorBox gave no link"))?,
                LINK_LIFE,
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn no_minute_holds_more_calls_than_torbox_allows_and_links_go_first() {
        let (limiter, start) = (RateLimiter::default(), Instant::now());
        let mut times = Vec::new();
        for most in [[CALLS_FOR_LISTING; 200].as_slice(), &[CALLS_FOR_LINKS; 800]].concat() {
            limiter.admit(most).await;
            times.push(start.elapsed());
        }
        assert_eq!(times[CALLS_FOR_LINKS - 1], Duration::ZERO);
        assert!(times.windows(301).all(|calls| calls[300] - calls[0] >= Duration::from_secs(60)));
    }
}
