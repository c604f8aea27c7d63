//! What a `.strm` file points at.

use percent_encoding::percent_decode_str;

use crate::remote::{self, RemoteError, RemoteUrl};
use crate::text;

/// A larger file is some other kind of file with a wrong extension.
pub const MAX_STRM_BYTES: usize = 1024 * 1024;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum StrmTarget {
    /// One file behind an http(s) URL.
    Remote(Box<RemoteUrl>),
    /// A path as it was written, absolute or relative. It may lead outside the allowed folders.
    Local(String),
    /// A playlist or another protocol, which only the media server can play.
    Foreign,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum StrmError {
    #[error("the strm file names no URL or path: it is empty or has only comments")]
    Empty,
    #[error("the strm file is larger than 1 MiB")]
    TooLarge,
    #[error("the strm file is not text")]
    Binary,
    #[error("in the strm file, {0}")]
    Url(#[from] RemoteError),
}

/// Reads a whole strm file, and uses its [`first_line`].
pub fn parse(bytes: &[u8]) -> Result<StrmTarget, StrmError> {
    parse_line(&first_line(bytes)?)
}

/// The first line that is neither blank nor a comment, trimmed.
pub fn first_line(bytes: &[u8]) -> Result<String, StrmError> {
    if bytes.len() > MAX_STRM_BYTES {
        return Err(StrmError::TooLarge);
    }
    let text = text::decode(bytes);
    let mut lines = text.lines().map(trim);
    let is_comment = |line: &str| line.starts_with('#') || line.starts_with("```");
    lines.find(|line| !line.is_empty() && !is_comment(line)).map(str::to_owned).ok_or(StrmError::Empty)
}

/// Reads a source's `Path` as the media server reports it: a file, or a strm's content.
pub fn parse_reported(path: &str) -> Result<StrmTarget, StrmError> {
    if !trim(path).starts_with('#') {
        // A file's own name may end in a space or a quote, so only a URL is trimmed.
        return parse_line(if remote::is_http(trim(path)) { trim(path) } else { path });
    }
    match parse(path.as_bytes()) {
        // Emby can drop a line feed, which joins the URL to the comment before it.
        Err(StrmError::Empty) if !path.contains('|') || path.matches("://").count() == 1 => path
            .rfind("http://")
            .max(path.rfind("https://"))
            .map_or(Err(StrmError::Empty), |at| parse_line(trim(&path[at..]))),
        parsed => parsed,
    }
}

fn parse_line(line: &str) -> Result<StrmTarget, StrmError> {
    if line.contains('\0') {
        return Err(StrmError::Binary);
    }
    if remote::is_http(line) {
        let remote = RemoteUrl::parse(line)?;
        return Ok(if remote.is_playlist() {
            StrmTarget::Foreign
        } else {
            StrmTarget::Remote(remote.into())
        });
    }
    Ok(match line.split_once("://") {
        Some((scheme, path)) if scheme.eq_ignore_ascii_case("file") => {
            StrmTarget::Local(percent_decode_str(path).decode_utf8_lossy().into_owned())
        }
        Some((scheme, _)) if scheme.len() > 1 && !scheme.contains(['/', '\\']) => StrmTarget::Foreign,
        _ => StrmTarget::Local(line.to_owned()),
    })
}

/// Drops white space, zero-width marks from a paste, and the quotes that "Copy as path", `echo` or a chat adds.
fn trim(line: &str) -> &str {
    let line =
        line.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{200b}' | '\u{202a}' | '\u{feff}'));
    let mut quotes = [('"', '"'), ('\'', '\''), ('“', '”'), ('<', '>')].into_iter();
    quotes.find_map(|(open, close)| line.strip_prefix(open)?.strip_suffix(close)).unwrap_or(line)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn episode() -> Result<StrmTarget, StrmError> {
        Ok(StrmTarget::Remote(RemoteUrl::parse("http://up.test/e1.mkv").unwrap().into()))
    }

    #[test]
    fn comments_and_line_endings_are_skipped() {
        let crlf =
            "#EXTINF:-1,Pilot\r\n#KODIPROP:a=b\r\n\r\n http://up.test/e1.mkv \r\nhttp://other.test/\r\n";
        for saved in
            [crlf, &crlf.replace('\r', ""), &crlf.replace('\n', ""), "\u{feff}\"http://up.test/e1.mkv\""]
        {
            assert_eq!(parse(saved.as_bytes()), episode(), "{saved:?}");
        }
        assert_eq!(parse(b"#EXTINF:-1,Pilot\n\n"), Err(StrmError::Empty));
        assert_eq!(parse(&vec![b'a'; MAX_STRM_BYTES + 1]), Err(StrmError::TooLarge));
    }

    #[test]
    fn quotes_and_fences_are_not_part_of_the_url() {
        for saved in ["'URL' \r\n", "“URL”", "<URL>", "```text\nURL\n```\n"] {
            assert_eq!(parse(saved.replace("URL", "http://up.test/e1.mkv").as_bytes()), episode(), "{saved}");
        }
    }

    #[test]
    fn a_url_joined_to_its_comment_is_found() {
        assert_eq!(parse_reported("#EXTINF:-1,Pilot#KODIPROP:a=bhttp://up.test/e1.mkv"), episode());
    }

    #[test]
    fn playlists_and_other_protocols_are_foreign() {
        for line in ["https://tv.test/live.M3U8?key=1", "rtsp://cam.test/1", "plugin://video/1"] {
            assert_eq!(parse(line.as_bytes()), Ok(StrmTarget::Foreign));
        }
        assert_eq!(parse(b"file:///cloud/a%20b.mkv"), Ok(StrmTarget::Local("/cloud/a b.mkv".into())));
        assert_eq!(parse(b"/cloud/a%20b.mkv"), Ok(StrmTarget::Local("/cloud/a%20b.mkv".into())));
    }
}
