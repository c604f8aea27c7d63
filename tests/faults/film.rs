//! A film with every version that it has had, and the judging of one response against them.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use reqwest::{Client, Response};
use standin::Content;
use standin::harness::header;
use standin::upstream::Upstream;

use crate::rig::{KIB, MIB, Rig};

pub struct Film {
    pub name: String,
    pub link: String,
    /// Oldest first. None is shorter than the first.
    versions: Mutex<Vec<Content>>,
    /// The versions that each `ETag` may still stand for.
    tags: Mutex<HashMap<String, Vec<usize>>>,
}

/// One request, and how its answer is read.
#[derive(Debug, Clone, Copy)]
pub struct Request {
    pub part: Part,
    /// The player hangs up once it has this many bytes.
    pub leaves_after: u64,
    /// Between the headers and the body, during which the socket fills.
    pub hesitation: Duration,
}

#[derive(Debug, Clone, Copy)]
pub enum Part {
    Whole,
    From(u64),
    Span { start: u64, length: u64 },
    Last(u64),
}

#[derive(Debug)]
pub enum Flaw {
    /// An error status, or a connection that ended early.
    Failed(String),
    /// Wrong bytes, all of them zero.
    Zeroed(String),
    Wrong(String),
}

#[derive(Debug)]
pub struct Viewing {
    pub bytes: u64,
    /// Whether the bytes were those of the latest version.
    pub result: Result<bool, Flaw>,
}

impl Request {
    pub const WHOLE: Self = Self { part: Part::Whole, leaves_after: u64::MAX, hesitation: Duration::ZERO };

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
        let hesitation = Duration::from_millis(if random.u8(..8) == 0 { random.u64(..100) } else { 0 });
        Self { part, leaves_after, hesitation }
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
    fn is_announced(self, response: &Response, file_length: u64) -> bool {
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
        Arc::new(Self { name: name.to_owned(), link, versions: vec![content].into(), tags: Mutex::default() })
    }

    pub fn local(rig: &Rig, name: &str, length: u64) -> Arc<Self> {
        Self::new(name, rig.link(name), rig.put(name, length))
    }

    /// Films of about the given MiB, named by their path on the provider.
    pub fn remote(rig: &Rig, upstream: &Upstream, random: &mut Rng, sizes: &[u64]) -> Vec<Arc<Self>> {
        let put = |size: &u64| {
            let (seed, length) = (random.u64(..), size * MIB - random.u64(..MIB / 2));
            let (name, content) = (format!("/{seed:x}.mkv"), Content::seeded(seed, length));
            Self::new(&name, rig.link(&upstream.put(&name, content.clone())), content)
        };
        sizes.iter().map(put).collect()
    }

    pub fn latest(&self) -> Content {
        self.versions.lock().unwrap().last().unwrap().clone()
    }

    /// Gives the film other bytes, half of the time as many as before.
    pub fn revise(&self, random: &mut Rng) -> Content {
        let length = self.latest().len() + if random.bool() { random.u64(1..9999) } else { 0 };
        let content = Content::seeded(random.u64(..), length);
        self.versions.lock().unwrap().push(content.clone());
        content
    }

    pub async fn view(&self, client: &Client, request: Request) -> Viewing {
        let mut bytes = 0;
        let result = self.judge(client, request, &mut bytes).await;
        Viewing { bytes, result }
    }

    async fn judge(&self, client: &Client, request: Request, received: &mut u64) -> Result<bool, Flaw> {
        let about = |what: String| format!("{} {request:?}: {what}", self.name);
        let failed = |error: reqwest::Error| Flaw::Failed(about(format!("{:?}", error.without_url())));
        let ask = request
            .part
            .header()
            .into_iter()
            .fold(client.get(&self.link), |ask, range| ask.header("range", range));
        let mut response = ask.send().await.map_err(failed)?;
        let status = response.status();
        if !status.is_success() {
            let text = about(format!("{status} {}", response.text().await.unwrap_or_default()));
            // A player gives up for good on a 4xx, and no fault here earns one.
            return Err(if status.is_server_error() { Flaw::Failed(text) } else { Flaw::Wrong(text) });
        }
        let versions = self.versions.lock().unwrap().clone();
        let mut possible: Vec<usize> = (0..versions.len())
            .filter(|&at| request.part.is_announced(&response, versions[at].len()))
            .collect();
        let Some(&first) = possible.first() else {
            return Err(Flaw::Wrong(about(format!("no version has {:?}", response.headers()))));
        };
        let start = request.part.within(versions[first].len()).start;
        tokio::time::sleep(request.hesitation).await;
        while *received < request.leaves_after
            && let Some(chunk) = response.chunk().await.map_err(failed)?
        {
            let (offset, likeliest) = (start + *received, &versions[*possible.last().unwrap()]);
            possible.retain(|&at| versions[at].check_at(offset, &chunk).is_ok());
            if possible.is_empty() {
                let difference = about(likeliest.check_at(offset, &chunk).unwrap_err());
                let wanted = likeliest.range(offset..offset + chunk.len() as u64);
                let is_zeroed = wanted.iter().zip(&chunk).all(|(wanted, got)| wanted == got || *got == 0);
                return Err(if is_zeroed { Flaw::Zeroed(difference) } else { Flaw::Wrong(difference) });
            }
            *received += chunk.len() as u64;
        }
        // A player joins the responses that share a tag, so they too must be of one version.
        if let Some(tag) = response.headers().get("etag") {
            let mut tags = self.tags.lock().unwrap();
            let known = tags.entry(tag.to_str().unwrap().to_owned()).or_insert_with(|| possible.clone());
            known.retain(|version| possible.contains(version));
            if known.is_empty() {
                return Err(Flaw::Wrong(about(format!("two versions have the tag {tag:?}"))));
            }
        }
        Ok(possible.contains(&(versions.len() - 1)))
    }
}
