//! The arrows on the architecture page are the imports in the code.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

type Imports = BTreeMap<String, BTreeSet<String>>;

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// The arrows that the page draws below the heading of one crate's folder.
fn drawn(folder: &str) -> Imports {
    let page = fs::read_to_string(root().join("docs/architecture.md")).unwrap();
    let lines = page.lines().skip_while(|line| *line != folder).skip(1);
    let arrows = lines.map_while(|line| line.trim().split_once(" ─▶ "));
    arrows.map(|(from, to)| (from.to_owned(), to.split(", ").map(str::to_owned).collect())).collect()
}

fn text_below(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| text_below(&entry.unwrap().path())).collect(),
        Err(_) => fs::read_to_string(path).unwrap(),
    }
}

/// What each top module of a crate names after `crate::`.
fn imported(folder: &str) -> Imports {
    let paths = fs::read_dir(root().join(folder)).unwrap().map(|entry| entry.unwrap().path());
    let modules: BTreeMap<_, _> = paths
        .map(|path| (path.file_stem().unwrap().to_str().unwrap().to_owned(), text_below(&path)))
        .collect();
    let names_after = |rest: &str| -> Vec<String> {
        let list = rest.strip_prefix('{').map(|list| list.split('}').next().unwrap());
        let paths = list.map_or(vec![rest], |list| list.split(',').collect());
        let first_name =
            |path: &str| path.trim().chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect();
        paths.into_iter().map(first_name).collect()
    };
    let imports_of = |(module, text): (&String, &String)| {
        let names = text.split("crate::").skip(1).flat_map(names_after);
        (module.clone(), names.filter(|name| name != module && modules.contains_key(name)).collect())
    };
    modules.iter().filter(|(module, _)| *module != "lib").map(imports_of).collect()
}

fn reachable(arrows: &Imports, from: &str) -> BTreeSet<String> {
    let mut reached = BTreeSet::new();
    let mut waiting = vec![from];
    while let Some(module) = waiting.pop() {
        let next = arrows.get(module).into_iter().flatten();
        waiting.extend(next.filter(|next| reached.insert((*next).clone())).map(String::as_str));
    }
    reached
}

#[test]
fn the_architecture_page_shows_the_real_imports_and_they_form_no_circle() {
    let mut faults = Vec::new();
    for folder in ["shared/src/", "frontend/src/", "backend/src/"] {
        let drawn = drawn(folder);
        let imported = imported(folder);
        for (module, imports) in &imported {
            let allowed = reachable(&drawn, module);
            if allowed.contains(module) {
                faults.push(format!("{folder}{module} is part of a circle"));
            }
            faults.extend(
                imports.difference(&allowed).map(|to| format!("{folder}{module} ─▶ {to} is not drawn")),
            );
        }
        for (module, arrows) in &drawn {
            let unused = arrows.difference(&imported[module]);
            faults.extend(unused.map(|to| format!("{folder}{module} does not import {to}")));
        }
    }
    assert!(faults.is_empty(), "docs/architecture.md differs from the code:\n{}", faults.join("\n"));
}
