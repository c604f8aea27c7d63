//! Bodies on their way out: how many may be, how fast they go, and the count of what they carried.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::Body;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, watch};

use super::{Excess, Fault, Line};
use crate::Content;
use crate::server::Connection;

const MAX_CHUNK_BYTES: u64 = 64 << 10;
const THROTTLED_CHUNKS_PER_SECOND: u64 = 100;
/// How far a throttled transfer may catch up after a late timer, so that a busy machine does not slow it.
const CATCH_UP: Duration = Duration::from_millis(50);
const MAX_RECORDED_TRANSFERS: usize = 10_000;

/// One body that was, or is being, sent.
#[derive(Clone, Debug)]
pub struct Transfer {
    /// The file's path as it was put.
    pub path: String,
    /// The part of the file that the answer promised.
    pub range: Range<u64>,
    pub bytes_sent: u64,
}

#[derive(Clone, Copy)]
pub(super) struct Limit {
    pub most: usize,
    pub per_file: bool,
    pub excess: Excess,
}

struct Open {
    record: Arc<Mutex<Transfer>>,
    connection: Arc<Connection>,
}

#[derive(Default)]
pub(super) struct Ledger {
    pub limit: Option<Limit>,
    pub peak: usize,
    pub over_limit: usize,
    pub bytes_sent: u64,
    pub records: VecDeque<Arc<Mutex<Transfer>>>,
    open: Vec<Open>,
}

#[derive(Default)]
pub(super) struct Transfers {
    pub ledger: Mutex<Ledger>,
    pub room: Notify,
}

impl Transfers {
    /// A place among the open transfers, or the status that refuses one.
    pub async fn admit(
        self: &Arc<Self>,
        path: &str,
        range: Range<u64>,
        connection: &Arc<Connection>,
    ) -> Result<Slot, u16> {
        let record = Arc::new(Mutex::new(Transfer { path: path.to_owned(), range, bytes_sent: 0 }));
        let mut waited = false;
        loop {
            let room = self.room.notified();
            {
                let mut ledger = self.ledger.lock();
                let excess = ledger.excess(path);
                ledger.over_limit += usize::from(excess.is_some() && !waited);
                match excess {
                    Some((Excess::Refuse(status), _)) => return Err(status),
                    Some((Excess::Reset, _)) => connection.reset.cancel(),
                    Some((Excess::Stall, _)) => {}
                    Some((Excess::KillOldest, _)) | None => {
                        if let Some((_, Some(oldest))) = excess {
                            ledger.open.remove(oldest).connection.reset.cancel();
                        }
                        ledger.enter(Open { record: record.clone(), connection: connection.clone() });
                        return Ok(Slot { transfers: self.clone(), record, connection: connection.clone() });
                    }
                }
            }
            waited = true;
            room.await;
        }
    }
}

impl Ledger {
    /// What to do if one more transfer of this file is too many, and which is the oldest that counts.
    fn excess(&self, path: &str) -> Option<(Excess, Option<usize>)> {
        let limit = self.limit?;
        let counts = |open: &Open| !limit.per_file || open.record.lock().path == path;
        let full = self.open.iter().filter(|open| counts(open)).count() >= limit.most;
        full.then(|| (limit.excess, self.open.iter().position(counts)))
    }

    fn enter(&mut self, open: Open) {
        if self.records.len() == MAX_RECORDED_TRANSFERS {
            self.records.pop_front();
        }
        self.records.push_back(open.record.clone());
        self.open.push(open);
        self.peak = self.peak.max(self.open.len());
    }

    pub fn open(&self) -> usize {
        self.open.len()
    }

    pub fn reset_connections(&self) {
        self.open.iter().for_each(|open| open.connection.reset.cancel());
    }
}

/// Counts as an open transfer until dropped.
pub(super) struct Slot {
    transfers: Arc<Transfers>,
    record: Arc<Mutex<Transfer>>,
    connection: Arc<Connection>,
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.transfers.ledger.lock().open.retain(|open| !Arc::ptr_eq(&open.record, &self.record));
        self.transfers.room.notify_waiters();
    }
}

