//! What a request's conditions and range come to for one file, by RFC 9110. No I/O.

use std::num::NonZero;
use std::ops::Range;
use std::time::{Duration, SystemTime};

use http::header::{self, HeaderMap, HeaderName};
use http_range_header::{
    ParsedRanges, RangeUnsatisfiableError, SyntacticallyCorrectRange, parse_range_header_with_max_ranges,
};

use crate::source::{FirstBytes, Meta};

pub const MAX_RANGES: NonZero<usize> = NonZero::new(16).unwrap();

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Decision {
    Whole,
    /// One or more, none empty and none overlapping.
    Ranges(Vec<Range<u64>>),
    NotModified,
    PreconditionFailed,
    Unsatisfiable,
    /// Too many ranges, or overlapping ones (§14.2 allows refusing them).
    Excessive,
}

/// A `Range` header, parsed once.
pub struct Wanted {
    parsed: Option<Result<ParsedRanges, RangeUnsatisfiableError>>,
    /// What will most likely be read first.
    pub first: FirstBytes,
}

impl Wanted {
    pub fn of(method: &http::Method, headers: &HeaderMap) -> Self {
        let text = headers.get(header::RANGE).and_then(|value| value.to_str().ok());
        let parsed = text.map(|text| parse_range_header_with_max_ranges(text, MAX_RANGES));
        let first = if let Some(Ok(ranges)) = &parsed { first_of(ranges) } else { FirstBytes::ALL };
        // §14.2 defines ranges for GET alone. The range of a HEAD only tells what the next GET will read.
        Self { parsed: parsed.filter(|_| method == http::Method::GET), first }
    }
}

fn first_of(ranges: &ParsedRanges) -> FirstBytes {
    match ranges.clone().into_ranges().first() {
        Some(&SyntacticallyCorrectRange::FromStart(start)) => FirstBytes::From(start),
        Some(&SyntacticallyCorrectRange::Indexed(start, last)) => {
            FirstBytes::Between { start, end: last.saturating_add(1) }
        }
        Some(&SyntacticallyCorrectRange::FromLast(count)) => FirstBytes::Last(count),
        None => FirstBytes::ALL,
    }
}

/// In the order of §13.2.2.
pub fn decide(headers: &HeaderMap, wanted: &Wanted, meta: &Meta) -> Decision {
    let matches = |name, comparison| lists_tag(headers, name, meta, comparison);
    let modified_since = |name| Some(seconds(meta.modified.as_ref()?.time) > date(headers, name)?);
    let unmodified = || modified_since(header::IF_UNMODIFIED_SINCE).map(|modified| !modified);
    if matches(header::IF_MATCH, Comparison::Strong).or_else(unmodified) == Some(false) {
        return Decision::PreconditionFailed;
    }
    let not_modified = || modified_since(header::IF_MODIFIED_SINCE).map(|modified| !modified);
    if matches(header::IF_NONE_MATCH, Comparison::Weak).or_else(not_modified) == Some(true) {
        return Decision::NotModified;
    }
    let (Some(parsed), Some(length)) = (&wanted.parsed, meta.length) else { return Decision::Whole };
    if !if_range_holds(headers, meta) {
        return Decision::Whole;
    }
    match parsed.as_ref().map_err(|&error| error).and_then(|parsed| parsed.validate(length)) {
        // A suffix of an empty file selects all of it, which no Content-Range can express.
        Ok(ranges) if ranges.is_empty() => Decision::Whole,
        Ok(ranges) => {
            let ranges: Vec<_> = ranges.into_iter().map(|range| *range.start()..range.end() + 1).collect();
            if any_overlap(&ranges) { Decision::Excessive } else { Decision::Ranges(ranges) }
        }
        Err(RangeUnsatisfiableError::Unsatisfiable) => Decision::Unsatisfiable,
        Err(RangeUnsatisfiableError::Rejected(_)) => Decision::Excessive,
        // §14.2: another unit must be ignored, and bad syntax may be.
        Err(_) => Decision::Whole,
    }
}

/// The parser lets one overlap pass.
fn any_overlap(ranges: &[Range<u64>]) -> bool {
    let overlap = |a: &Range<u64>, b: &Range<u64>| a.start < b.end && b.start < a.end;
    ranges.iter().enumerate().any(|(at, range)| ranges[..at].iter().any(|earlier| overlap(earlier, range)))
}

#[derive(Clone, Copy, PartialEq)]
enum Comparison {
    Strong,
    Weak,
}

/// `None` without that header. Our tags hold no comma, so splitting at one cannot make a false match.
fn lists_tag(headers: &HeaderMap, name: HeaderName, meta: &Meta, comparison: Comparison) -> Option<bool> {
    headers.get(&name)?;
    let mut tags =
        headers.get_all(name).into_iter().flat_map(|list| list.as_bytes().split(|&byte| byte == b','));
    Some(tags.any(|tag| {
        let tag = tag.trim_ascii();
        let tag = tag.strip_prefix(b"W/").filter(|_| comparison == Comparison::Weak).unwrap_or(tag);
        tag == b"*" || meta.etag.as_ref().is_some_and(|own| own == tag)
    }))
}

