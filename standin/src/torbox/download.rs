//! Downloads in a TorBox account, and the JSON that lists them.

use serde_json::{Map, Value, json};

use crate::Content;
use crate::names::{file_name, hex_id, media_type};

const CREATED: &str = "2026-01-31T08:15:00Z";

/// The three kinds of download. Each numbers its downloads from 1, so an id alone identifies nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Torrent,
    Usenet,
    Web,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Torrent, Self::Usenet, Self::Web];

    pub(super) fn route(self) -> &'static str {
        ["torrents", "usenet", "webdl"][self as usize]
    }

    pub(super) fn id_param(self) -> &'static str {
        ["torrent_id", "usenet_id", "web_id"][self as usize]
    }
}

#[derive(Clone, Debug)]
pub(super) struct File {
    pub name: String,
    pub content: Content,
    overrides: Map<String, Value>,
}

/// A download to [`add`](super::TorBox::add). Its files are numbered from 0 and listed in reverse, so that an id is
/// not a position.
#[derive(Clone, Debug)]
pub struct Download {
    name: String,
    pub(super) files: Vec<File>,
    pub(super) ready: bool,
    overrides: Map<String, Value>,
}

impl Download {
    /// A finished download with no files yet.
    pub fn new(name: &str) -> Self {
        Self { name: name.to_owned(), files: Vec::new(), ready: true, overrides: Map::new() }
    }

    /// Adds a file. `name` is its path within the download, which as a rule begins with the download's name.
    pub fn file(mut self, name: &str, content: impl Into<Content>) -> Self {
        self.files.push(File { name: name.to_owned(), content: content.into(), overrides: Map::new() });
        self
    }

    /// Sets a field of the file that was added last, such as a null `mimetype` or `short_name`.
    pub fn file_field(mut self, key: &str, value: impl Into<Value>) -> Self {
        self.files.last_mut().expect("add a file first").overrides.insert(key.to_owned(), value.into());
        self
    }

    /// Sets a field of the download, such as a null `files`. A null `cached` is left out, as older answers do.
    pub fn field(mut self, key: &str, value: impl Into<Value>) -> Self {
        self.overrides.insert(key.to_owned(), value.into());
        self
    }

    /// Makes it one that is listed but cannot be read yet, although its `download_state` says `completed`.
    pub fn unfinished(self) -> Self {
        Self { ready: false, ..self }
    }

    /// Written once, when it is added, so that listing a large account costs no more than copying text.
    pub(super) fn to_json(&self, kind: Kind, id: u64) -> String {
        let hash = format!("{}{id:08x}", hex_id(kind.route(), id));
        let files = self.files.iter().enumerate().rev().map(|(id, file)| file.to_json(id, &hash));
        let mut described = json!({
            "id": id,
            "hash": hash,
            "name": self.name,
            "size": self.files.iter().map(|file| file.content.len()).sum::<u64>(),
            "active": !self.ready,
            "created_at": CREATED,
            "updated_at": CREATED,
            "expires_at": null,
            "download_state": if self.ready { "cached" } else { "completed" },
            "download_finished": self.ready,
            "download_present": self.ready,
            "cached": self.ready,
            "progress": if self.ready { json!(1) } else { json!(0.5) },
            "tags": [],
        });
        described["files"] = files.collect();
        let mut described = overridden(described, &self.overrides);
        if let Value::Object(fields) = &mut described {
            fields.retain(|key, value| key != "cached" || !value.is_null());
        }
        described.to_string()
    }
}

impl File {
    fn to_json(&self, id: usize, hash: &str) -> Value {
        let described = json!({
            "id": id,
            "name": self.name,
            "short_name": file_name(&self.name),
            "size": self.content.len(),
            "mimetype": media_type(&self.name),
            "md5": null,
            "s3_path": format!("{hash}/{}", self.name),
            "zipped": false,
        });
        overridden(described, &self.overrides)
    }
}

fn overridden(mut value: Value, overrides: &Map<String, Value>) -> Value {
    for (key, replacement) in overrides {
        value[key] = replacement.clone();
    }
    value
}
