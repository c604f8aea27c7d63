//! Settings from environment variables: `REELGATE_*`, and those of the tools that Reelgate replaces.

mod streamcache;
pub(super) mod torbox_media_center;

use std::collections::BTreeMap;

const PREFIX: &str = "REELGATE_";

/// The variables that settings may come from. Tests supply their own.
#[derive(Default, Clone)]
pub struct Environment(BTreeMap<String, String>);

/// A variable that replaces a setting. Each section above that setting removes its own words from `words`.
#[derive(Clone)]
pub(super) struct Override {
    pub name: String,
    /// The words of its name that no key has matched yet.
    pub words: Vec<String>,
    pub value: String,
}

impl Environment {
    pub fn of_process() -> Self {
        std::env::vars_os()
            .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()))
            .collect()
    }

    /// A variable that is empty counts as not set, as in a compose file with a blank.
    fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(|value| value.trim()).filter(|value| !value.is_empty())
    }

    pub(super) fn has_streamcache_variable(&self) -> bool {
        let names = streamcache::VARIABLES.into_iter().map(|(name, _)| name);
        names.chain([streamcache::IGNORED_VARIABLE]).any(|name| self.get(name).is_some())
    }

    /// A later one wins over an earlier one.
    pub(super) fn overrides(&self) -> Vec<Override> {
        let ours = self.0.keys().filter_map(|name| Some((name.as_str(), name.strip_prefix(PREFIX)?)));
        let named = streamcache::VARIABLES.into_iter().chain(ours).filter_map(|(variable, key)| {
            let value = self.get(variable)?;
            // Kubernetes describes a service called reelgate in variables with our prefix.
            if value.starts_with("tcp://") || variable.contains("_SERVICE_") || variable.contains("_TCP_") {
                return None;
            }
            let words = key.split('_').filter(|word| !word.is_empty()).map(str::to_owned).collect();
            Some(Override { name: variable.to_owned(), words, value: value.to_owned() })
        });
        named.collect()
    }
}

impl<N: Into<String>, V: Into<String>> FromIterator<(N, V)> for Environment {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(variables: I) -> Self {
        Self(variables.into_iter().map(|(name, value)| (name.into(), value.into())).collect())
    }
}

impl Override {
    /// How many of the next words spell `key`, so that both `APIKEY` and `API_KEY` name `apiKey`.
    pub fn words_matching(&self, key: &str) -> Option<usize> {
        (1..=self.words.len()).find(|&count| self.words[..count].concat().eq_ignore_ascii_case(key))
    }

    pub fn without_words(&self, words: usize) -> Self {
        Self { words: self.words[words..].to_vec(), ..self.clone() }
    }
}
