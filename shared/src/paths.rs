//! Paths relative to the backend, and the mapping to them from the media server's paths.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::str::FromStr;

use percent_encoding::percent_decode_str;
use unicode_normalization::UnicodeNormalization;

use crate::remote::RemoteUrl;

const MAX_PATH_BYTES: usize = 4096;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum PathError {
    #[error("the path climbs out of its root with `..`")]
    Climbs,
    #[error("the path holds a NUL byte")]
    Nul,
    #[error("the path is longer than {MAX_PATH_BYTES} bytes")]
    TooLong,
}

/// A path that cannot leave the folder it is relative to: segments joined by `/`, none of them
/// empty, `.` or `..`. It is bytes, since a file name need not be UTF-8. The empty path is the root.
#[derive(Default, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TargetPath(Vec<u8>);

impl TargetPath {
    /// Leading, trailing and doubled slashes are dropped.
    pub fn new(path: impl AsRef<[u8]>) -> Result<Self, PathError> {
        Self::default().join(path)
    }

    pub fn join(&self, rest: impl AsRef<[u8]>) -> Result<Self, PathError> {
        let rest = rest.as_ref();
        if rest.contains(&0) {
            return Err(PathError::Nul);
        }
        let mut path = Vec::with_capacity(self.0.len() + 1 + rest.len());
        path.extend_from_slice(&self.0);
        for segment in rest.split(|&byte| byte == b'/') {
            match segment {
                b"" | b"." => continue,
                b".." => return Err(PathError::Climbs),
                _ if !path.is_empty() => path.push(b'/'),
                _ => {}
            }
            path.extend_from_slice(segment);
        }
        if path.len() > MAX_PATH_BYTES { Err(PathError::TooLong) } else { Ok(Self(path)) }
    }

    pub fn is_root(&self) -> bool {
        self.0.is_empty()
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn as_path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.0))
    }

    pub fn segments(&self) -> impl DoubleEndedIterator<Item = &[u8]> {
        self.0.split(|&byte| byte == b'/').filter(|segment| !segment.is_empty())
    }

    /// The last segment, for people to read.
    pub fn file_name(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(self.segments().next_back().unwrap_or_default())
    }

    /// All but the last segment.
    pub fn parent(&self) -> Self {
        Self(self.0[..self.0.iter().rposition(|&byte| byte == b'/').unwrap_or(0)].to_vec())
    }

    /// What follows `prefix`, compared on whole segments.
    pub fn strip_prefix(&self, prefix: impl AsRef<[u8]>) -> Option<Self> {
        let prefix = prefix.as_ref();
        match self.0.strip_prefix(prefix)? {
            rest if prefix.is_empty() || rest.is_empty() => Some(Self(rest.to_vec())),
            [b'/', rest @ ..] => Some(Self(rest.to_vec())),
            _ => None,
        }
    }
}

impl AsRef<[u8]> for TargetPath {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl std::borrow::Borrow<[u8]> for TargetPath {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

impl FromStr for TargetPath {
    type Err = PathError;

    fn from_str(path: &str) -> Result<Self, PathError> {
        Self::new(path)
    }
}

impl fmt::Display for TargetPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        String::from_utf8_lossy(&self.0).fmt(f)
    }
}

impl fmt::Debug for TargetPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_path().fmt(f)
    }
}

/// How a media server's path begins, which tells its syntax.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Root {
    /// `/mnt/films`: letter case counts, and a backslash is part of a name.
    Unix,
    /// `\\nas\share` or `//nas/share`.
    Unc,
    /// `Y:\Library` or `smb://nas/share`.
    Named,
}

impl Root {
    fn of(path: &str) -> Self {
        match path.as_bytes() {
            [b'/' | b'\\', b'/' | b'\\', ..] => Self::Unc,
            [b'/', ..] => Self::Unix,
            _ => Self::Named,
        }
    }

    fn segments(self, path: &str) -> impl Iterator<Item = &str> {
        let separator = move |c| c == '/' || (c == '\\' && self != Self::Unix);
        path.split(separator).filter(|segment| !matches!(*segment, "" | "."))
    }

    fn same_name(self, a: &str, b: &str) -> bool {
        let folded = |name: &str| name.nfc().flat_map(char::to_lowercase).collect::<String>();
        a == b || if self == Self::Unix { a.nfc().eq(b.nfc()) } else { folded(a) == folded(b) }
    }
}

/// A folder as the media server names it, in Unix, Windows or UNC syntax.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ServerPrefix(String);

