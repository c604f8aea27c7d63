//! A URL with credentials and headers survives being sealed in a link, and keeps them out of its address.

use shared::remote::RemoteUrl;

pub fn check(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    for line in [text.to_string(), format!("http://{text}")] {
        RemoteUrl::parse(&line).iter().for_each(assert_sound);
    }
}

pub(super) fn assert_sound(remote: &RemoteUrl) {
    let (url, line) = (&remote.url, remote.to_line());
    assert!(matches!(url.scheme(), "http" | "https") && url.has_host(), "{line}");
    assert!(url.username().is_empty() && url.password().is_none() && url.fragment().is_none(), "{line}");
    assert!(
        !remote.headers.contains_key("range") && !remote.headers.contains_key("content-length"),
        "{line}"
    );
    assert!(!line.contains(|c: char| c.is_control() || c == ' '), "{line}");
    let again = RemoteUrl::parse(&line).unwrap_or_else(|error| panic!("{line} is not read back: {error}"));
    assert!(again == *remote, "{line} is read back as {}", again.to_line());
}
