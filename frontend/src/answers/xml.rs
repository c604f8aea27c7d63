//! Emby answers in XML if it is asked to. That is not edited, so it is stopped before a path that is a URL.

use std::mem;

use memchr::memmem;

use super::filter::{self, ENDED_EARLY, Filter};
use crate::refusal::Refusal;

#[derive(Default)]
pub struct XmlGuard {
    /// The last tag, and as much of the text after it as has come.
    held: Vec<u8>,
    /// How much of `held` has been passed on.
    sent: usize,
}

impl XmlGuard {
    fn release(&mut self, output: &mut Vec<u8>) -> Result<(), Refusal> {
        let element = mem::take(&mut self.held);
        if is_url_path(&element) {
            return Err(Refusal::BadResponse("it is XML with a URL; ask for JSON"));
        }
        output.extend_from_slice(&element[mem::take(&mut self.sent)..]);
        Ok(())
    }
}

impl Filter for XmlGuard {
    fn push(&mut self, chunk: &[u8], output: &mut Vec<u8>) -> Result<(), Refusal> {
        for piece in chunk.split_inclusive(|&byte| byte == b'<') {
            filter::hold(&mut self.held, piece)?;
            if piece.ends_with(b"<") {
                self.release(output)?;
            }
        }
        if split_tag(&self.held).is_some_and(|(name, _)| !is_path(name)) {
            output.extend_from_slice(&self.held[self.sent..]);
            self.sent = self.held.len();
        }
        Ok(())
    }

    fn finish(&self) -> Result<(), Refusal> {
        if self.sent == self.held.len() { Ok(()) } else { Err(ENDED_EARLY) }
    }
}

/// The name of the tag at the start, and the text after the tag.
fn split_tag(element: &[u8]) -> Option<(&[u8], &[u8])> {
    let (tag, text) = element.split_at(memchr::memchr(b'>', element)?);
    Some((tag.split(u8::is_ascii_whitespace).next()?, text))
}

fn is_path(name: &[u8]) -> bool {
    !name.starts_with(b"/") && name.last_chunk::<4>().is_some_and(|end| end.eq_ignore_ascii_case(b"path"))
}

fn is_url_path(element: &[u8]) -> bool {
    split_tag(element).is_some_and(|(name, text)| is_path(name) && memmem::find(text, b"://").is_some())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_stopped_and_all_else_passes_wherever_the_chunks_end() {
        for (path, is_url) in [("/media/a.mkv", false), ("http://KEY.test/a.mkv", true)] {
            let xml = format!("<Item xmlns='http://x.test'><d2:PATH a='b'>{path}</d2:PATH></Item>\n");
            for size in 1..=xml.len() {
                let mut guard = XmlGuard::default();
                let mut output = Vec::new();
                let pushed = xml.as_bytes().chunks(size).try_for_each(|it| guard.push(it, &mut output));
                let output = String::from_utf8(output).unwrap();
                assert_eq!(pushed.and_then(|()| guard.finish()).is_err(), is_url);
                assert!(if is_url { !output.contains("KEY") } else { output == xml }, "{output}");
            }
        }
    }
}
