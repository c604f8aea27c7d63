//! Parses YAML with serde-saphyr into values that know their line.
//!
//! A scalar stays text until a setting gives it a type. So `port: "8096"` is a number, and a secret of
//! digits keeps its leading zeros.

use std::collections::HashSet;
use std::fmt;

use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_saphyr::budget::BudgetBreach;
use serde_saphyr::granit_parser::{Event, Parser};
use serde_saphyr::{DuplicateKeyPolicy, Error, MergeKeyPolicy, NonFiniteFloatPolicy, Spanned};

use crate::settings::schema::{Position, SettingsError};

const MAX_DEPTH: usize = 16;
/// Counted after aliases are expanded, so that a few lines cannot fill the memory.
const MAX_EXPANDED_BYTES: usize = 8 * 1024 * 1024;
/// What each value counts in addition to its text.
const BYTES_PER_VALUE: usize = 64;
/// The start of a range of private-use characters.
const HIDDEN_CONTROLS: u32 = 0x10_ff00;
const TOO_MANY_VALUES: &str = "the settings hold too many values once aliases are expanded";

#[derive(Debug, Default, Clone)]
pub struct Node {
    pub position: Position,
    pub value: Value,
}

#[derive(Debug, Default, Clone)]
pub enum Value {
    /// Null or empty text, either of which leaves a setting at its default.
    #[default]
    Blank,
    Text(String),
    List(Vec<Node>),
    Map(Vec<(String, Node)>),
}

impl Value {
    pub fn text(text: &str) -> Self {
        if text.is_empty() { Self::Blank } else { Self::Text(text.to_owned()) }
    }
}

pub fn parse(text: &str) -> Result<Node, SettingsError> {
    let text: String = text.split_inclusive('\n').map(with_ascii_punctuation).collect();
    let text: String = text.chars().map(hide_control_character).collect();
    check_quoting(&text)?;
    let options = serde_saphyr::options! {
        budget: serde_saphyr::budget! {
            max_depth: MAX_DEPTH,
            max_nodes: MAX_EXPANDED_BYTES / BYTES_PER_VALUE,
            max_aliases: MAX_EXPANDED_BYTES / BYTES_PER_VALUE,
            max_total_scalar_bytes: MAX_EXPANDED_BYTES,
            enforce_alias_anchor_ratio: false,
        },
        // We compare keys ourselves, because they match in any letter case.
        duplicate_keys: DuplicateKeyPolicy::PassThrough,
        merge_keys: MergeKeyPolicy::AsOrdinary,
        non_finite_float_policy: NonFiniteFloatPolicy::PassThrough,
        // A snippet quotes lines of the file, which may hold a secret.
        with_snippet: false,
    };
    let mut documents: Vec<Spanned<Parsed>> =
        serde_saphyr::from_multiple_with_options(&text, options).map_err(describe)?;
    documents.retain(|document| !matches!(&document.value, Parsed::Text(text) if text.is_empty()));
    if let Some(second) = documents.get(1) {
        return Err(at_line(
            second.referenced.line(),
            "a second YAML document starts here; remove the `---` above",
        ));
    }
    let Some(root) = documents.pop() else { return Ok(Node::default()) };
    Converter { text: &text, expanded_bytes: 0 }.node(root)
}

/// Text copied from a web page has no-break spaces and a code fence, and a Chinese keyboard types
/// a wide colon. Only the part of the line before the value is changed.
fn with_ascii_punctuation(line: &str) -> String {
    if line.starts_with("```") {
        return format!("#{line}");
    }
    let text = line.trim_start_matches([' ', '\u{a0}', '-']);
    let indent = line[..line.len() - text.len()].replace('\u{a0}', " ");
    let (key, rest) = text.split_at(text.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(0));
    match rest.strip_prefix(":\u{a0}").or_else(|| rest.strip_prefix('：')) {
        Some(value) if !key.is_empty() => format!("{indent}{key}: {}", value.trim_start_matches('\u{a0}')),
        _ => indent + text,
    }
}

/// YAML forbids control characters, even in a comment, but text that was once saved in a wrong encoding
/// has them. While the parser runs, each is replaced with a private-use character.
fn hide_control_character(c: char) -> char {
    let is_hidden = c.is_control() && !matches!(c, '\0' | '\t' | '\n' | '\r');
    if is_hidden { char::from_u32(HIDDEN_CONTROLS + u32::from(c)).unwrap_or(c) } else { c }
}

fn restore_control_character(c: char) -> char {
    let original = u32::from(c).checked_sub(HIDDEN_CONTROLS).and_then(char::from_u32);
    original.filter(|original| original.is_control()).unwrap_or(c)
}

/// Refuses valid YAML that changes a password: `!abc` is a tag, `&abc` is an anchor, and curly quotes
/// become part of the value. serde shows neither anchors nor quotes, so this reads the parser's events.
fn check_quoting(text: &str) -> Result<(), SettingsError> {
    for (event, span) in Parser::new_from_str(text).map_while(Result::ok) {
        let Event::Scalar { value, style, anchor_id, tag, .. } = event else { continue };
        let line = span.start.line() as u64;
        let is_blank =
            value.is_empty() || (style.is_plain() && matches!(&*value, "~" | "null" | "Null" | "NULL"));
        if tag.is_some_and(|tag| !tag.is_yaml_core_schema()) || (anchor_id != 0 && is_blank) {
            return Err(at_line(line, "a value that begins with `!` or `&` must be in quotes"));
        }
        if style.is_plain() && value.starts_with(['“', '‘']) && value.ends_with(['”', '’']) {
            return Err(at_line(line, "a value is in curly quotes; use straight ones"));
        }
    }
    Ok(())
}

