//! Telling the media server which strm files changed.

use std::path::{Path, PathBuf};
use std::time::Duration;

use http::header::AUTHORIZATION;
use serde_json::{Value, json};
use shared::client;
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
    /// Exists while changes may not have reached the media server, so that a crash or an outage loses none.
    owed: Option<PathBuf>,
}

impl Rescan {
    pub fn new(settings: &Settings, strm_dir: &Path, owed: Option<PathBuf>) -> Option<Self> {
        let seen = settings.library.strm_dir_on_server.as_ref();
        Some(Self {
            server: settings.emby.base_url().filter(|_| settings.library.rescan)?,
            key: settings.emby.api_key.clone()?,
            folder: seen
                .map_or_else(|| strm_dir.to_string_lossy().into_owned(), |seen| seen.as_str().to_owned()),
            owed,
        })
    }

    /// Call it before any file changes. It tells whether an earlier rescan is still owed.
    pub async fn begin(&self) -> bool {
        let Some(owed) = &self.owed else { return false };
        // Without a state folder a missed rescan is only left to the media server's own schedule.
        let _ = tokio::fs::create_dir_all(owed.parent().unwrap_or(owed)).await;
        let made = tokio::fs::File::create_new(owed).await;
        made.is_err_and(|error| error.kind() == std::io::ErrorKind::AlreadyExists)
    }

    pub async fn finish(&self, changes: &[(Change, TargetPath)], was_owed: bool) -> Result<(), String> {
        if was_owed || changes.len() > MAX_NAMED_PATHS {
            self.post("Library/Refresh", json!({})).await?;
        } else if !changes.is_empty() {
            let updates: Value = changes.iter().map(|(change, path)| self.update(*change, path)).collect();
            self.post("Library/Media/Updated", json!({ "Updates": updates })).await?;
        }
        if let Some(owed) = &self.owed {
            let _ = tokio::fs::remove_file(owed).await;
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

    /// Emby takes the key in one header and recent Jellyfin only in the other.
    async fn post(&self, route: &str, body: Value) -> Result<(), String> {
        let key = self.key.expose();
        let client = client::builder().timeout(TIMEOUT).build().map_err(client::describe)?;
        let request = client.post(format!("{}/{route}", self.server)).header("x-emby-token", key);
        let request = request.header(AUTHORIZATION, format!("MediaBrowser Token=\"{key}\""));
        match request.json(&body).send().await.map_err(client::describe)?.status().as_u16() {
            200..300 => Ok(()),
            401 | 403 => Err("it refused Emby.apiKey".to_owned()),
            status => Err(format!("it answered {status}")),
        }
    }
}