/// §13.1.5: a strong tag, or the exact date. A file can change twice within the second that is still running.
fn if_range_holds(headers: &HeaderMap, meta: &Meta) -> bool {
    let Some(validator) = headers.get(header::IF_RANGE) else { return true };
    meta.etag.as_ref() == Some(validator)
        || meta.modified.as_ref().is_some_and(|modified| {
            let settled = modified.time + Duration::from_secs(1) <= SystemTime::now();
            settled && date(headers, header::IF_RANGE) == Some(seconds(modified.time))
        })
}

/// §13.1.3: a date that is not valid, or more than one, is ignored.
fn date(headers: &HeaderMap, name: HeaderName) -> Option<u64> {
    let mut values = headers.get_all(name).into_iter();
    let only = values.next().filter(|_| values.next().is_none())?;
    httpdate::parse_http_date(only.to_str().ok()?).ok().map(seconds)
}

fn seconds(time: SystemTime) -> u64 {
    shared::time::UnixTime::from(time).secs()
}

#[cfg(test)]
#[allow(clippy::single_range_in_vec_init, reason = "a list of one range is meant")]
mod tests {
    use super::Decision::*;
    use super::*;
    use crate::source::Modified;

    const THEN: &str = "Sun, 06 Nov 1994 08:49:37 GMT";
    const BEFORE: &str = "Sun, 06 Nov 1994 08:49:36 GMT";

    fn decided(length: u64, sent: &[(&'static str, &str)]) -> Decision {
        let time = httpdate::parse_http_date(THEN).unwrap() + Duration::from_millis(400);
        let meta = Meta { length: Some(length), etag: "\"a\"".parse().ok(), modified: Modified::new(time) };
        let headers =
            sent.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        decide(&headers, &Wanted::of(&http::Method::GET, &headers), &meta)
    }

    #[test]
    fn ranges_follow_the_examples_of_the_standard() {
        let many =
            format!("bytes={}", (0..17).map(|at| format!("{0}-{0}", at * 2)).collect::<Vec<_>>().join(","));
        for (range, expected) in [
            ("bytes=0-499", Ranges(vec![0..500])),
            ("bytes=-500", Ranges(vec![9500..10000])),
            ("bytes=9500-", Ranges(vec![9500..10000])),
            ("Bytes=9500-99999", Ranges(vec![9500..10000])),
            ("bytes=-20000", Ranges(vec![0..10000])),
            ("bytes=0-0,-1", Ranges(vec![0..1, 9999..10000])),
            ("bytes=0-1, 20000-", Ranges(vec![0..2])),
            ("bytes=10000-", Unsatisfiable),
            ("bytes=-0", Unsatisfiable),
            ("bytes=0-,0-,0-", Excessive),
            ("bytes=5-9,0-5", Excessive),
            ("bytes=9000-9500,-500", Excessive),
            ("bytes=5-9,0-4", Ranges(vec![5..10, 0..5])),
            (&many, Excessive),
            ("bytes=5-4", Whole),
            ("seconds=0-5", Whole),
        ] {
            assert_eq!(decided(10000, &[("range", range)]), expected, "{range}");
        }
        assert_eq!(decided(0, &[("range", "bytes=0-")]), Unsatisfiable);
        assert_eq!(decided(0, &[("range", "bytes=-5")]), Whole);
    }

    #[test]
    fn conditions_are_judged_in_the_order_of_the_standard() {
        let range = ("range", "bytes=1-2");
        for (sent, expected) in [
            (vec![("if-match", "\"b\", \"a\"")], Whole),
            (vec![("if-match", "W/\"a\"")], PreconditionFailed),
            (vec![("if-match", "*"), ("if-unmodified-since", BEFORE)], Whole),
            (vec![("if-unmodified-since", BEFORE)], PreconditionFailed),
            (vec![("if-unmodified-since", THEN)], Whole),
            (vec![("if-none-match", "W/\"a\""), range], NotModified),
            (vec![("if-none-match", "\"b\""), ("if-modified-since", THEN)], Whole),
            (vec![("if-modified-since", THEN)], NotModified),
            (vec![("if-modified-since", BEFORE)], Whole),
            (vec![("if-modified-since", "yesterday")], Whole),
            (vec![("if-range", "\"a\""), range], Ranges(vec![1..3])),
            (vec![("if-range", THEN), range], Ranges(vec![1..3])),
            (vec![("if-range", "W/\"a\""), range], Whole),
            (vec![("if-range", BEFORE), range], Whole),
            (vec![("if-range", "\"b\""), ("range", "bytes=99-")], Whole),
        ] {
            assert_eq!(decided(10, &sent), expected, "{sent:?}");
        }
    }

    #[test]
    fn any_one_range_selects_the_bytes_that_it_names() {
        let mut random = fastrand::Rng::with_seed(9110);
        for _ in 0..20_000 {
            let scale = [1, 1 << 31][random.usize(..2)];
            let (length, a, b) =
                (random.u64(1..9) * scale, random.u64(..12) * scale, random.u64(..12) * scale);
            let (range, named) = match random.u8(..3) {
                0 => (format!("bytes={a}-"), a..length),
                1 => (format!("bytes=-{a}"), length.saturating_sub(a)..length),
                _ => (format!("bytes={}-{}", a.min(b), a.max(b)), a.min(b)..length.min(a.max(b) + 1)),
            };
            let expected = if named.is_empty() { Unsatisfiable } else { Ranges(vec![named]) };
            assert_eq!(decided(length, &[("range", &range)]), expected, "{range} of {length}");
        }
    }
}
