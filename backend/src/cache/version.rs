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

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    pub length: u64,
    /// Our `ETag`, with its quotes. The provider's own might be a secret, or not be strong.
    pub tag: String,
    #[serde(default, rename = "origin")]
    pub validators: Validators,
    #[serde(default)]
    pub declared_type: Option<String>,
}

impl Version {
    /// Every backend gives one version the same tag. `salt` sets apart versions that the provider does not.
    pub fn of(id: FilmId, length: u64, response: &UpstreamResponse, salt: u32) -> Self {
        let validators = response.validators.clone();
        let modified = validators.modified.filter(|_| validators.etag.is_none() && validators.are_telling());
        let (etag, modified) =
            (validators.etag.as_deref().unwrap_or_default(), modified.unwrap_or_default().secs());
        let tag = FilmId::of(format!("{id} {length} {modified} {salt} {etag}"));
        Self { length, tag: format!("\"{tag}\""), validators, declared_type: response.declared_type.clone() }
    }

    pub fn is_that_of(&self, response: &UpstreamResponse) -> bool {
        let agree = self.validators.agree(&response.validators);
        match response.extent.file_length {
            Some(length) => length == self.length && agree != Some(false),
            None => agree == Some(true),
        }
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
