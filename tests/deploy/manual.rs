//! The documentation against the product.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use shared::settings::{Environment, Role, Settings};
use standin::harness::{Launch, SECRET};

use crate::{BINARY, shipped};

/// Why settings that hold only an unknown key in `section`, such as `Sources[]`, are refused.
fn complaint(section: &str) -> String {
    let nest = |inner: Value, key: &str| match key.strip_suffix("[]") {
        Some(list) => json!({ list: [inner] }),
        None => json!({ key: inner }),
    };
    let file = section.split_terminator('.').rev().fold(json!({"0": "0"}), nest).to_string();
    Settings::parse(file.as_bytes(), &Environment::default(), Role::Tool).unwrap_err().to_string()
}

/// The full names of the keys in a section, which its complaint lists. `None` for a plain value.
fn keys_in(section: &str) -> Option<Vec<String>> {
    let complaint = complaint(section);
    if complaint.contains("must be a list") {
        return keys_in(&format!("{section}[]"));
    }
    let names = complaint.split_once("The keys here are ")?.1.split(", ");
    let keys = names.map(|name| format!("{section}.{name}").trim_start_matches('.').to_owned());
    Some(keys.flat_map(|key| keys_in(&key).unwrap_or_else(|| vec![key])).collect())
}

#[test]
fn the_settings_page_has_every_key_and_no_other() {
    let keys = keys_in("").unwrap().into_iter().map(|key| key.replace("Backends[]", "Backend"));
    let keys: BTreeSet<String> = keys.collect();
    let page = shipped::text("docs/settings.md");
    let tables = page.split("| Key | Default |").skip(1).map(|rest| rest.split("\n\n").next().unwrap());
    let first_cells = tables.flat_map(|table| table.lines().skip(2)).filter_map(|row| row.split('|').nth(1));
    let documented = first_cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).map(str::to_owned);
    let documented: BTreeSet<String> = documented.collect();
    let (missing, stale) = (&keys - &documented, &documented - &keys);
    assert!(
        missing.is_empty() && stale.is_empty(),
        "add to docs/settings.md: {missing:?}; remove: {stale:?}"
    );
}

#[test]
fn the_example_settings_lack_only_a_secret() {
    let example = shipped::text("config.yaml");
    let refused = Launch::new(BINARY, "run").settings(&example).run().failure();
    assert!(refused.stderr.contains("Encipher"), "{}", refused.stderr);

    let is_setting = |line: &&str| line.starts_with(' ') || (line.ends_with(':') && !line.contains(' '));
    let uncommented = example.lines().map(|line| line.strip_prefix("# ").filter(is_setting).unwrap_or(line));
    let uncommented = uncommented.collect::<Vec<_>>().join("\n");
    let secret = Environment::from_iter([("REELGATE_ENCIPHER", SECRET)]);
    let admin = |text: &str| Settings::parse(text.as_bytes(), &secret, Role::Both).unwrap().admin.listen;
    assert!(admin(&example).is_none() && admin(&uncommented).is_some());
}
