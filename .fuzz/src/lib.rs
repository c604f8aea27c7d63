//! What must hold for any input to each parser. Every module is one target of `scripts/fuzz`.

pub mod credentials;
pub mod index;
pub mod link;
pub mod pilipili;
pub mod record;
pub mod remote;
pub mod strm;

/// The first `N` lines of an input, the last with all the rest. Missing ones are empty.
fn fields<const N: usize>(input: &[u8]) -> [&[u8]; N] {
    let mut lines = input.splitn(N, |&byte| byte == b'\n');
    std::array::from_fn(|_| lines.next().unwrap_or_default())
}

/// `text` with a piece replaced: `edit` gives its place in two bytes, its length in one, and then the new piece.
fn tampered(text: &str, edit: &[u8]) -> Option<String> {
    let ([high, low, length], piece) = edit.split_first_chunk()?;
    let start = usize::from(u16::from_be_bytes([*high, *low])) % (text.len() + 1);
    let end = text.len().min(start + usize::from(length % 8));
    Some([text.get(..start)?, str::from_utf8(piece).ok()?, text.get(end..)?].concat())
}
