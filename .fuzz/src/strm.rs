//! A strm file means the same however it was saved.

use shared::strm::{self, StrmTarget};

pub fn check(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    for target in [strm::parse(input), strm::parse_reported(&text)] {
        if let Ok(StrmTarget::Remote(remote)) = target {
            super::remote::assert_sound(&remote);
            assert!(!remote.is_playlist());
        }
    }
    // A NUL is what tells UTF-16 from bytes, and is in no text file.
    if text.contains('\0') {
        return;
    }
    let marked = format!("\u{feff}{text}");
    let forms: [Vec<u8>; 5] = [
        marked.clone().into(),
        text.replace('\n', "\r\n").into(),
        [b"# \xb5\xe7\xd3\xb0\r\n\r\n", text.as_bytes()].concat(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    let plain = strm::parse(text.as_bytes());
    for (number, form) in forms.iter().enumerate() {
        assert_eq!(strm::parse(form), plain, "form {number}");
    }
}
