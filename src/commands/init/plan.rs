//! The text of the files that `init` writes.
//!
//! Each library folder becomes a disk source of its own. One root above them all would often be `/`.

use shared::paths::ServerPrefix;
use shared::settings::{BaseUrl, Role, Secret};

pub struct Plan {
    pub secret: String,
    pub server: BaseUrl,
    pub api_key: Option<Secret>,
    /// Present for a frontend and backend pair.
    pub backend_url: Option<BaseUrl>,
    pub folders: Vec<Folder>,
}

/// One library folder, as the media server and the backend each name it.
pub struct Folder {
    pub on_server: ServerPrefix,
    pub on_backend: String,
}

pub struct SettingsFile {
    pub name: &'static str,
    pub role: Role,
    /// The command that serves with it.
    pub command: &'static str,
    pub text: String,
}

impl Plan {
    pub fn files(&self) -> Vec<SettingsFile> {
        let file = |name, role, command| SettingsFile { name, role, command, text: self.text(role, command) };
        match self.backend_url {
            None => vec![file("reelgate.yaml", Role::Both, "run")],
            Some(_) => vec![
                file("backend.yaml", Role::Backend, "backend"),
                file("frontend.yaml", Role::Frontend, "frontend"),
            ],
        }
    }

    fn text(&self, role: Role, command: &str) -> String {
        let mut text = format!(
            "# Settings for `reelgate {command}`.\n\n\
             # Signs the links. Keep it private, and the same on every host.\n\
             Encipher: {}\n\n\
             Server:\n  host: 0.0.0.0\n  port: {}\n\n\
             # The status page and /metrics.\n\
             # Admin:\n#   listen: 127.0.0.1:60003\n",
            quote(&self.secret),
            role.default_port()
        );
        let named = || self.folders.iter().zip(source_names(&self.folders));
        if role.has_frontend() {
            text += &format!("\n# Emby or Jellyfin.\nEmby:\n  url: {}\n", quote(self.server.as_str()));
            text.extend(self.api_key.iter().map(|key| format!("  apiKey: {}\n", quote(key.expose()))));
            if let Some(url) = &self.backend_url {
                text += &format!(
                    "\n# The backend as viewers reach it.\nBackend:\n  url: {}\n",
                    quote(url.as_str())
                );
            }
            text += "\n# Which of the backend's sources holds each of the media server's folders.\n";
            text += "Frontend:\n  pathMap:\n";
            for (folder, name) in named() {
                text += &format!(
                    "    - {{ from: {}, to: {} }}\n",
                    quote(folder.on_server.as_str()),
                    quote(&name)
                );
            }
        }
        if role.has_backend() {
            text += "\n# The folders that are served, by their paths on the backend's host.\nSources:\n";
            for (folder, name) in named() {
                text += &format!(
                    "  - {{ name: {}, type: disk, path: {} }}\n",
                    quote(&name),
                    quote(&folder.on_backend)
                );
            }
        }
        text
    }
}

/// A JSON string is a YAML string.
fn quote(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// Each folder's last segment as a plain word, numbered where two would be the same.
fn source_names(folders: &[Folder]) -> Vec<String> {
    let mut names: Vec<String> = Vec::new();
    for folder in folders {
        let last = folder.on_server.as_str().rsplit(['/', '\\']).find(|segment| !segment.is_empty());
        let words =
            last.unwrap_or_default().split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
        let stem = words.collect::<Vec<_>>().join("-").to_lowercase();
        let stem = if stem.is_empty() { "media" } else { &stem };
        let mut choices =
            std::iter::once(stem.to_owned()).chain((2..).map(|number| format!("{stem}-{number}")));
        names.extend(choices.find(|name| !names.contains(name)));
    }
    names
}

/// Leaves out repeats, and folders that lie inside another.
pub fn outermost(mut folders: Vec<ServerPrefix>) -> Vec<ServerPrefix> {
    folders.sort_by_key(ServerPrefix::depth);
    let mut kept: Vec<ServerPrefix> = Vec::new();
    for folder in folders {
        if kept.iter().all(|outer| outer.strip(folder.as_str()).is_none()) {
            kept.push(folder);
        }
    }
    kept
}