impl ServerPrefix {
    pub fn new(prefix: impl Into<String>) -> Self {
        Self(prefix.into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// How many segments it has: of two matching prefixes, the deeper one is the better match.
    pub fn depth(&self) -> usize {
        Root::of(&self.0).segments(&self.0).count()
    }

    /// The part of `path` below this folder, compared on whole segments. `None` if it lies
    /// elsewhere or climbs with `..`.
    pub fn strip(&self, path: &str) -> Option<TargetPath> {
        let root = Root::of(&self.0);
        // Path substitution can double the leading slash of a Unix path.
        if root != Root::of(path) && !(root == Root::Unix && path.starts_with('/')) {
            return None;
        }
        let mut rest = root.segments(path);
        let below =
            root.segments(&self.0).all(|wanted| rest.next().is_some_and(|got| root.same_name(wanted, got)));
        below.then(|| TargetPath::new(rest.collect::<Vec<_>>().join("/")).ok())?
    }

    /// If this is an http(s) URL, the path of `remote` below it, still percent-encoded. Either may be written
    /// raw or encoded, and with or without its default port.
    pub fn strip_url(&self, remote: &RemoteUrl) -> Option<String> {
        let prefix = RemoteUrl::parse(&self.0).ok()?.url;
        if prefix.origin() != remote.url.origin() {
            return None;
        }
        let decode = |name| percent_decode_str(name).decode_utf8_lossy();
        let mut rest = Root::Unix.segments(remote.url.path());
        let is_below = Root::Unix
            .segments(prefix.path())
            .all(|wanted| rest.next().is_some_and(|got| Root::Unix.same_name(&decode(wanted), &decode(got))));
        is_below.then(|| rest.collect::<Vec<_>>().join("/"))
    }
}

impl FromStr for ServerPrefix {
    type Err = &'static str;

    fn from_str(prefix: &str) -> Result<Self, Self::Err> {
        if prefix.chars().any(char::is_control) {
            return Err("holds a control character; put a Windows path in single quotes");
        }
        Ok(Self::new(prefix))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn strip(prefix: &str, path: &str) -> Option<String> {
        ServerPrefix::new(prefix).strip(path).map(|rest| rest.to_string())
    }

    #[test]
    fn prefixes_match_whole_segments_in_the_servers_syntax() {
        for (prefix, path, rest) in [
            ("/mnt/anime/", "/mnt/anime/a/b.mkv", Some("a/b.mkv")),
            ("/mnt/anime", "/mnt/anime2/b.mkv", None),
            ("/mnt/anime", "/mnt/Anime/b.mkv", None),
            ("/mnt/anime", "//mnt//anime/b.mkv", Some("b.mkv")),
            ("/mnt/anime", r"/mnt/anime/AC\DC.mkv", Some(r"AC\DC.mkv")),
            ("/mnt/anime", "/mnt/anime/../secret", None),
            ("/", "/mnt/b.mkv", Some("mnt/b.mkv")),
            ("/", "http://host/b.mkv", None),
            ("/Caf\u{e9}", "/Cafe\u{301}/b.mkv", Some("b.mkv")),
            ("Y:/Library", r"Y:\Library\电影\Film (2019)\f.mkv", Some("电影/Film (2019)/f.mkv")),
            (r"y:\library", r"Y:\Library/a\\f.mkv", Some("a/f.mkv")),
            (r"Y:\Library", r"Y:\Library\..\f.mkv", None),
            (r"\\nas\share", r"\\NAS\share\f.mkv", Some("f.mkv")),
            ("//nas/share", r"\\nas\share\f.mkv", Some("f.mkv")),
            ("/nas/share", r"\\nas\share\f.mkv", None),
            ("smb://nas/share", r"smb://nas/share\a\f.mkv", Some("a/f.mkv")),
        ] {
            assert_eq!(strip(prefix, path).as_deref(), rest, "{prefix} {path}");
        }
    }

    #[test]
    fn random_paths_map_to_their_own_tail_or_to_nothing() {
        const NAMES: [&str; 9] = ["a", "ab", "海 (2020)", "a%20b", "#1", "One+One", "...", "..", "a.mkv"];
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let mut names = |most| (0..rng.usize(1..most)).map(|_| NAMES[rng.usize(..9)]).collect::<Vec<_>>();
            let (prefix, path) = (names(3), names(6));
            let expected =
                path.strip_prefix(&prefix[..]).filter(|rest| !rest.contains(&"..")).map(|r| r.join("/"));
            for (root, slash) in [("/", "/"), (r"Y:\", r"\"), (r"\\nas\", r"\")] {
                let spell = |names: &[&str]| format!("{root}{}", names.join(slash));
                assert_eq!(strip(&spell(&prefix), &spell(&path)), expected, "{prefix:?} {path:?}");
            }
        }
    }

    #[test]
    fn a_target_path_stays_inside() {
        assert_eq!(TargetPath::new("/a//./b/").unwrap().as_bytes(), b"a/b");
        assert_eq!(TargetPath::new("a/../b"), Err(PathError::Climbs));
        assert_eq!(TargetPath::new("a\0"), Err(PathError::Nul));
        assert_eq!(TargetPath::new("a".repeat(5000)), Err(PathError::TooLong));
        assert_eq!(TargetPath::new("ab/c").unwrap().strip_prefix("a"), None);
    }
}
