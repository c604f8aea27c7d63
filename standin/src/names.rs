//! File names: their parts, their media types and their encodings in URLs.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use sha2::{Digest, Sha256};

const RESERVED_IN_PATH: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// The last component of a Unix or Windows path.
pub(crate) fn file_name(path: &str) -> &str {
    path.rsplit(['/', '\\']).next().unwrap_or(path)
}

/// The extension in lower case, or nothing.
pub(crate) fn extension(path: &str) -> String {
    file_name(path).rsplit_once('.').map(|(_, extension)| extension.to_ascii_lowercase()).unwrap_or_default()
}

pub(crate) fn media_type(path: &str) -> &'static str {
    match extension(path).as_str() {
        "mkv" => "video/x-matroska",
        "mp4" | "m4v" => "video/mp4",
        "webm" => "video/webm",
        "mov" => "video/quicktime",
        "avi" => "video/x-msvideo",
        "ts" | "m2ts" => "video/mp2t",
        "mp3" => "audio/mpeg",
        "flac" => "audio/flac",
        "srt" => "application/x-subrip",
        "jpg" => "image/jpeg",
        "txt" | "nfo" => "text/plain",
        _ => "application/octet-stream",
    }
}

/// Percent-encodes all but slashes and unreserved characters.
pub(crate) fn encode_path(path: &str) -> String {
    utf8_percent_encode(path, RESERVED_IN_PATH).to_string()
}

/// 32 hex digits that depend only on the arguments, so that ids are the same in every run.
pub(crate) fn hex_id(kind: &str, key: impl std::fmt::Display) -> String {
    hex::encode(&Sha256::digest(format!("{kind} {key}"))[..16])
}

/// 32 hex digits in the dashed form of a GUID.
pub(crate) fn dashed(id: &str) -> String {
    [&id[..8], &id[8..12], &id[12..16], &id[16..20], &id[20..]].join("-")
}
