//! Settings from environment variables: `REELGATE_*`, and streamcache's names.

use std::collections::BTreeMap;

const PREFIX: &str = "REELGATE_";

/// `FOLLOWER_POLL_MS` is absent because readers are woken, not polled.
const STREAMCACHE: [(&str, &str); 8] = [
    ("CACHE_MAX_BYTES", "Cache_maxBytes"),
    ("CACHE_LOW_WATERMARK_BYTES", "Cache_lowWatermarkBytes"),
    ("CACHE_JANITOR_INTERVAL", "Cache_janitorInterval"),
    ("CACHE_REVALIDATE_INTERVAL", "Cache_revalidateInterval"),
    ("RANGE_TEE_THRESHOLD", "Cache_wholeFileThreshold"),
    ("PROGRESS_FLUSH_BYTES", "Cache_flushBytes"),
    ("FOLLOWER_WAIT_MAX", "Upstreams_waitTimeout"),
    ("ALLOWED_HOSTS", "Upstreams_allowedHosts"),
];

/// The variables that settings may come from. Tests supply their own.
#[derive(Default, Clone)]
pub struct Environment(BTreeMap<String, String>);

/// A variable on its way down to the setting that it names.
#[derive(Clone)]
pub(super) struct Override {
    pub variable: String,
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
    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(|value| value.trim()).filter(|value| !value.is_empty())
    }

    /// In rising order of precedence.
    pub(super) fn overrides(&self) -> Vec<Override> {
        let ours = self.0.keys().filter_map(|name| Some((name.as_str(), name.strip_prefix(PREFIX)?)));
        let named = STREAMCACHE.into_iter().chain(ours).filter_map(|(variable, key)| {
            let value = self.get(variable)?;
            // Kubernetes describes a service called reelgate in variables with our prefix.
            let injected =
                value.starts_with("tcp://") || variable.contains("_SERVICE_") || variable.contains("_TCP_");
            let words = key.split('_').filter(|word| !word.is_empty()).map(str::to_owned).collect();
            (!injected).then(|| Override { variable: variable.to_owned(), words, value: value.to_owned() })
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
    pub fn words_spelling(&self, key: &str) -> Option<usize> {
        (1..=self.words.len()).find(|&count| self.words[..count].concat().eq_ignore_ascii_case(key))
    }

    pub fn after(&self, words: usize) -> Self {
        Self { words: self.words[words..].to_vec(), ..self.clone() }
    }
}
