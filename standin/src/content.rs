//! File contents whose every range can be produced and checked without holding the whole file.

use std::fs::{self, File};
use std::io::Write;
use std::ops::Range;
use std::path::Path;
use std::sync::LazyLock;

use bytes::Bytes;

const BLOCK_BYTES: u64 = 4096;
const POOL_WINDOWS: u64 = 1 << 20;
const WRITE_BYTES: u64 = 1 << 20;
const SHOWN_BYTES: usize = 16;

/// Each block of seeded content is a window into this pool, so even an unoptimised build runs at `memcpy` speed.
static POOL: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut pool = vec![0; (POOL_WINDOWS + BLOCK_BYTES) as usize];
    fastrand::Rng::with_seed(1).fill(&mut pool);
    pool
});

/// The bytes of a file: given ones (`Content::from(vec)`), or seeded ones of any length. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Content(Kind);

#[derive(Clone, Debug)]
enum Kind {
    Given(Bytes),
    Seeded { seed: u64, len: u64 },
}

impl Content {
    /// `len` random-looking bytes that depend only on the seed and their position.
    pub fn seeded(seed: u64, len: u64) -> Self {
        Self(Kind::Seeded { seed, len })
    }

    /// The length in bytes.
    pub fn len(&self) -> u64 {
        match &self.0 {
            Kind::Given(bytes) => bytes.len() as u64,
            Kind::Seeded { len, .. } => *len,
        }
    }

    /// Whether there are no bytes.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// All the bytes.
    pub fn bytes(&self) -> Bytes {
        self.range(0..self.len())
    }

    /// The bytes of a half-open range, which must lie inside the content.
    #[track_caller]
    pub fn range(&self, range: Range<u64>) -> Bytes {
        assert!(
            range.start <= range.end && range.end <= self.len(),
            "{range:?} is outside 0..{}",
            self.len()
        );
        match &self.0 {
            Kind::Given(bytes) => bytes.slice(range.start as usize..range.end as usize),
            Kind::Seeded { seed, .. } => generate(*seed, range).into(),
        }
    }

    /// Writes the content to `path`, making its folders.
    pub fn write_to(&self, path: impl AsRef<Path>) {
        let path = path.as_ref();
        let write = || {
            path.parent().map_or(Ok(()), fs::create_dir_all)?;
            let mut file = File::create(path)?;
            (0..self.len())
                .step_by(WRITE_BYTES as usize)
                .try_for_each(|at| file.write_all(&self.range(at..self.len().min(at + WRITE_BYTES))))
        };
        write().unwrap_or_else(|error| panic!("cannot write {}: {error}", path.display()));
    }

    /// Compares `got` with the bytes from `offset` on, and describes the first difference.
    pub fn check_at(&self, offset: u64, got: &[u8]) -> Result<(), String> {
        let end = offset + got.len() as u64;
        if end > self.len() {
            return Err(format!("got bytes {offset}..{end} of a file of {} bytes", self.len()));
        }
        let wanted = self.range(offset..end);
        if wanted == got {
            return Ok(());
        }
        let index = wanted.iter().zip(got).take_while(|(a, b)| a == b).count();
        let shown = index..got.len().min(index + SHOWN_BYTES);
        Err(format!(
            "first wrong byte at offset {} ({index} into the {} received): wanted {}, got {} ({:?})",
            offset + index as u64,
            got.len(),
            hex::encode(&wanted[shown.clone()]),
            hex::encode(&got[shown.clone()]),
            String::from_utf8_lossy(&got[shown]),
        ))
    }

    /// Panics unless `got`, however short, is what stands at `offset`.
    #[track_caller]
    pub fn assert_at(&self, offset: u64, got: &[u8]) {
        if let Err(difference) = self.check_at(offset, got) {
            panic!("{difference}");
        }
    }

    /// Panics unless `got` is exactly this half-open range.
    #[track_caller]
    pub fn assert_range(&self, range: Range<u64>, got: &[u8]) {
        self.assert_at(range.start, got);
        assert_eq!(got.len() as u64, range.end - range.start, "right bytes, but not as many as {range:?}");
    }

    /// Panics unless `got` is the whole content.
    #[track_caller]
    pub fn assert_whole(&self, got: &[u8]) {
        self.assert_range(0..self.len(), got);
    }
}

impl<T: Into<Bytes>> From<T> for Content {
    fn from(bytes: T) -> Self {
        Self(Kind::Given(bytes.into()))
    }
}

fn generate(seed: u64, range: Range<u64>) -> Vec<u8> {
    let key = scramble(seed);
    let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
    let mut at = range.start;
    while at < range.end {
        let (block, within) = (at / BLOCK_BYTES, at % BLOCK_BYTES);
        let len = (BLOCK_BYTES - within).min(range.end - at);
        let from = scramble(key.wrapping_add(block)) % POOL_WINDOWS + within;
        bytes.extend_from_slice(&POOL[from as usize..(from + len) as usize]);
        at += len;
    }
    bytes
}

fn scramble(value: u64) -> u64 {
    fastrand::Rng::with_seed(value).u64(..)
}