fn at_line(line: u64, problem: impl fmt::Display) -> SettingsError {
    SettingsError::new(problem).about("", &Position::Line(line))
}

/// serde-saphyr's own messages can quote a value, so only the parser's description of the syntax is used.
fn describe(error: Error) -> SettingsError {
    const ADVICE: &str = "indent with spaces, and put a value with special characters in quotes";
    let problem = match error.original_error() {
        Error::Budget { breach: BudgetBreach::Depth { .. }, .. } => {
            format!("the settings nest deeper than {MAX_DEPTH} levels")
        }
        Error::Budget { .. } | Error::AliasReplayLimitExceeded { .. } => TOO_MANY_VALUES.to_owned(),
        Error::UnknownAnchor { .. } => format!("not valid YAML (`*` names an unknown anchor); {ADVICE}"),
        Error::RecursiveReferencesRequireWeakTypes { .. } => "an alias names itself".to_owned(),
        Error::ExternalMessage { msg, .. } => {
            // The parser quotes the unexpected character, which may be part of a secret.
            let cause = msg.split('`').next().unwrap_or_default().trim_end_matches([' ', ':']);
            let is_escape = cause.contains("escape") || cause.contains("hexadecimal");
            let advice = if is_escape { "put a value with backslashes in single quotes" } else { ADVICE };
            format!("not valid YAML ({cause}); {advice}")
        }
        _ => format!("not valid YAML; {ADVICE}"),
    };
    at_line(error.location().map_or(1, |location| location.line()), problem)
}

/// A value as serde-saphyr gives it.
enum Parsed {
    Text(String),
    /// It arrives converted, so `0x10` and `016` look the same. Its text is taken from the file.
    NumberOrBool,
    List(Vec<Spanned<Parsed>>),
    Map(Vec<(Spanned<Parsed>, Spanned<Parsed>)>),
}

impl<'de> Deserialize<'de> for Parsed {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ParsedVisitor)
    }
}

struct ParsedVisitor;

macro_rules! numbers_and_bools {
    ($($visit:ident $type:ty),*) => {$(
        fn $visit<E: de::Error>(self, _: $type) -> Result<Parsed, E> {
            Ok(Parsed::NumberOrBool)
        }
    )*};
}

impl<'de> Visitor<'de> for ParsedVisitor {
    type Value = Parsed;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any YAML value")
    }

    numbers_and_bools!(visit_bool bool, visit_i64 i64, visit_u64 u64, visit_i128 i128, visit_u128 u128, visit_f64 f64);

    fn visit_unit<E: de::Error>(self) -> Result<Parsed, E> {
        self.visit_str("")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Parsed, E> {
        Ok(Parsed::Text(text.chars().map(restore_control_character).collect()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Parsed, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose()).collect::<Result<_, _>>().map(Parsed::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Parsed, A::Error> {
        std::iter::from_fn(|| entries.next_entry().transpose()).collect::<Result<_, _>>().map(Parsed::Map)
    }
}

struct Converter<'a> {
    text: &'a str,
    expanded_bytes: usize,
}

impl Converter<'_> {
    fn node(&mut self, parsed: Spanned<Parsed>) -> Result<Node, SettingsError> {
        let value = match parsed.value {
            Parsed::Text(text) => Value::text(&text),
            Parsed::NumberOrBool => {
                let span = parsed.defined.span();
                let start = span.byte_offset().unwrap_or_default() as usize;
                let end = start + span.byte_len().unwrap_or_default() as usize;
                // It has quotes only after a tag, as in `!!int "80"`.
                Value::text(self.text[start..end].trim_matches(['"', '\'']))
            }
            Parsed::List(items) => {
                Value::List(items.into_iter().map(|item| self.node(item)).collect::<Result<_, _>>()?)
            }
            Parsed::Map(entries) => self.map(entries)?,
        };
        self.expanded_bytes += BYTES_PER_VALUE + if let Value::Text(text) = &value { text.len() } else { 0 };
        if self.expanded_bytes > MAX_EXPANDED_BYTES {
            return Err(at_line(parsed.referenced.line(), TOO_MANY_VALUES));
        }
        Ok(Node { position: Position::Line(parsed.referenced.line()), value })
    }

    /// Each value gets the line of its key. Entries under `<<` are added unless the map has that key.
    fn map(&mut self, parsed: Vec<(Spanned<Parsed>, Spanned<Parsed>)>) -> Result<Value, SettingsError> {
        let mut entries = Vec::new();
        let mut merged = Vec::new();
        for (key, value) in parsed {
            let line = key.defined.line();
            let Value::Text(name) = self.node(key)?.value else {
                return Err(at_line(line, "a key must be a plain word"));
            };
            match self.node(value)?.value {
                Value::Map(defaults) if name == "<<" => merged.extend(defaults),
                value => entries.push((name, Node { position: Position::Line(line), value })),
            }
        }
        let own: HashSet<_> = entries.iter().map(|(name, _)| name.to_lowercase()).collect();
        entries.extend(merged.into_iter().filter(|(name, _)| !own.contains(&name.to_lowercase())));
        Ok(Value::Map(entries))
    }
}
