//! Files that stay open for a moment, so that a run of ranges does not open each anew.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

/// Also how long a moved folder or a redirected symlink can go unnoticed.
const LIFE: Duration = Duration::from_secs(1);
const MAX_FILES: usize = 256;

pub struct Recent<K, V>(Arc<Mutex<HashMap<K, V>>>);

impl<K, V> Default for Recent<K, V> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<K: Hash + Eq + Send + 'static, V: Clone + Send + 'static> Recent<K, V> {
    pub fn get(&self, key: &K) -> Option<V> {
        self.0.lock().get(key).cloned()
    }

    /// All go at once, [`LIFE`] after the first came.
    pub fn keep(&self, key: K, value: V) {
        let mut files = self.0.lock();
        if files.is_empty() {
            let files = self.0.clone();
            tokio::spawn(async move {
                tokio::time::sleep(LIFE).await;
                let _closed_outside_the_lock = std::mem::take(&mut *files.lock());
            });
        }
        if files.len() < MAX_FILES || files.contains_key(&key) {
            files.insert(key, value);
        }
    }
}
