//! The library's settings, and TorBox Media Center's environment variables.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use serde::Deserialize;

use super::{BaseUrl, Environment, Findings, LocalPath, Place, Seconds, Secret, Settings, SettingsError};
use super::{PreloadSettings, SourceKind, SourceSettings};
use crate::net::Networks;
use crate::paths::{ServerPrefix, TargetPath};

const HOUR: u64 = 3600;
const USUAL_REFRESH: Seconds = Seconds::new(3 * HOUR);

/// How a TorBox source arranges its files.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Layout {
    #[default]
    Sorted,
    Flat,
    Raw,
}

impl Layout {
    /// Folders that exist even when empty, since TorBox Media Center's users have libraries on them.
    pub fn standing_folders(self) -> &'static [&'static str] {
        if self == Self::Flat { &["movies", "series"] } else { &[] }
    }
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct LibrarySettings {
    url: Option<BaseUrl>,
    /// Who may use library links and `/u/`.
    pub clients: Networks,
    /// Whether each source has a folder of its name. A lone source can do without.
    pub top_folders: bool,
    pub strm_dir: Option<LocalPath>,
    pub copy_subtitles: bool,
    /// Whether the media server is told which strm files changed.
    pub rescan: bool,
    pub strm_dir_on_server: Option<ServerPrefix>,
    pub mount: Option<LocalPath>,
    pub allow_other: bool,
    pub webdav: Option<WebdavSettings>,
    pub refresh_interval: Seconds,
    state_dir: Option<LocalPath>,
}

impl Default for LibrarySettings {
    fn default() -> Self {
        Self {
            url: None,
            clients: Networks::loopback_and_private(),
            top_folders: true,
            strm_dir: None,
            copy_subtitles: false,
            rescan: false,
            strm_dir_on_server: None,
            mount: None,
            allow_other: false,
            webdav: None,
            refresh_interval: USUAL_REFRESH,
            state_dir: None,
        }
    }
}

#[derive(Debug, Default, Clone, PartialEq, Deserialize)]
#[serde(default)]
pub struct WebdavSettings {
    pub username: String,
    /// The export is off without one.
    pub password: Option<Secret>,
    /// The path that a proxy publishes `/dav/` under.
    pub prefix: Option<TargetPath>,
}

impl PreloadSettings {
    /// Whether `source` is a disk and this covers some of it.
    pub fn touches_disk(&self, source: &SourceSettings) -> bool {
        let Some(folder) = source.folder() else { return false };
        let by_name = self.path.split('/').next() == Some(&source.name);
        by_name
            || self
                .path
                .parse()
                .is_ok_and(|own: LocalPath| own.starts_with(&folder) || folder.starts_with(own))
    }
}

impl LibrarySettings {
    /// Whether the tree is shown in any of the three ways.
    pub fn is_exported(&self) -> bool {
        let has_webdav = self.webdav.as_ref().is_some_and(|webdav| webdav.password.is_some());
        self.strm_dir.is_some() || self.mount.is_some() || has_webdav
    }

    /// Where what must outlast the cache is kept.
    pub fn state_dir(&self) -> Result<PathBuf, SettingsError> {
        let default = || Some(dirs::state_dir().or_else(dirs::data_local_dir)?.join("reelgate"));
        self.state_dir.as_deref().map(PathBuf::from).or_else(default).ok_or_else(|| {
            SettingsError::new("is not set and there is no home folder; set it")
                .about("Library.stateDir", &Place::Nowhere)
        })
    }
}

impl Settings {
    /// The backend as the media server reaches it: `Library.url`, else `Backend.url`, else this host.
    pub fn library_url(&self) -> String {
        let named = self.library.url.as_ref().or(self.backend_nodes()[0].url.as_ref());
        named.map_or_else(|| self.local_url(), BaseUrl::to_string)
    }

    /// This host's own `/stream`, for settings that name no URL.
    pub fn local_url(&self) -> String {
        let role = if self.emby.base_url().is_some() { super::Role::Both } else { super::Role::Backend };
        let mut address = self.server.address(role);
        if address.ip().is_unspecified() {
            address.set_ip(std::net::Ipv4Addr::LOCALHOST.into());
        }
        format!("{}://{address}/stream", if self.server.tls.is_some() { "https" } else { "http" })
    }
}

