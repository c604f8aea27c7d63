//! Reading the settings from a file and the environment.

mod reader;
mod secret;
mod yaml;

use std::path::Path;

use super::schema::{Diagnostics, Role, Secret, Settings, SettingsError};
use super::variables::{Environment, torbox_media_center};
use crate::{files, text};

pub const MAX_SETTINGS_BYTES: usize = 1024 * 1024;

impl Settings {
    /// Reads `file`, or only the process's environment if there is none. It writes nothing.
    pub fn load(file: Option<&Path>, role: Role) -> Result<Self, SettingsError> {
        let environment = Environment::of_process();
        let Some(file) = file else { return Self::from_environment(&environment, role, secret::read) };
        files::read_limited(file, MAX_SETTINGS_BYTES)
            .map_err(|error| SettingsError::new(format!("cannot be read: {error}")))
            .and_then(|bytes| Self::parse(&bytes, &environment, role))
            .map_err(|error| error.in_file(file))
    }

    /// [`Self::load`] for a process whose links must work after it ends: a generated secret is saved.
    pub fn load_and_save_secret(file: Option<&Path>, role: Role) -> Result<Self, SettingsError> {
        // Invalid settings fail here, before anything is written.
        let settings = Self::load(file, role)?;
        if file.is_some() {
            return Ok(settings);
        }
        Self::from_environment(&Environment::of_process(), role, secret::read_or_create)
    }

    pub fn parse(bytes: &[u8], environment: &Environment, role: Role) -> Result<Self, SettingsError> {
        let diagnostics = Diagnostics::default();
        let mut settings =
            Self::read(&text::decode(bytes), environment, &diagnostics)?.finish(role, diagnostics)?;
        settings.warnings.extend(text::first_guess(bytes).map(|(line, code_page)| {
            format!("line {line} is not UTF-8 and was read as {code_page}, which may be wrong; save the file as UTF-8")
        }));
        Ok(settings)
    }

    fn from_environment(
        environment: &Environment,
        role: Role,
        secret_in: fn(&Path) -> Result<Secret, SettingsError>,
    ) -> Result<Self, SettingsError> {
        let diagnostics = Diagnostics::default();
        let mut settings = Self::read("", environment, &diagnostics)?;
        if !role.has_frontend() && settings.encipher.is_empty() {
            settings.encipher = secret_in(&settings.library.state_dir()?)?;
        }
        settings.finish(role, diagnostics)
    }

    fn read(text: &str, environment: &Environment, diagnostics: &Diagnostics) -> Result<Self, SettingsError> {
        let mut settings = reader::read(yaml::parse(text)?, environment.overrides(), diagnostics)?;
        torbox_media_center::apply(&mut settings, environment)?;
        Ok(settings)
    }

    fn finish(mut self, role: Role, diagnostics: Diagnostics) -> Result<Self, SettingsError> {
        if role == Role::Both {
            self.share_storage_base_path();
        }
        self.validate(role, &diagnostics)?;
        self.warnings = diagnostics.into_warnings();
        Ok(self)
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
