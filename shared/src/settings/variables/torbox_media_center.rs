//! TorBox Media Center's environment variables. Each sets only what the settings do not set.

use std::fmt::Display;
use std::str::FromStr;

use super::Environment;
use crate::settings::schema::{
    Layout, LibrarySettings, LocalPath, Seconds, Settings, SettingsError, SourceKind, SourceSettings,
};

pub fn apply(settings: &mut Settings, environment: &Environment) -> Result<(), SettingsError> {
    let Some(api_key) = environment.get("TORBOX_API_KEY") else { return Ok(()) };
    if settings.sources.iter().any(|source| source.kind == SourceKind::Torbox) {
        return Ok(());
    }
    let is_true =
        |variable| environment.get(variable).is_some_and(|value| value.eq_ignore_ascii_case("true"));
    let is_raw = is_true("RAW_MODE");
    let uses_metadata = !is_raw && is_true("ENABLE_METADATA");
    settings.sources.push(SourceSettings {
        name: "torbox".to_owned(),
        kind: SourceKind::Torbox,
        api_key: Some(api_key.into()),
        layout: Some(if is_raw { Layout::Raw } else { Layout::Flat }),
        metadata: Some(uses_metadata),
        url: parsed(environment, "TORBOX_API_URL")?,
        metadata_url: parsed(environment, "TORBOX_SEARCH_URL")?,
        ..SourceSettings::default()
    });
    let refresh_interval = refresh_interval(environment, uses_metadata)?;
    if settings.library.refresh_interval == LibrarySettings::default().refresh_interval {
        settings.library.refresh_interval = refresh_interval;
    }
    apply_export(settings, environment)
}

fn refresh_interval(environment: &Environment, uses_metadata: bool) -> Result<Seconds, SettingsError> {
    Ok(match environment.get("MOUNT_REFRESH_TIME").map(str::to_lowercase).as_deref() {
        Some("slowest") => Seconds::hours(24),
        Some("very_slow") => Seconds::hours(12),
        Some("slow") => Seconds::hours(6),
        Some("normal") | None => Seconds::hours(3),
        Some("instant") if !uses_metadata => Seconds::new(6 * 60),
        Some("fast" | "instant") => Seconds::hours(2),
        Some("ultra_fast") => Seconds::hours(1),
        Some(_) => {
            let problem = "must be slowest, very_slow, slow, normal, fast, ultra_fast or instant";
            return Err(SettingsError::of_key("MOUNT_REFRESH_TIME", problem));
        }
    })
}

fn apply_export(settings: &mut Settings, environment: &Environment) -> Result<(), SettingsError> {
    let library = &mut settings.library;
    let is_only_source = settings.sources.len() == 1;
    let method = environment.get("MOUNT_METHOD").map(str::to_lowercase);
    let path: Option<LocalPath> = parsed(environment, "MOUNT_PATH")?;
    let is_wanted = method.is_some() || path.is_some() || (is_only_source && !library.is_exported());
    if !is_wanted || library.strm_dir.is_some() || library.mount.is_some() {
        return Ok(());
    }
    let path = path.or_else(|| "torbox".parse().ok());
    library.top_folders &= !is_only_source;
    match method.as_deref() {
        Some("strm") | None => library.strm_dir = path,
        Some("fuse") => {
            library.mount = path;
            library.allow_other = true;
        }
        Some(_) => return Err(SettingsError::of_key("MOUNT_METHOD", "must be strm or fuse")),
    }
    Ok(())
}

fn parsed<T: FromStr<Err: Display>>(
    environment: &Environment,
    variable: &str,
) -> Result<Option<T>, SettingsError> {
    let value = environment.get(variable).map(str::parse).transpose();
    value.map_err(|problem| SettingsError::of_key(variable, problem))
}