/// Each variable fills in only what the settings leave open.
pub(super) fn adopt_torbox_media_center(
    settings: &mut Settings,
    environment: &Environment,
) -> Result<(), SettingsError> {
    let Some(api_key) = environment.get("TORBOX_API_KEY") else { return Ok(()) };
    if settings.sources.iter().any(|source| source.kind == SourceKind::Torbox) {
        return Ok(());
    }
    let word = |variable| environment.get(variable).map(str::to_lowercase);
    let wrong = |variable: &str, problem: &str| SettingsError::new(problem).about(variable, &Place::Nowhere);
    let is_raw = word("RAW_MODE").is_some_and(|word| word == "true");
    let searches = !is_raw && word("ENABLE_METADATA").is_some_and(|word| word == "true");
    settings.sources.push(SourceSettings {
        name: "torbox".to_owned(),
        kind: SourceKind::Torbox,
        api_key: Some(api_key.into()),
        layout: Some(if is_raw { Layout::Raw } else { Layout::Flat }),
        metadata: Some(searches),
        url: parsed(environment, "TORBOX_API_URL")?,
        metadata_url: parsed(environment, "TORBOX_SEARCH_URL")?,
        path: None,
        token: None,
        username: None,
        password: None,
        folder_password: None,
        allow_delete: None,
    });
    let refresh = Seconds::new(match word("MOUNT_REFRESH_TIME").as_deref() {
        Some("slowest") => 24 * HOUR,
        Some("very_slow") => 12 * HOUR,
        Some("slow") => 6 * HOUR,
        Some("normal") | None => 3 * HOUR,
        Some("instant") if !searches => HOUR / 10,
        Some("fast" | "instant") => 2 * HOUR,
        Some("ultra_fast") => HOUR,
        Some(_) => {
            let problem = "must be slowest, very_slow, slow, normal, fast, ultra_fast or instant";
            return Err(wrong("MOUNT_REFRESH_TIME", problem));
        }
    });
    let (library, is_alone) = (&mut settings.library, settings.sources.len() == 1);
    if library.refresh_interval == USUAL_REFRESH {
        library.refresh_interval = refresh;
    }
    let (method, path) = (word("MOUNT_METHOD"), parsed::<LocalPath>(environment, "MOUNT_PATH")?);
    let is_asked_for = method.is_some() || path.is_some() || (is_alone && !library.is_exported());
    if !is_asked_for || library.strm_dir.is_some() || library.mount.is_some() {
        return Ok(());
    }
    let path = path.or_else(|| "torbox".parse().ok());
    library.top_folders &= !is_alone;
    match method.as_deref() {
        Some("strm") | None => library.strm_dir = path,
        Some("fuse") => (library.mount, library.allow_other) = (path, true),
        Some(_) => return Err(wrong("MOUNT_METHOD", "must be strm or fuse")),
    }
    Ok(())
}

fn parsed<T: FromStr<Err: Display>>(
    environment: &Environment,
    variable: &str,
) -> Result<Option<T>, SettingsError> {
    let value = environment.get(variable).map(str::parse).transpose();
    value.map_err(|problem| SettingsError::new(problem).about(variable, &Place::Nowhere))
}

pub(super) fn validate(settings: &Settings, findings: &Findings) -> Result<(), SettingsError> {
    let library = &settings.library;
    let require = |holds, key, problem| findings.require(holds, &format!("Library.{key}"), problem);
    require(library.refresh_interval.0.as_secs() > 0, "refreshInterval", "must be at least 1 second")?;
    require(
        library.top_folders || settings.sources.len() <= 1,
        "topFolders",
        "can be false only with one source",
    )?;
    let can_ask =
        library.strm_dir.is_some() && settings.emby.base_url().is_some() && settings.emby.api_key.is_some();
    require(
        can_ask || !library.rescan,
        "rescan",
        "needs Library.strmDir, Emby.url and Emby.apiKey; set them",
    )?;
    let in_mount = |path: &Path| library.mount.as_ref().is_some_and(|mount| path.starts_with(mount));
    require(!library.strm_dir.as_deref().is_some_and(in_mount), "strmDir", "lies in Library.mount; move it")?;
    for (index, source) in settings.sources.iter().enumerate() {
        let top = if library.top_folders { source.name.as_str() } else { "" };
        let in_strm_dir = |path: &Path| {
            library.strm_dir.as_ref().is_some_and(|dir| path == &**dir || path.starts_with(dir.join(top)))
        };
        findings.require(
            !source.folder().is_some_and(|folder| in_mount(&folder) || in_strm_dir(&folder)),
            &format!("Sources[{index}].path"),
            "lies where the library shows this very source; move Library.mount or Library.strmDir",
        )?;
    }
    if library.webdav.as_ref().is_some_and(|webdav| webdav.password.is_none()) {
        findings.warn("Library.webdav has no password, so WebDAV is off");
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::super::Role;
    use super::*;

    fn read(yaml: &str, variables: &[(&str, &str)]) -> Result<Settings, String> {
        let environment = variables.iter().copied().chain([("TORBOX_API_KEY", "key")]).collect();
        let yaml = format!("Encipher: 0123456789abcdef\n{yaml}");
        Settings::parse(yaml.as_bytes(), &environment, Role::Backend).map_err(|error| error.to_string())
    }

    #[test]
    fn the_key_alone_gives_strm_files_in_that_tools_folder() {
        let Settings { library, sources, .. } = read("", &[]).unwrap();
        assert_eq!((library.strm_dir, library.top_folders), ("./torbox".parse().ok(), false));
        assert_eq!((sources[0].layout, sources[0].metadata), (Some(Layout::Flat), Some(false)));
    }

    #[test]
    fn that_tools_variables_bear_on_each_other_as_they_do_there() {
        let instant = [("MOUNT_REFRESH_TIME", "instant"), ("ENABLE_METADATA", "TRUE"), ("RAW_MODE", "True")];
        let (raw, searching) = (read("", &instant).unwrap(), read("", &instant[..2]).unwrap());
        assert_eq!((raw.sources[0].metadata, raw.library.refresh_interval), (Some(false), Seconds::new(360)));
        assert_eq!(searching.library.refresh_interval, Seconds::new(2 * HOUR));
        let fuse = read("", &[("MOUNT_METHOD", "fuse"), ("MOUNT_PATH", "/t")]).unwrap().library;
        assert_eq!((fuse.mount, fuse.allow_other, fuse.strm_dir), ("/t".parse().ok(), true, None));
        assert!(read("", &[("MOUNT_METHOD", "nfs")]).unwrap_err().contains("MOUNT_METHOD"));
    }

    #[test]
    fn a_source_inside_its_own_export_is_refused() {
        for export in ["mount: /srv", "strmDir: /srv", "strmDir: /srv/films"] {
            let yaml =
                format!("Sources: [{{name: films, type: disk, path: /srv/films}}]\nLibrary: {{{export}}}");
            assert!(read(&yaml, &[]).unwrap_err().contains("Sources[0].path"), "{export}");
        }
    }
}
