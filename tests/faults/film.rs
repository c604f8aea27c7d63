//! A film with every version that it has had, and the check of one response against them.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use reqwest::{Client, Response};
use standin::Content;
use standin::harness::{PATIENCE, header};
use standin::upstream::Upstream;

use crate::test_backend::{KIB, MIB, TestBackend};

/// A request that takes longer has hung, even if bytes still arrive now and then.
const REQUEST_TIME_LIMIT: Duration = PATIENCE.saturating_mul(3);

pub struct Film {
    pub name: String,
    pub link: String,
    /// Oldest first. None is shorter than the first.
    versions: Mutex<Vec<Content>>,
    /// The versions that each `ETag` may still stand for.
    tags: Mutex<HashMap<String, Vec<usize>>>,
    /// The ranges that truncations of cache files may have zeroed, oldest first.
    zeroed_ranges: Mutex<Vec<Range<u64>>>,
}

/// One request, and how its response is read.
#[derive(Debug, Clone, Copy)]
pub struct Request {
    pub part: Part,
    /// The player hangs up once it has this many bytes.
    pub leaves_after: u64,
    /// Between the headers and the body, during which the socket fills.
    pub read_delay: Duration,
}

#[derive(Debug, Clone, Copy)]
pub enum Part {
    Whole,
    From(u64),
    Span { start: u64, length: u64 },
    Last(u64),
}

#[derive(Debug)]
pub enum Failure {
    /// An error status, or a connection that ended early.
    Error(String),
    /// A connection that ended early while a cache file that it was sent from was truncated.
    CutByTruncation,
    /// No bytes for a long time, or no end.
    Hang(String),
    WrongResponse(String),
}

#[derive(Debug)]
pub struct Outcome {
    pub bytes: u64,
    /// How many of them were zero because of a truncation during the request.
    pub zeroed_bytes: u64,
    /// Whether the bytes were those of the latest version.
    pub result: Result<bool, Failure>,
}

impl Request {
    pub const WHOLE: Self = Self { part: Part::Whole, leaves_after: u64::MAX, read_delay: Duration::ZERO };

    /// What players do: seek and leave, fetch a span, read the index at the end, or watch it all.
    pub fn random(random: &mut Rng, film: &Film) -> Self {
        let shortest = film.versions.lock().unwrap()[0].len();
        let (start, most) = (random.u64(..shortest), [99, 64 * KIB, 2 * MIB][random.usize(..3)]);
        let some = random.u64(1..most);
        let (part, leaves_after) = match random.u8(..16) {
            0 => (Part::Whole, u64::MAX),
            1 => (Part::From(0), some),
            2 | 3 => (Part::Last(some.min(shortest)), u64::MAX),
            4..10 => (Part::From(start), some),
            _ => (Part::Span { start, length: some.min(shortest - start) }, u64::MAX),
        };
        let read_delay = Duration::from_millis(if random.u8(..8) == 0 { random.u64(..100) } else { 0 });
        Self { part, leaves_after, read_delay }
    }
}

impl Part {
    fn header(self) -> Option<String> {
        match self {
            Self::Whole => None,
            Self::From(start) => Some(format!("bytes={start}-")),
            Self::Span { start, length } => Some(format!("bytes={start}-{}", start + length - 1)),
            Self::Last(count) => Some(format!("bytes=-{count}")),
        }
    }

    fn within(self, file_length: u64) -> Range<u64> {
        match self {
            Self::Whole => 0..file_length,
            Self::From(start) => start..file_length,
            Self::Span { start, length } => start..start + length,
            Self::Last(count) => file_length - count..file_length,
        }
    }

    /// Whether the headers are those of this part of a file of that length.
    fn matches_headers(self, response: &Response, file_length: u64) -> bool {
        let Range { start, end } = self.within(file_length);
        response.content_length() == Some(end - start)
            && match self {
                Self::Whole => response.status() == 200,
                _ => header(response, "content-range") == format!("bytes {start}-{}/{file_length}", end - 1),
            }
    }
}

impl Film {
    pub fn new(name: &str, link: String, content: Content) -> Arc<Self> {
        Arc::new(Self {
            name: name.to_owned(),
            link,
            versions: vec![content].into(),
            tags: Mutex::default(),
            zeroed_ranges: Mutex::default(),
        })
    }

    pub fn local(backend: &TestBackend, name: &str, length: u64) -> Arc<Self> {
        Self::new(name, backend.link(name), backend.put(name, length))
    }

    /// Films of about the given MiB, named by their path on the provider.
    pub fn remote(
        backend: &TestBackend,
        upstream: &Upstream,
        random: &mut Rng,
        sizes: &[u64],
    ) -> Vec<Arc<Self>> {
        let put = |size: &u64| {
            let (seed, length) = (random.u64(..), size * MIB - random.u64(..MIB / 2));
            let (name, content) = (format!("/{seed:x}.mkv"), Content::seeded(seed, length));
            Self::new(&name, backend.link(&upstream.put(&name, content.clone())), content)
        };
        sizes.iter().map(put).collect()
    }

