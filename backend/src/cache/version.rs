//! Which file a film is, and which version of it.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::source::{Meta, Modified};
use crate::upstream::{UpstreamResponse, Validators};

/// A hash of a file's identity, which may hold a secret.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct FilmId([u8; 16]);

impl FilmId {
    pub fn of(identity: impl AsRef<[u8]>) -> Self {
        Self(*Sha256::digest(identity).first_chunk().expect("a digest has 32 bytes"))
    }
}

impl fmt::Display for FilmId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl FromStr for FilmId {
    type Err = hex::FromHexError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        hex::FromHex::from_hex(text).map(Self)
    }
}

/// A provider that has given this many for the same bytes makes up new ones as it goes.
const MAX_OTHER_VALIDATORS: usize = 8;

#[derive(Debug, Default, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    pub length: u64,
    /// Our `ETag`, with its quotes. The provider's own might be a secret, or not be strong.
    pub tag: String,
    #[serde(default, rename = "origin")]
    pub validators: Validators,
    #[serde(default)]
    pub declared_type: Option<String>,
    /// Validators that the provider has also given for these very bytes, as the nodes of a CDN do.
    #[serde(default, rename = "also", skip_serializing_if = "Vec::is_empty")]
    pub other_validators: Vec<Validators>,
    /// It may be a placeholder, so each new play asks the provider again.
    #[serde(default, rename = "provisional", skip_serializing_if = "std::ops::Not::not")]
    pub is_provisional: bool,
}

/// Whether a response is of a version.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Match {
    Same,
    Different,
    /// The length is the same and the validators are not, so only the bytes can tell.
    Unknown,
}

impl Version {
    /// Every backend gives one version the same tag. `salt` sets apart versions that the provider does not.
    pub fn of(id: FilmId, length: u64, response: &UpstreamResponse, salt: u32) -> Self {
        let validators = response.validators.clone();
        let modified = validators.modified.filter(|_| validators.etag.is_none() && validators.are_telling());
        let (etag, modified) =
            (validators.etag.as_deref().unwrap_or_default(), modified.unwrap_or_default().secs());
        let tag = FilmId::of(format!("{id} {length} {modified} {salt} {etag}"));
        Self {
            length,
            tag: format!("\"{tag}\""),
            validators,
            declared_type: response.declared_type.clone(),
            other_validators: Vec::new(),
            is_provisional: response.is_provisional,
        }
    }

    pub fn compare(&self, response: &UpstreamResponse) -> Match {
        let mut known = self.other_validators.iter().chain([&self.validators]);
        let modified = response.validators.modified.filter(|_| !response.validators.modified_just_now);
        let is_newer = known.clone().all(|own| modified > own.modified);
        match response.extent.file_length {
            Some(length) if length != self.length => Match::Different,
            Some(_) if self.other_validators.len() >= MAX_OTHER_VALIDATORS && !is_newer => Match::Same,
            Some(_) if known.any(|own| own.agree(&response.validators) != Some(false)) => Match::Same,
            Some(_) => Match::Unknown,
            None if known.any(|own| own.agree(&response.validators) == Some(true)) => Match::Same,
            None => Match::Different,
        }
    }

    /// Whether a change of the file might not show in the validators, so that bytes must be compared.
    pub fn needs_overlap(&self) -> bool {
        !self.validators.are_telling() || !self.other_validators.is_empty()
    }

    pub fn meta(&self) -> Meta {
        let modified = self.validators.modified.filter(|_| self.validators.are_telling());
        Meta {
            length: Some(self.length),
            etag: self.tag.parse().ok(),
            modified: modified.and_then(|time| Modified::new(time.into())),
        }
    }
}
