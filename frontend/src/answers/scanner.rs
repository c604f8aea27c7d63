//! Finding the media sources in JSON as it streams. Only one source is held at a time.

use std::mem;

use super::filter::{self, ENDED_EARLY, Filter};
use super::json::Object;
use crate::refusal::Refusal;

/// The ends of the keys that hold sources. Emby has `AlternateMediaSources` too, and a session has one source.
const KEY_ENDS: [&[u8]; 2] = [b"mediasources", b"mediasource"];
/// Enough for such a key with each letter escaped.
const MAX_KEY_BYTES: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Position {
    Elsewhere,
    /// After a string that names sources if it turns out to be a key.
    AfterKey,
    BeforeValue,
    InList,
    /// `depth` is that of the list or object around the source.
    InSource {
        depth: usize,
        is_listed: bool,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Quoting {
    Outside,
    InString,
    AfterBackslash,
}

/// Lets `edit` change each media source. Every other byte stays as it was.
pub struct Scanner<E> {
    edit: E,
    position: Position,
    quoting: Quoting,
    /// How many lists and objects are open.
    depth: usize,
    /// The start of the string that is being read, which may be a key.
    string: Vec<u8>,
    /// The start of the source that is being read.
    source: Vec<u8>,
}

impl<E: Fn(&mut Object<'_>)> Scanner<E> {
    pub fn new(edit: E) -> Self {
        Self {
            edit,
            position: Position::Elsewhere,
            quoting: Quoting::Outside,
            depth: 0,
            string: Vec::new(),
            source: Vec::new(),
        }
    }

    fn is_in_source(&self) -> bool {
        matches!(self.position, Position::InSource { .. })
    }

    /// Reads up to the next quote or backslash, and tells how many bytes that took.
    fn read_string(&mut self, rest: &[u8]) -> usize {
        let (count, quoting) = match self.quoting {
            Quoting::AfterBackslash => (1, Quoting::InString),
            _ => match memchr::memchr2(b'"', b'\\', rest) {
                Some(at) if rest[at] == b'"' => (at + 1, Quoting::Outside),
                Some(at) => (at + 1, Quoting::AfterBackslash),
                None => (rest.len(), Quoting::InString),
            },
        };
        self.quoting = quoting;
        if self.position == Position::Elsewhere {
            let room = MAX_KEY_BYTES - self.string.len();
            self.string.extend_from_slice(&rest[..count.min(room)]);
            if quoting == Quoting::Outside && names_sources(&self.string) {
                self.position = Position::AfterKey;
            }
        }
        count
    }

    /// Reads one byte outside strings.
    fn read_structure(&mut self, byte: u8) {
        use Position::*;
        let depth = self.depth;
        match byte {
            b'{' | b'[' => self.depth += 1,
            b'}' | b']' => self.depth = depth.saturating_sub(1),
            b'"' => {
                self.quoting = Quoting::InString;
                self.string.clear();
                self.string.push(byte);
            }
            b' ' | b'\t' | b'\r' | b'\n' => return,
            _ => {}
        }
        self.position = match (self.position, byte) {
            (InSource { depth, is_listed: true }, _) if depth == self.depth => InList,
            (InSource { depth, is_listed: false }, _) if depth == self.depth => Elsewhere,
            (AfterKey, b':') => BeforeValue,
            (BeforeValue, b'[') => InList,
            (BeforeValue, b'{') => InSource { depth, is_listed: false },
            (InList, b'{') => InSource { depth, is_listed: true },
            (InList, b']') | (AfterKey | BeforeValue, _) => Elsewhere,
            (unchanged, _) => unchanged,
        };
    }

    fn release_source(&mut self, output: &mut Vec<u8>) -> Result<(), Refusal> {
        let source = mem::take(&mut self.source);
        let text = String::from_utf8_lossy(&source);
        let mut fields = Object::parse(&text).ok_or(Refusal::BadResponse("a media source is not JSON"))?;
        (self.edit)(&mut fields);
        if fields.is_changed() {
            output.extend_from_slice(fields.to_string().as_bytes());
        } else {
            output.extend_from_slice(&source);
        }
        Ok(())
    }
}

impl<E: Fn(&mut Object<'_>) + Send + 'static> Filter for Scanner<E> {
    fn push(&mut self, chunk: &[u8], output: &mut Vec<u8>) -> Result<(), Refusal> {
        let mut copied = 0;
        let mut at = 0;
        while at < chunk.len() {
            if self.quoting != Quoting::Outside {
                at += self.read_string(&chunk[at..]);
                continue;
            }
            let was_in_source = self.is_in_source();
            self.read_structure(chunk[at]);
            if self.is_in_source() && !was_in_source {
                output.extend_from_slice(&chunk[copied..at]);
                copied = at;
            }
            at += 1;
            if was_in_source && !self.is_in_source() {
                filter::hold(&mut self.source, &chunk[copied..at])?;
                self.release_source(output)?;
                copied = at;
            }
        }
        if self.is_in_source() {
            return filter::hold(&mut self.source, &chunk[copied..]);
        }
        output.extend_from_slice(&chunk[copied..]);
        Ok(())
    }

    /// A server that marks a response's end by closing the connection shows a break in no other way.
    fn finish(&self) -> Result<(), Refusal> {
        if self.depth == 0 && self.quoting == Quoting::Outside { Ok(()) } else { Err(ENDED_EARLY) }
    }
}

/// `quoted` is a JSON string as it is written.
fn names_sources(quoted: &[u8]) -> bool {
    let has_key_end = |key: &[u8]| {
        KEY_ENDS.iter().any(|end| key[key.len().saturating_sub(end.len())..].eq_ignore_ascii_case(end))
    };
    if quoted.contains(&b'\\') {
        return serde_json::from_slice::<String>(quoted).is_ok_and(|key| has_key_end(key.as_bytes()));
    }
    quoted.strip_suffix(b"\"").is_some_and(has_key_end)
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;
    use serde_json::{Map, Value, json};

    use super::*;

    const SOURCE_KEYS: [&str; 5] =
        ["MediaSources", "mediaSources", "MEDIASOURCES", "AlternateMediaSources", "MediaSource"];
    const OTHER_KEYS: [&str; 6] = ["Items", "Path", "path", "MediaSourceId", "a\"b\\", "海"];
    const TEXTS: [&str; 7] = ["MediaSources", "\"MediaSources\":[{", "}]", "\\", "\\\"", "雾 🎬", ""];

    fn mark(source: &mut Object<'_>) {
        if source.raw("Path").is_some() {
            source.set("Path", "edited");
        }
    }

    fn scan<'a>(chunks: impl IntoIterator<Item = &'a [u8]>) -> (Vec<u8>, Result<(), Refusal>) {
        let mut scanner = Scanner::new(mark);
        let mut output = Vec::new();
        let pushed = chunks.into_iter().try_for_each(|chunk| scanner.push(chunk, &mut output));
        (output, pushed.and_then(|()| scanner.finish()))
    }

    fn random_value(rng: &mut Rng, levels: u8) -> Value {
        match rng.u8(..if levels == 0 { 3 } else { 6 }) {
            0 => Value::Null,
            1 => json!(rng.i32(..)),
            2 => json!(rng.choice(TEXTS).unwrap().repeat(rng.choice([1, 1, 200]).unwrap())),
            3 => random_object(rng, levels - 1),
            _ => (0..rng.u8(..4)).map(|_| random_object(rng, levels - 1)).chain([Value::Null]).collect(),
        }
    }

    fn random_object(rng: &mut Rng, levels: u8) -> Value {
        let keys = [&SOURCE_KEYS[..], &OTHER_KEYS].concat();
        let fields =
            (0..rng.u8(..5)).map(|_| (rng.choice(&keys).unwrap().to_string(), random_value(rng, levels)));
        Map::from_iter(fields).into()
    }

    /// The same edit on a parsed document, with no code in common with the scanner.
    fn edit_parsed(value: &mut Value, is_source: bool) {
        match value {
            Value::Array(list) => list.iter_mut().for_each(|element| edit_parsed(element, is_source)),
            Value::Object(fields) => {
                for (key, value) in fields {
                    if !is_source {
                        edit_parsed(value, SOURCE_KEYS.contains(&&**key));
                    } else if key.eq_ignore_ascii_case("path") {
                        *value = json!("edited");
                    }
                }
            }
            _ => {}
        }
    }

    #[test]
    fn random_splits_give_what_an_edit_of_the_whole_document_gives() {
        let mut rng = Rng::with_seed(12);
        let mut edited_count = 0;
        for _ in 0..2000 {
            let document = random_object(&mut rng, 3);
            let mut expected = document.clone();
            edit_parsed(&mut expected, false);
            edited_count += usize::from(expected != document);
            let is_compact = rng.bool();
            let text = if is_compact { document.to_string() } else { format!("{document:#}") };
            let longest = rng.choice([1, 7, 300, text.len()]).unwrap();
            let mut rest = text.as_bytes();
            let chunks = std::iter::from_fn(|| {
                let size = rng.usize(1..=longest).min(rest.len());
                rest.split_off(..size).filter(|chunk| !chunk.is_empty())
            });
            let (output, outcome) = scan(chunks);
            assert_eq!(outcome, Ok(()));
            assert_eq!(output, scan([text.as_bytes()]).0);
            assert_eq!(serde_json::from_slice::<Value>(&output).unwrap(), expected, "{text}");
            assert!(!is_compact || output == expected.to_string().as_bytes(), "{text}");
        }
        assert!(edited_count > 300, "{edited_count}");
    }

    #[test]
    fn a_document_that_breaks_off_anywhere_fails_and_shows_no_unedited_source() {
        let text = br#"{"Items":[{"Media\u0053ources" : [{"Path":"KEY","Streams":[{}]}]}],"Count":1}"#;
        for length in 1..=text.len() {
            let (output, outcome) = scan([&text[..length]]);
            assert_eq!(outcome.is_ok(), length == text.len());
            assert!(!String::from_utf8(output).unwrap().contains("KEY"));
        }
    }
}
