//! YAML as a tree that remembers lines. Scalars stay text until a setting says what they should be,
//! so `port: "8096"` is a number and a secret of digits keeps its leading zeros.

use std::collections::HashMap;

use saphyr_parser::{Event, Parser, ScalarStyle};

use super::error::{Place, SettingsError};

const MAX_DEPTH: usize = 16;

/// Counted after aliases are expanded, so that a few lines cannot fill the memory.
const MAX_WEIGHT: usize = 8 * super::MAX_SETTINGS_BYTES;
const NODE_WEIGHT: usize = 64;

#[derive(Debug, Default, Clone)]
pub(super) struct Node {
    pub place: Place,
    pub value: Value,
}

#[derive(Debug, Default, Clone)]
pub(super) enum Value {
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

pub(super) fn parse(yaml: &str) -> Result<Node, SettingsError> {
    let yaml = plain_punctuation(yaml);
    let mut builder = Builder { events: Parser::new_from_str(&yaml), anchors: HashMap::new(), weight: 0 };
    let mut root = Node::default();
    while let Some(document) = builder.node(0)? {
        match (&root.value, &document.value) {
            (_, Value::Blank) => {}
            (Value::Blank, _) => root = document,
            _ => {
                return Err(fault(
                    &document.place,
                    "a second YAML document starts here; remove the `---` above",
                ));
            }
        }
    }
    Ok(root)
}

/// Text copied from a web page brings no-break spaces and its code fence, and a Chinese keyboard types
/// a wide colon. Only what stands before a value is changed, and every line keeps its number.
fn plain_punctuation(yaml: &str) -> String {
    let lines = yaml.split_inclusive('\n').map(|line| {
        if line.starts_with("```") {
            return format!("#{line}");
        }
        let text = line.trim_start_matches([' ', '\u{a0}', '-']);
        let indent = line[..line.len() - text.len()].replace('\u{a0}', " ");
        let (key, rest) = text.split_at(text.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(0));
        match rest.strip_prefix(":\u{a0}").or_else(|| rest.strip_prefix('：')).filter(|_| !key.is_empty()) {
            Some(value) => format!("{indent}{key}: {}", value.trim_start_matches('\u{a0}')),
            None => indent + text,
        }
    });
    lines.collect()
}

fn fault(place: &Place, problem: impl std::fmt::Display) -> SettingsError {
    SettingsError::new(problem).about("", place)
}

struct Builder<'a> {
    events: Parser<'a, saphyr_parser::StrInput<'a>>,
    /// Each anchored node with its weight.
    anchors: HashMap<usize, (Node, usize)>,
    weight: usize,
}

impl Builder<'_> {
    /// The next node, or `None` at the end of the list, map or stream.
    fn node(&mut self, depth: usize) -> Result<Option<Node>, SettingsError> {
        let Some((event, span)) = self.events.next().transpose().map_err(syntax)? else { return Ok(None) };
        let (place, weight_before) = (Place::Line(span.start.line()), self.weight);
        if depth > MAX_DEPTH {
            return Err(fault(&place, format!("the settings nest deeper than {MAX_DEPTH} levels")));
        }
        let (value, anchor) = match event {
            Event::Scalar(text, style, anchor, tag) => {
                self.weight += text.len();
                let null = style == ScalarStyle::Plain && matches!(&*text, "~" | "null" | "Null" | "NULL");
                // YAML would drop the start of such a password, or all of it.
                if tag.is_some_and(|tag| !tag.is_yaml_core_schema())
                    || (anchor != 0 && (null || text.is_empty()))
                {
                    return Err(fault(&place, "a value that begins with `!` or `&` must be in quotes"));
                }
                if style == ScalarStyle::Plain && text.starts_with(['“', '‘']) && text.ends_with(['”', '’'])
                {
                    return Err(fault(&place, "a value is in curly quotes; use straight ones"));
                }
                (if null { Value::Blank } else { Value::text(&text) }, anchor)
            }
            Event::SequenceStart(anchor, _) => (Value::List(self.list(depth + 1)?), anchor),
            Event::MappingStart(anchor, _) => (Value::Map(self.map(depth + 1)?), anchor),
            Event::Alias(anchor) => {
                let (node, weight) =
                    self.anchors.get(&anchor).ok_or_else(|| fault(&place, "an alias names itself"))?;
                self.weight += weight;
                (node.value.clone(), 0)
            }
            Event::SequenceEnd | Event::MappingEnd | Event::StreamEnd => return Ok(None),
            _ => return self.node(depth),
        };
        self.weight += NODE_WEIGHT;
        if self.weight > MAX_WEIGHT {
            return Err(fault(&place, "the settings hold too many values once aliases are expanded"));
        }
        let node = Node { place, value };
        if anchor != 0 {
            self.anchors.insert(anchor, (node.clone(), self.weight - weight_before));
        }
        Ok(Some(node))
    }

    fn list(&mut self, depth: usize) -> Result<Vec<Node>, SettingsError> {
        std::iter::from_fn(|| self.node(depth).transpose()).collect()
    }

    fn map(&mut self, depth: usize) -> Result<Vec<(String, Node)>, SettingsError> {
        let (mut entries, mut merged) = (Vec::new(), Vec::new());
        while let Some(key) = self.node(depth)? {
            let Value::Text(name) = key.value else {
                return Err(fault(&key.place, "a key must be a plain word"));
            };
            match self.node(depth)?.unwrap_or_default().value {
                Value::Map(defaults) if name == "<<" => merged.extend(defaults),
                value => entries.push((name, Node { place: key.place, value })),
            }
        }
        let own: std::collections::HashSet<_> = entries.iter().map(|(name, _)| name.to_lowercase()).collect();
        entries.extend(merged.into_iter().filter(|(name, _)| !own.contains(&name.to_lowercase())));
        Ok(entries)
    }
}

fn syntax(error: saphyr_parser::ScanError) -> SettingsError {
    let cure = if error.info().contains("escape") || error.info().contains("hexadecimal") {
        "put a value with backslashes in single quotes"
    } else {
        "indent with spaces, and put a value with special characters in quotes"
    };
    // The parser quotes the character that it stumbled on, which may be part of a secret.
    let info = error.info().split('`').next().unwrap_or_default().trim_end_matches([' ', ':']);
    fault(&Place::Line(error.marker().line()), format!("not valid YAML ({info}); {cure}"))
}
