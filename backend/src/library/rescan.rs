//! Telling the media server which strm files changed.

use std::path::{Path, PathBuf};
use std::time::Duration;

use http::Method;
use serde_json::{Value, json};
use shared::client;
use shared::media_server::{self, Client};
use shared::paths::TargetPath;
use shared::settings::{BaseUrl, Secret, Settings};

use super::Change;

const TIMEOUT: Duration = Duration::from_secs(30);

/// Beyond this, one scan of everything costs the media server less.
const MAX_NAMED_PATHS: usize = 1000;

pub struct Rescan {
    server: BaseUrl,
    key: Secret,
    /// `strmDir` as the media server sees it.
    folder: String,
    /// This file exists while changes may be unreported, so that a crash or an outage loses none.
    pending_marker: Option<PathBuf>,
}

impl Rescan {
    pub fn new(settings: &Settings, strm_dir: &Path, pending_marker: Option<PathBuf>) -> Option<Self> {
        let on_server = settings.library.strm_dir_on_server.as_ref().map(|folder| folder.as_str().into());
        Some(Self {
            server: settings.emby.base_url().filter(|_| settings.library.rescan)?,
            key: settings.emby.api_key.clone()?,
            folder: on_server.unwrap_or_else(|| strm_dir.to_string_lossy().into_owned()),
            pending_marker,
        })
    }

    /// Call it before any file changes. True if an earlier rescan is still pending.
    pub async fn begin(&self) -> bool {
        let Some(marker) = &self.pending_marker else { return false };
        // Without a state folder a missed rescan is only left to the media server's own schedule.
        let _ = tokio::fs::create_dir_all(marker.parent().unwrap_or(marker)).await;
        let created = tokio::fs::File::create_new(marker).await;
        created.is_err_and(|error| error.kind() == std::io::ErrorKind::AlreadyExists)
    }

    pub async fn finish(&self, changes: &[(Change, TargetPath)], was_pending: bool) -> Result<(), String> {
        if was_pending || changes.len() > MAX_NAMED_PATHS {
            self.post("/Library/Refresh", json!({})).await?;
        } else if !changes.is_empty() {
            let updates: Value = changes.iter().map(|(change, path)| self.update(*change, path)).collect();
            self.post("/Library/Media/Updated", json!({ "Updates": updates })).await?;
        }
        if let Some(marker) = &self.pending_marker {
            let _ = tokio::fs::remove_file(marker).await;
        }
        Ok(())
    }

    fn update(&self, change: Change, path: &TargetPath) -> Value {
        let slash = if self.folder.contains('\\') && !self.folder.starts_with('/') { "\\" } else { "/" };
        let path = [self.folder.trim_end_matches(slash), &path.to_string().replace('/', slash)].join(slash);
        let kind = match change {
            Change::Created => "Created",
            Change::Updated => "Modified",
            Change::Removed => "Deleted",
        };
        json!({ "Path": path, "UpdateType": kind })
    }

    async fn post(&self, route: &str, body: Value) -> Result<(), String> {
        let http = client::builder().timeout(TIMEOUT).build().map_err(client::describe)?;
        let posting = async {
            let server = Client::connect(http, self.server.url()).await?;
            media_server::submit(server.request(Method::POST, route, self.key.expose()).json(&body)).await
        };
        posting.await.map_err(|error| format!("it {error}; check Emby.url and Emby.apiKey"))
    }
}
