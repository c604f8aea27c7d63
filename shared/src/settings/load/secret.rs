//! The generated secret of a backend that has no settings file.
//!
//! streamcache and TorBox Media Center have no secret, so their users' variables do not give one.

use std::path::Path;
use std::{fs, io};

use crate::files;
use crate::settings::schema::{Secret, SettingsError};

/// Whether a missing secret is generated, and where it is then kept.
#[derive(Clone, Copy, PartialEq)]
pub enum NewSecret {
    Never,
    InMemory,
    Saved,
}

pub fn saved_or_new(state_dir: &Path, new: NewSecret) -> Result<Secret, SettingsError> {
    let file = state_dir.join("secret-v1");
    let secret = fs::read_to_string(&file).or_else(|error| {
        if error.kind() != io::ErrorKind::NotFound {
            return Err(error);
        }
        let secret = files::random_hex(32);
        if new == NewSecret::Saved {
            fs::create_dir_all(state_dir)?;
            files::replace(&file, secret.as_bytes(), 0o600)?;
            files::sync_folder(state_dir)?;
        }
        Ok(secret)
    });
    secret.map(|secret| secret.trim().into()).map_err(|error| {
        let problem =
            format!("is not set, and {} cannot keep one ({error}); set REELGATE_ENCIPHER", file.display());
        SettingsError::of_key("Encipher", problem)
    })
}