    pub fn latest(&self) -> Content {
        self.versions.lock().unwrap().last().unwrap().clone()
    }

    /// Gives the film other bytes, half of the time as many as before.
    pub fn add_version(&self, random: &mut Rng) -> Content {
        let length = self.latest().len() + if random.bool() { random.u64(1..9999) } else { 0 };
        let content = Content::seeded(random.u64(..), length);
        self.versions.lock().unwrap().push(content.clone());
        content
    }

    /// Runs `truncate`. The requests that are running now, and no later one, may end early. They may have zeros in
    /// `range` only if they do not reach their end.
    pub fn allow_zeros_from<T>(&self, range: Range<u64>, truncate: impl FnOnce() -> T) -> T {
        // The lock is held throughout, so that no request starts between the two steps.
        let mut zeroed_ranges = self.zeroed_ranges.lock().unwrap();
        zeroed_ranges.push(range);
        truncate()
    }

    /// Puts the right bytes in place of allowed zeros, so that all others are still compared. Returns how many.
    fn restore_zeros(&self, earlier_truncations: usize, offset: u64, chunk: &mut [u8]) -> u64 {
        let mut restored = 0;
        for range in &self.zeroed_ranges.lock().unwrap()[earlier_truncations..] {
            let overlap = range.start.max(offset)..range.end.min(offset + chunk.len() as u64);
            if overlap.is_empty() {
                continue;
            }
            let received = &mut chunk[(overlap.start - offset) as usize..];
            for (byte, right) in received.iter_mut().zip(self.latest().range(overlap)) {
                if *byte == 0 && right != 0 {
                    *byte = right;
                    restored += 1;
                }
            }
        }
        restored
    }

    pub async fn view(&self, client: &Client, request: Request) -> Outcome {
        let mut bytes = 0;
        let mut zeroed_bytes = 0;
        let result = self.fetch_and_compare(client, request, &mut bytes, &mut zeroed_bytes).await;
        Outcome { bytes, zeroed_bytes, result }
    }

    async fn fetch_and_compare(
        &self,
        client: &Client,
        request: Request,
        received: &mut u64,
        zeroed: &mut u64,
    ) -> Result<bool, Failure> {
        let about = |what: String| format!("{} {request:?}: {what}", self.name);
        let failed = |error: reqwest::Error| {
            let failure = if error.is_timeout() { Failure::Hang } else { Failure::Error };
            failure(about(format!("{:?}", error.without_url())))
        };
        let earlier_truncations = self.zeroed_ranges.lock().unwrap().len();
        let mut builder = client.get(&self.link).timeout(REQUEST_TIME_LIMIT);
        if let Some(range) = request.part.header() {
            builder = builder.header("range", range);
        }
        let mut response = builder.send().await.map_err(failed)?;
        let status = response.status();
        if !status.is_success() {
            let text = about(format!("{status} {}", response.text().await.unwrap_or_default()));
            // A player gives up for good on a 4xx, and no fault here justifies one.
            return Err(if status.is_server_error() {
                Failure::Error(text)
            } else {
                Failure::WrongResponse(text)
            });
        }
        let versions = self.versions.lock().unwrap().clone();
        let mut possible: Vec<usize> = (0..versions.len())
            .filter(|&at| request.part.matches_headers(&response, versions[at].len()))
            .collect();
        let Some(&first) = possible.first() else {
            return Err(Failure::WrongResponse(about(format!("no version has {:?}", response.headers()))));
        };
        let start = request.part.within(versions[first].len()).start;
        let length = response.content_length();
        let cut = |error| match failed(error) {
            Failure::Error(_) if self.zeroed_ranges.lock().unwrap().len() > earlier_truncations => {
                Failure::CutByTruncation
            }
            failure => failure,
        };
        tokio::time::sleep(request.read_delay).await;
        while *received < request.leaves_after
            && let Some(chunk) = response.chunk().await.map_err(cut)?
        {
            let offset = start + *received;
            let mut chunk = Vec::from(chunk);
            *zeroed += self.restore_zeros(earlier_truncations, offset, &mut chunk);
            let newest = &versions[*possible.last().unwrap()];
            possible.retain(|&at| versions[at].check_at(offset, &chunk).is_ok());
            if possible.is_empty() {
                return Err(Failure::WrongResponse(about(newest.check_at(offset, &chunk).unwrap_err())));
            }
            *received += chunk.len() as u64;
        }
        if *zeroed > 0 && Some(*received) == length {
            return Err(Failure::WrongResponse(about(format!("it is complete, with {zeroed} bytes zeroed"))));
        }
        // A player joins the responses that share a tag, so they too must be of one version.
        if let Some(tag) = response.headers().get("etag") {
            let mut tags = self.tags.lock().unwrap();
            let known = tags.entry(tag.to_str().unwrap().to_owned()).or_insert_with(|| possible.clone());
            known.retain(|version| possible.contains(version));
            if known.is_empty() {
                return Err(Failure::WrongResponse(about(format!("two versions have the tag {tag:?}"))));
            }
        }
        Ok(possible.contains(&(versions.len() - 1)))
    }
}
