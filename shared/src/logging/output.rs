//! Writing log lines to standard error without waiting for whoever reads them.
//!
//! A pipe, socket or terminal is written by a thread of its own, behind a bounded queue. A regular file has no reader to
//! wait for, so it is written at once, and has every line even after a kill.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::LazyLock;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{FileType, fstat};
use rustix::io::Errno;

use crate::monitor::DROPPED_LOG_LINES;

const MAX_QUEUED_BYTES: usize = 1 << 20;
/// At an exit, a reader that takes no line for this long is given up.
const FLUSH_PATIENCE: Duration = Duration::from_secs(5);

static QUEUE: Mutex<Queue> = Mutex::new(Queue { lines: VecDeque::new(), bytes: 0 });
static LINE_QUEUED: Condvar = Condvar::new();
static LINE_WRITTEN: Condvar = Condvar::new();

static HAS_THREAD: LazyLock<bool> = LazyLock::new(|| {
    let is_file = fstat(io::stderr()).is_ok_and(|found| FileType::from_raw_mode(found.st_mode).is_file());
    !is_file && std::thread::Builder::new().name("log".to_owned()).spawn(write_queued_lines).is_ok()
});

struct Queue {
    lines: VecDeque<Vec<u8>>,
    /// It also counts the line that is being written.
    bytes: usize,
}

/// Takes one whole line in each write.
pub(super) struct Output;

impl Write for Output {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        write_line(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Logs `line` as it is, with its line break. It is dropped and counted if it cannot be kept or written.
pub fn write_line(line: &[u8]) {
    let is_kept = if *HAS_THREAD { enqueue(line) } else { write_all(line).is_ok() };
    if !is_kept {
        DROPPED_LOG_LINES.inc();
    }
}

/// Waits until the queued lines are written. Call it before the process exits.
pub fn flush() {
    flush_within(FLUSH_PATIENCE);
}

/// As [`flush`], but gives up once no line was taken for `patience`.
pub fn flush_within(patience: Duration) {
    let mut queue = QUEUE.lock();
    while queue.bytes > 0 && !LINE_WRITTEN.wait_for(&mut queue, patience).timed_out() {}
}

fn enqueue(line: &[u8]) -> bool {
    let mut queue = QUEUE.lock();
    let has_room = queue.bytes + line.len() <= MAX_QUEUED_BYTES;
    if has_room {
        queue.bytes += line.len();
        queue.lines.push_back(line.to_vec());
        LINE_QUEUED.notify_one();
    }
    has_room
}

fn write_queued_lines() {
    let mut reported = 0;
    loop {
        let (line, is_last) = next_line();
        if write_all(&line).is_err() {
            DROPPED_LOG_LINES.inc();
        } else if is_last && DROPPED_LOG_LINES.get() > reported {
            let lines = DROPPED_LOG_LINES.get() - reported;
            reported += lines;
            tracing::warn!(lines, "dropped log lines, because standard error was not being read");
        }
        QUEUE.lock().bytes -= line.len();
        LINE_WRITTEN.notify_all();
    }
}

/// Waits for a line, and tells whether the queue has no other.
fn next_line() -> (Vec<u8>, bool) {
    let mut queue = QUEUE.lock();
    loop {
        if let Some(line) = queue.lines.pop_front() {
            return (line, queue.lines.is_empty());
        }
        LINE_QUEUED.wait(&mut queue);
    }
}

/// It does not take the lock of [`io::Stderr`], which others would then wait for.
fn write_all(mut bytes: &[u8]) -> Result<(), Errno> {
    let stderr = io::stderr();
    while !bytes.is_empty() {
        match rustix::io::write(&stderr, bytes) {
            Ok(0) => return Err(Errno::IO),
            Ok(written) => bytes = &bytes[written..],
            Err(Errno::INTR) => {}
            // The program that started us may have made the pipe non-blocking. The next write shows any error.
            Err(Errno::AGAIN) => drop(poll(&mut [PollFd::new(&stderr, PollFlags::OUT)], None)),
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
