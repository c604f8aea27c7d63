//! Editing the media sources in a JSON answer while every other byte stays as it was.

use std::borrow::Cow;
use std::fmt;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

/// The end of the keys `MediaSources` and `mediaSources`. Inside a string, its quote would be escaped.
const KEY_END: &str = "ediaSources\"";

/// `text` with each source for which `edit` gives a new text replaced, or `None` if there was none.
pub fn edit_sources(text: &str, mut edit: impl FnMut(&str) -> Option<String>) -> Option<String> {
    let mut edited = String::new();
    let mut copied = 0;
    for (at, _) in text.match_indices(KEY_END) {
        if at < copied {
            continue;
        }
        let Some(value) = text[at + KEY_END.len()..].trim_start().strip_prefix(':') else { continue };
        let sources = Vec::<&RawValue>::deserialize(&mut serde_json::Deserializer::from_str(value));
        for source in sources.unwrap_or_default().into_iter().map(RawValue::get) {
            if let Some(new) = edit(source) {
                let start = source.as_ptr().addr() - text.as_ptr().addr();
                edited.extend([&text[copied..start], &new]);
                copied = start + source.len();
            }
        }
    }
    (copied > 0).then(|| edited + &text[copied..])
}

/// A JSON object whose values are kept as they were written. Keys match in any letter case.
pub struct Object<'a>(Vec<(String, Cow<'a, str>)>);

impl<'a> Object<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        serde_json::Deserializer::from_str(text).deserialize_map(Self(Vec::new())).ok()
    }

    pub fn text(&self, key: &str) -> Option<String> {
        serde_json::from_str(&self.0.iter().find(|(known, _)| known.eq_ignore_ascii_case(key))?.1).ok()
    }

    pub fn set(&mut self, key: &str, value: impl Into<serde_json::Value>) {
        let value = value.into().to_string().into();
        if let Some(field) = self.0.iter_mut().find(|(known, _)| known.eq_ignore_ascii_case(key)) {
            field.1 = value;
            return;
        }
        let mut key = key.to_owned();
        if self.0.first().is_some_and(|(first, _)| first.starts_with(char::is_lowercase)) {
            key[..1].make_ascii_lowercase();
        }
        self.0.push((key, value));
    }

    pub fn remove(&mut self, keys: &[&str]) {
        self.0.retain(|(known, _)| !keys.iter().any(|key| known.eq_ignore_ascii_case(key)));
    }
}

impl<'a> Visitor<'a> for Object<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(mut self, mut fields: M) -> Result<Self, M::Error> {
        while let Some((key, value)) = fields.next_entry::<String, &RawValue>()? {
            self.0.push((key, value.get().into()));
        }
        Ok(self)
    }
}

impl fmt::Display for Object<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("{")?;
        for (index, (key, value)) in self.0.iter().enumerate() {
            write!(f, "{}{}:{value}", if index == 0 { "" } else { "," }, serde_json::Value::from(&**key))?;
        }
        f.write_str("}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_edited_values_change() {
        let text = r#"{"Name":"\"MediaSources\":[{}]", "Items":[{"mediaSources" : [ {"path":"keep"},
            {"path":"old","rate":23.9760240000000010,"name":"\u6D77"} ]}], "Tag":"MediaSources"}"#;
        let edited = edit_sources(text, |source| {
            let mut source = Object::parse(source).filter(|source| source.text("Path").unwrap() == "old")?;
            source.set("Path", "new");
            source.set("IsRemote", false);
            Some(source.to_string())
        });
        assert_eq!(
            edited.unwrap(),
            text.replace("old", "new").replace(r#"6D77""#, r#"6D77","isRemote":false"#)
        );
        assert_eq!(edit_sources(text, |_| None), None);
    }
}