/// hyper drops a chunk once the socket has taken it, which is how a body learns that all so far has been written.
struct Chunk {
    bytes: Bytes,
    _turn: OwnedSemaphorePermit,
    _slot: Arc<Slot>,
}

impl AsRef<[u8]> for Chunk {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// The part of a body that is still to be sent. Positions are offsets in the file.
pub(super) struct Sending {
    content: Content,
    left: Range<u64>,
    slot: Arc<Slot>,
    turn: Arc<Semaphore>,
    release: watch::Receiver<()>,
    bytes_per_second: Option<u64>,
    line: Option<Line>,
    cut_at: Option<u64>,
    stall_at: Option<u64>,
}

impl Sending {
    pub fn new(content: Content, left: Range<u64>, slot: Slot, release: watch::Receiver<()>) -> Self {
        // An idle connection has earned no burst.
        let mut next_send = slot.connection.next_send.lock();
        *next_send = Instant::now().max(*next_send);
        drop(next_send);
        let (slot, turn) = (Arc::new(slot), Arc::new(Semaphore::new(1)));
        Self {
            content,
            left,
            slot,
            turn,
            release,
            bytes_per_second: None,
            line: None,
            cut_at: None,
            stall_at: None,
        }
    }

    pub fn shaped(mut self, bytes_per_second: Option<u64>, line: Option<Line>, faults: &[Fault]) -> Self {
        self.line = line;
        self.bytes_per_second = bytes_per_second;
        let start = self.left.start;
        for fault in faults {
            match *fault {
                Fault::Trickle(rate) => self.bytes_per_second = Some(rate),
                Fault::CutAfter(count) => self.cut_at = Some(start.saturating_add(count)),
                Fault::StallAfter(count) => self.stall_at = Some(start.saturating_add(count)),
                Fault::StallAt(offset) if offset >= start => self.stall_at = Some(offset),
                _ => {}
            }
        }
        self
    }

    pub fn into_body(self) -> Body {
        Body::from_stream(futures_util::stream::try_unfold(self, |mut sending| async {
            io::Result::Ok(sending.next_chunk().await?.map(|chunk| (chunk, sending)))
        }))
    }

    async fn next_chunk(&mut self) -> io::Result<Option<Bytes>> {
        if self.left.is_empty() {
            return Ok(None);
        }
        let at = self.left.start;
        let turn = self.turn.clone().acquire_owned().await.map_err(io::Error::other)?;
        if self.stall_at.take_if(|stall| *stall == at).is_some() {
            self.release.changed().await.map_err(io::Error::other)?;
        }
        if self.cut_at == Some(at) {
            // Lets hyper write the head, if no chunk has followed it.
            tokio::task::yield_now().await;
            return Err(io::Error::other("scripted cut"));
        }
        let most = self.bytes_per_second.map_or(MAX_CHUNK_BYTES, |rate| rate / THROTTLED_CHUNKS_PER_SECOND);
        let stops = [self.cut_at, self.stall_at, Some(at + most.clamp(1, MAX_CHUNK_BYTES))];
        let end = stops.into_iter().flatten().fold(self.left.end, u64::min);
        self.pace(end - at).await;
        if let Some(line) = &self.line {
            line.carry(end - at).await;
        }
        self.left.start = end;
        self.slot.record.lock().bytes_sent += end - at;
        self.slot.transfers.ledger.lock().bytes_sent += end - at;
        Ok(Some(Bytes::from_owner(Chunk {
            bytes: self.content.range(at..end),
            _turn: turn,
            _slot: self.slot.clone(),
        })))
    }

    /// Keeps to a schedule rather than sleeping per chunk, so that the timer's coarseness does not add up.
    async fn pace(&self, bytes: u64) {
        let Some(rate) = self.bytes_per_second else { return };
        let now = Instant::now();
        let due = {
            let mut next_send = self.slot.connection.next_send.lock();
            let due = now.checked_sub(CATCH_UP).unwrap_or(now).max(*next_send);
            *next_send = due + Duration::from_secs_f64(bytes as f64 / rate.max(1) as f64);
            due
        };
        if due > now {
            tokio::time::sleep_until(due.into()).await;
        }
    }
}
