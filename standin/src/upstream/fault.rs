//! The ways in which an upstream can be told to misbehave.

use std::time::Duration;

/// What goes wrong with a request for a file. Byte counts are of that response's body.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Nothing, to let one request by in a queue.
    None,
    /// This status, with an HTML page.
    Status(u16),
    /// This status, with `Retry-After` in seconds.
    RetryAfter(u16, u64),
    /// 200 with an HTML page instead of the file.
    HtmlPage,
    /// 200 with a JSON error instead of the file.
    JsonPage,
    /// The connection is reset with no answer.
    Reset,
    /// No answer until [`release`](super::Upstream::release).
    Hang,
    /// 405 to a HEAD request.
    RefuseHead,
    /// The connection closes after exactly this many bytes.
    CutAfter(u64),
    /// Silence after this many bytes, until [`release`](super::Upstream::release).
    StallAfter(u64),
    /// The same, on reaching this offset in the file. A range that starts beyond it is served.
    StallAt(u64),
    /// The body comes at this many bytes a second.
    Trickle(u64),
    /// 200 and the whole file, whatever `Range` says.
    IgnoreRange,
    /// `If-Range` and the other conditions are ignored.
    IgnoreConditions,
    /// A 206 that starts at this offset, not the one asked for, and says so in `Content-Range`.
    WrongStart(u64),
    /// A 206 of at most this many bytes, which says so in `Content-Range`.
    ShortRange(u64),
    /// A 206 whose `Content-Range` is this text, such as `bytes 0-99/*`.
    ContentRange(String),
    /// Chunked, with no `Content-Length`. A 206 still tells the length in `Content-Range`.
    Chunked,
    /// No length at all: 200, chunked, whatever `Range` says.
    NoLength,
    /// Just the range that was asked for, but with status 200, chunked, and with no `Content-Range`.
    BareRange,
    /// Each response has the next of this many ETags, as the nodes of a CDN do.
    RotatingEtags(u64),
    /// Sets a header, such as `("accept-ranges", "0-2097152")` or a wrong `content-type`. Use lower case.
    Header(&'static str, String),
    /// Leaves a header out.
    WithoutHeader(&'static str),
    /// Waits this long before answering.
    Delay(Duration),
    /// Several at once: see [`and`](Self::and).
    All(Vec<Fault>),
}

impl Fault {
    /// Both faults in one response: `Fault::NoLength.and(Fault::CutAfter(1 << 20))`.
    pub fn and(self, other: Self) -> Self {
        Self::All(vec![self, other])
    }

    /// An `Accept-Ranges` other than `bytes`.
    pub fn accept_ranges(value: &str) -> Self {
        Self::Header("accept-ranges", value.to_owned())
    }

    pub(super) fn flatten(self) -> Vec<Self> {
        match self {
            Self::All(faults) => faults.into_iter().flat_map(Self::flatten).collect(),
            Self::NoLength => vec![Self::IgnoreRange, Self::Chunked, Self::WithoutHeader("accept-ranges")],
            Self::BareRange => vec![Self::BareRange, Self::Chunked, Self::WithoutHeader("content-range")],
            single => vec![single],
        }
    }
}

/// What happens to a transfer beyond the connection limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Excess {
    /// It gets this status, such as 429, 503 or 403.
    Refuse(u16),
    /// Its connection is reset.
    Reset,
    /// It gets no answer until another transfer ends.
    Stall,
    /// It is served, and the oldest transfer's connection is reset.
    KillOldest,
}

/// Which validators a file is served with. Both change whenever the file is put again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Validators {
    #[default]
    Both,
    EtagOnly,
    /// Only an ETag, and a weak one, which never satisfies `If-Range` or `If-Match`.
    WeakEtag,
    LastModifiedOnly,
    None,
}

/// The terms on which a link is issued. The default link lives until it is expired by hand.
#[derive(Clone, Debug, Default)]
pub struct LinkTerms {
    /// How long after its issue a transfer may start.
    pub lifetime: Option<Duration>,
    /// How many requests it is good for.
    pub uses: Option<usize>,
    /// Whether it works only for the User-Agent that asked for it.
    pub bound_to_agent: bool,
}
