//! Reading the settings from a file and the environment.

mod reader;
mod secret;
mod yaml;

use std::path::Path;

use self::secret::NewSecret;
use super::schema::{Diagnostics, Role, Settings, SettingsError};
use super::variables::{Environment, torbox_media_center};
use crate::{files, text};

pub const MAX_SETTINGS_BYTES: usize = 1024 * 1024;

impl Settings {
    /// Reads `file`, or only the process's environment if there is none. It writes nothing.
    pub fn load(file: Option<&Path>, role: Role) -> Result<Self, SettingsError> {
        let environment = Environment::of_process();
        let Some(file) = file else { return Self::build("", &environment, role, NewSecret::InMemory) };
        files::read_limited(file, MAX_SETTINGS_BYTES)
            .map_err(|error| SettingsError::new(format!("cannot be read: {error}")))
            .and_then(|bytes| Self::parse(&bytes, &environment, role))
            .map_err(|error| error.in_file(file))
    }

    /// [`Self::load`] for a process whose links must work after it ends: a generated secret is saved.
    pub fn load_and_save_secret(file: Option<&Path>, role: Role) -> Result<Self, SettingsError> {
        // Invalid settings fail here, before anything is written.
        let settings = Self::load(file, role)?;
        match file {
            Some(_) => Ok(settings),
            None => Self::build("", &Environment::of_process(), role, NewSecret::Saved),
        }
    }

    pub fn parse(bytes: &[u8], environment: &Environment, role: Role) -> Result<Self, SettingsError> {
        let mut settings = Self::build(&text::decode(bytes), environment, role, NewSecret::Never)?;
        settings.warnings.extend(text::first_guess(bytes).map(|(line, code_page)| {
            format!("line {line} is not UTF-8 and was read as {code_page}, which may be wrong; save the file as UTF-8")
        }));
        Ok(settings)
    }

    fn build(
        text: &str,
        environment: &Environment,
        role: Role,
        new: NewSecret,
    ) -> Result<Self, SettingsError> {
        let diagnostics = Diagnostics::default();
        let mut settings: Self = reader::read(yaml::parse(text)?, environment.overrides(), &diagnostics)?;
        torbox_media_center::apply(&mut settings, environment)?;
        if new != NewSecret::Never && !role.has_frontend() && settings.encipher.is_empty() {
            settings.encipher = secret::saved_or_new(&settings.library.state_dir()?, new)?;
        }
        settings.cache.apply_threshold(environment.has_streamcache_variable(), &diagnostics);
        if role == Role::Both {
            settings.share_storage_base_path();
        }
        settings.validate(role, &diagnostics)?;
        settings.warnings = diagnostics.into_warnings();
        Ok(settings)
    }

    /// On one host the media server and the backend mostly see the same folder, so naming it once is enough.
    fn share_storage_base_path(&mut self) {
        let mapped = !self.frontend.path_map.is_empty() || !self.backends.is_empty();
        match (&self.storage_base_path, &self.backend.storage_base_path) {
            (Some(root), None) if !mapped => {
                self.backend.storage_base_path = root.to_string_lossy().parse().ok()
            }
            (None, Some(prefix)) if prefix.as_str().starts_with('/') && self.sources.is_empty() => {
                self.storage_base_path = prefix.as_str().parse().ok();
            }
            _ => {}
        }
    }
}
