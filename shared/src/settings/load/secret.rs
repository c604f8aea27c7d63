//! The generated secret of a backend that has no settings file.
//!
//! streamcache and TorBox Media Center have no secret, so their users' variables do not give one.

use std::path::Path;
use std::{fs, io};

use crate::files;
use crate::settings::schema::{Secret, SettingsError};

const FILE_NAME: &str = "secret-v1";

/// The saved secret, or else a new one that is only in memory.
pub fn read(state_dir: &Path) -> Result<Secret, SettingsError> {
    saved_or_new(state_dir, |_| Ok(()))
}

/// The saved secret, or else a new one that is now saved.
pub fn read_or_create(state_dir: &Path) -> Result<Secret, SettingsError> {
    saved_or_new(state_dir, |secret| {
        fs::create_dir_all(state_dir)?;
        files::replace(&state_dir.join(FILE_NAME), secret.as_bytes(), 0o600)?;
        files::sync_folder(state_dir)
    })
}

fn saved_or_new(state_dir: &Path, save: impl Fn(&str) -> io::Result<()>) -> Result<Secret, SettingsError> {
    let file = state_dir.join(FILE_NAME);
    let secret = match fs::read_to_string(&file) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            let secret = files::random_hex(32);
            save(&secret).map(|()| secret)
        }
        saved => saved,
    };
    secret.map(|secret| secret.trim().into()).map_err(|error| {
        let problem =
            format!("is not set, and {} cannot keep one ({error}); set REELGATE_ENCIPHER", file.display());
        SettingsError::of_key("Encipher", problem)
    })
}
