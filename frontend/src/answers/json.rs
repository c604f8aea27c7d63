//! Editing the fields of one JSON object while the other values stay as they were written.

use std::borrow::Cow;
use std::fmt;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

/// Most keys have no escape, and then need no copy.
#[derive(Deserialize)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

/// A JSON object whose values are kept as they were written. Keys match in any letter case.
#[derive(Default)]
pub struct Object<'a> {
    fields: Vec<(Cow<'a, str>, Cow<'a, str>)>,
    is_changed: bool,
}

impl<'a> Object<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        serde_json::Deserializer::from_str(text).deserialize_map(Self::default()).ok()
    }

    pub fn is_changed(&self) -> bool {
        self.is_changed
    }

    /// The value as it is written. Of a repeated key, players read the last.
    pub fn raw(&self, key: &str) -> Option<&str> {
        self.fields.iter().rfind(|(known, _)| known.eq_ignore_ascii_case(key)).map(|(_, value)| &**value)
    }

    pub fn text(&self, key: &str) -> Option<String> {
        let raw = self.raw(key)?;
        let inside = raw.strip_prefix('"')?.strip_suffix('"')?;
        // Half of a surrogate pair is no text for Rust, but a player would still read the rest.
        Some(serde_json::from_str(raw).unwrap_or_else(|_| inside.replace("\\/", "/")))
    }

    pub fn flag(&self, key: &str) -> Option<bool> {
        self.raw(key)?.trim_matches('"').to_ascii_lowercase().parse().ok()
    }

    /// The objects in a list.
    pub fn objects(&self, key: &str) -> Vec<Object<'_>> {
        elements(self.raw(key).unwrap_or_default()).filter_map(Object::parse).collect()
    }

    pub fn set(&mut self, key: &str, value: impl Into<serde_json::Value>) {
        self.set_raw(key, value.into().to_string());
    }

    /// Lets `edit` change each object in a list.
    pub fn edit_objects(&mut self, key: &str, edit: impl Fn(&mut Object<'_>)) {
        let Some(list) = self.raw(key) else { return };
        let edit_element = |element| {
            let mut object = Object::parse(element)?;
            edit(&mut object);
            object.is_changed.then(|| object.to_string())
        };
        let mut edited = String::new();
        let mut copied = 0;
        for element in elements(list) {
            if let Some(new) = edit_element(element) {
                let start = element.as_ptr().addr() - list.as_ptr().addr();
                edited.extend([&list[copied..start], &new]);
                copied = start + element.len();
            }
        }
        if copied > 0 {
            self.set_raw(key, edited + &list[copied..]);
        }
    }

    pub fn remove(&mut self, keys: &[&str]) {
        let count = self.fields.len();
        self.fields.retain(|(known, _)| !keys.iter().any(|key| known.eq_ignore_ascii_case(key)));
        self.is_changed |= self.fields.len() < count;
    }

    fn set_raw(&mut self, key: &str, value: String) {
        self.is_changed = true;
        let mut is_present = false;
        for field in self.fields.iter_mut().filter(|(known, _)| known.eq_ignore_ascii_case(key)) {
            field.1 = value.clone().into();
            is_present = true;
        }
        if !is_present {
            let mut key = key.to_owned();
            if self.fields.first().is_some_and(|(first, _)| first.starts_with(char::is_lowercase)) {
                key[..1].make_ascii_lowercase();
            }
            self.fields.push((key.into(), value.into()));
        }
    }
}

/// Nothing, if the text is no list.
fn elements(list: &str) -> impl Iterator<Item = &str> {
    serde_json::from_str::<Vec<&RawValue>>(list).unwrap_or_default().into_iter().map(RawValue::get)
}

impl<'a> Visitor<'a> for Object<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(mut self, mut fields: M) -> Result<Self, M::Error> {
        while let Some((Key(key), value)) = fields.next_entry::<Key<'a>, &RawValue>()? {
            self.fields.push((key, value.get().into()));
        }
        Ok(self)
    }
}

impl fmt::Display for Object<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("{")?;
        for (index, (key, value)) in self.fields.iter().enumerate() {
            if index > 0 {
                f.write_str(",")?;
            }
            match key {
                Cow::Borrowed(plain) => write!(f, "\"{plain}\":{value}")?,
                Cow::Owned(key) => write!(f, "{}:{value}", serde_json::Value::from(&**key))?,
            }
        }
        f.write_str("}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_edited_values_change() {
        let text = r#"{"a\"b":1,"list":[ {"path" : "keep"}, null,
            {"path":"old","rate":23.9760240000000010,"name":"\u6D77"} ]}"#;
        let mut object = Object::parse(text).unwrap();
        object.edit_objects("List", |_| {});
        assert!(!object.is_changed());
        object.edit_objects("List", |element| {
            if element.text("Path").unwrap() == "old" {
                element.set("Path", "new");
                element.set("IsRemote", false);
            }
        });
        assert_eq!(
            object.to_string(),
            text.replace("old", "new").replace(r#"6D77""#, r#"6D77","isRemote":false"#)
        );
    }
}
