//! Telling versions apart by their bytes, where the provider's `ETag` and date cannot.

use std::ops::Range;
use std::sync::Arc;

use shared::time::UnixTime;

use super::contents::Found;
use super::film::{Film, State};
use super::version::Match;
use crate::error::{Error, Result};
use crate::source::{Delivery, Part};
use crate::upstream::{Ask, RemoteFile, UpstreamResponse};

/// How much earlier a request begins, so that its first bytes can be compared with the ones before it.
pub const OVERLAP_BYTES: u64 = 1024;

/// Up to this much, all cached bytes are compared with those of a new `ETag`. Beyond it, a few samples are.
pub const FULL_COMPARISON_BYTES: u64 = 4 << 20;
const SAMPLE_BYTES: u64 = 256 << 10;
const MAX_SAMPLES: usize = 4;
/// How often a sample is requested in the hope of reaching the node with the new `ETag`.
const TRIES_PER_SAMPLE: usize = 3;

/// Fails if `fetched`, which lies at `offset`, differs from what the cache has there. Returns how much was compared.
pub async fn confirm(film: &Arc<Film>, remote: &RemoteFile, offset: u64, fetched: &[u8]) -> Result<u64> {
    let range = offset..offset + fetched.len() as u64;
    let spans: Vec<_> = film.state().contents.present().overlapping(&range).cloned().collect();
    let mut compared = 0;
    for span in spans {
        let mut left = span.start.max(range.start)..span.end.min(range.end);
        while !left.is_empty()
            && let Some(own) = read_cached(film, left.clone()).await
        {
            if !fetched[(left.start - offset) as usize..].starts_with(&own) {
                remote.note_silent_change();
                return Err(Error::changed());
            }
            left.start += own.len() as u64;
            compared += own.len() as u64;
        }
    }
    Ok(compared)
}

/// The first bytes of `range`, unless they have just been evicted.
async fn read_cached(film: &Arc<Film>, range: Range<u64>) -> Option<bytes::Bytes> {
    let found = film.state().contents.find(range.start, UnixTime::now())?;
    match found {
        Found::Held(bytes) => Some(bytes.slice(..bytes.len().min((range.end - range.start) as usize))),
        Found::Stored(piece) => match film.read_piece(piece, range, Delivery::Copies, &mut None).await {
            Ok(Some(Part::Bytes(bytes))) => Some(bytes),
            _ => None,
        },
    }
}

/// Finds out whether `response`, whose validators are new, has the cached bytes. If so, they are accepted from now on.
///
/// It uses the caller's connection, so the caller must make its own request again. `near` is where that one starts.
pub async fn compare_new_validators(
    film: &Arc<Film>,
    remote: &RemoteFile,
    response: UpstreamResponse,
    near: u64,
) -> Result<()> {
    let first_seen = response.validators.clone();
    drop(response);
    let _comparing = remote.comparing.lock().await;
    let samples = {
        let state = film.state();
        if state.version.other_validators.contains(&first_seen) {
            return Ok(());
        }
        // A node's copy may have a date of its own, but not one after we last saw the file.
        let is_newer = !first_seen.modified_just_now && first_seen.modified > Some(state.verified);
        if is_newer {
            return Err(Error::changed());
        }
        if state.contents.present().is_empty() {
            let are_bytes_coming = state.contents.are_pieces_aside() || state.demand.fetches.len() > 1;
            return Err(if are_bytes_coming { nothing_to_compare() } else { Error::changed() });
        }
        samples(&state, near)
    };
    let length = film.state().version.length;
    let mut seen = Vec::new();
    for sample in samples {
        let Some(mut response) = ask_other_node(film, remote, sample.clone(), length).await? else {
            return Ok(());
        };
        let mut compared = 0;
        while let Some((offset, bytes)) = response.next().await? {
            compared += confirm(film, remote, offset, &bytes).await?;
            if offset + bytes.len() as u64 >= sample.end {
                break;
            }
        }
        if compared > 0 && !seen.contains(&response.validators) {
            seen.push(response.validators);
        }
    }
    if seen.is_empty() {
        return Err(nothing_to_compare());
    }
    let mut state = film.state();
    state.version.other_validators.extend(seen);
    state.is_unsaved = true;
    Ok(())
}

/// A slow disk, or a first fetch that is still on its way, says nothing about the version.
fn nothing_to_compare() -> Error {
    Error::temporary("the provider gave a new ETag, and no cached bytes could be compared yet")
}

/// `None` if only nodes that are known already answer.
async fn ask_other_node(
    film: &Film,
    remote: &RemoteFile,
    range: Range<u64>,
    length: u64,
) -> Result<Option<UpstreamResponse>> {
    for _ in 0..TRIES_PER_SAMPLE {
        let response = remote.get(&Ask::Range(range.clone()), Some(length), false).await?;
        let matched = film.state().version.compare(&response);
        match matched {
            Match::Unknown => return Ok(Some(response)),
            Match::Different => return Err(Error::changed()),
            Match::Same => {}
        }
    }
    Ok(None)
}

pub fn cached_bytes(state: &State) -> u64 {
    state.contents.present().iter().map(|span| span.end - span.start).sum()
}

/// Tag editors write at both ends, and the heads of two encodes can be alike. So the samples are spread out.
fn samples(state: &State, near: u64) -> Vec<Range<u64>> {
    let spans: Vec<_> = state.contents.present().iter().cloned().collect();
    if spans.len() <= MAX_SAMPLES && cached_bytes(state) <= FULL_COMPARISON_BYTES {
        return spans;
    }
    let head_of = |span: Range<u64>| span.start..span.end.min(span.start + SAMPLE_BYTES);
    let tail_of = |span: Range<u64>| span.start.max(span.end.saturating_sub(SAMPLE_BYTES))..span.end;
    let longest = spans.iter().max_by_key(|span| span.end - span.start);
    let mut samples: Vec<_> = [
        spans.iter().rfind(|span| span.start < near).cloned().map(tail_of),
        spans.last().cloned().map(tail_of),
        spans.first().cloned().map(head_of),
        longest.map(|span| head_of(span.start.midpoint(span.end)..span.end)),
    ]
    .into_iter()
    .flatten()
    .collect();
    samples.dedup();
    samples
}
