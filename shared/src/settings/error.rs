//! What is wrong with the settings, and where.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fmt::{self, Display};
use std::path::{Path, PathBuf};

/// Where a value came from.
#[derive(Debug, Default, Clone, PartialEq, Eq)]
pub(super) enum Place {
    #[default]
    Nowhere,
    Line(usize),
    Variable(String),
}

/// Names the place, the key and the cure. It never quotes a value, which might be a secret.
#[derive(Debug, Default)]
pub struct SettingsError {
    file: Option<PathBuf>,
    place: Place,
    key: String,
    problem: String,
}

impl SettingsError {
    pub(super) fn new(problem: impl Display) -> Self {
        Self { problem: problem.to_string(), ..Self::default() }
    }

    /// Fills in what is not known yet, so that the innermost key and place win.
    pub(super) fn about(mut self, key: &str, place: &Place) -> Self {
        if self.key.is_empty() {
            self.key = key.to_owned();
        }
        if self.place == Place::Nowhere {
            self.place = place.clone();
        }
        self
    }

    pub(super) fn in_file(self, file: &Path) -> Self {
        Self { file: Some(file.to_owned()), ..self }
    }
}

impl Display for SettingsError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.place, &self.file) {
            (Place::Variable(name), _) => write!(f, "environment variable {name}: ")?,
            (Place::Line(line), Some(file)) => write!(f, "{}, line {line}: ", file.display())?,
            (Place::Line(line), None) => write!(f, "line {line}: ")?,
            (Place::Nowhere, Some(file)) => write!(f, "{}: ", file.display())?,
            (Place::Nowhere, None) => {}
        }
        if !self.key.is_empty() {
            write!(f, "{} ", self.key)?;
        }
        f.write_str(&self.problem)
    }
}

impl std::error::Error for SettingsError {}

impl serde::de::Error for SettingsError {
    fn custom<T: Display>(problem: T) -> Self {
        Self::new(problem)
    }

    fn missing_field(field: &'static str) -> Self {
        Self::new(format!("needs `{field}`; add it"))
    }
}

/// What reading has learnt beside the values: where each key stood, and what to warn of.
#[derive(Default)]
pub(super) struct Findings {
    places: RefCell<HashMap<String, Place>>,
    warnings: RefCell<Vec<String>>,
}

impl Findings {
    pub fn record(&self, key: &str, place: &Place) {
        self.places.borrow_mut().insert(key.to_owned(), place.clone());
    }

    /// Fails with `problem` unless `holds`. A key that is absent is placed at its section.
    pub fn require(&self, holds: bool, key: &str, problem: impl Display) -> Result<(), SettingsError> {
        if holds {
            return Ok(());
        }
        let places = self.places.borrow();
        let place = places.get(key).or_else(|| places.get(key.rsplit_once('.')?.0));
        Err(SettingsError::new(problem).about(key, place.unwrap_or(&Place::Nowhere)))
    }

    pub fn warn(&self, warning: impl Display) {
        self.warnings.borrow_mut().push(warning.to_string());
    }

    pub fn into_warnings(self) -> Vec<String> {
        self.warnings.into_inner()
    }
}
