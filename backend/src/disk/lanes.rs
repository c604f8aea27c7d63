//! A bounded share of the blocking threads for each mount, so that a stalled disk delays only its own readers.

use std::collections::HashMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::error::{Error, Kind, Result};

const THREADS_PER_MOUNT: usize = 48;
const QUEUED_PER_MOUNT: usize = 16 * 1024;

/// How long the mount table is trusted.
const TABLE_LIFE: Duration = Duration::from_secs(2);

/// File systems whose `fstat` and cached pages never wait for a device or a server.
const LOCAL_TYPES: [&str; 14] = [
    "ext2", "ext3", "ext4", "xfs", "btrfs", "f2fs", "bcachefs", "zfs", "jfs", "tmpfs", "overlay", "ntfs3",
    "exfat", "vfat",
];

/// One mount's queue.
pub struct Lane {
    threads: Arc<Semaphore>,
    queue: Semaphore,
    pub is_local: bool,
}

impl Lane {
    fn new(is_local: bool) -> Arc<Self> {
        let (threads, queue) =
            (Arc::new(Semaphore::new(THREADS_PER_MOUNT)), Semaphore::new(QUEUED_PER_MOUNT));
        Arc::new(Self { threads, queue, is_local })
    }

    /// Runs blocking work. Work that has begun keeps its thread even if the caller gives up.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let _place =
            self.queue.try_acquire().map_err(|_| Error::new(Kind::Busy, "too many wait for this disk"))?;
        let thread = self.threads.clone().acquire_owned().await.expect("it is never closed");
        let done = tokio::task::spawn_blocking(move || {
            let _thread = thread;
            work()
        });
        done.await.map_err(|_| Error::new(Kind::Disk, "the work on the disk was cut short"))?
    }

    /// Drops something that may block when dropped, as closing a file does on a network mount.
    pub fn dispose(self: &Arc<Self>, value: impl Send + 'static) {
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            let threads = self.threads.clone();
            runtime.spawn(async move {
                let thread = threads.acquire_owned().await;
                tokio::task::spawn_blocking(move || drop((value, thread)));
            });
        }
    }
}

#[derive(Default)]
struct Table {
    by_mount_point: HashMap<PathBuf, Arc<Lane>>,
    read_at: Option<Instant>,
}

#[derive(Default)]
pub struct Lanes(Mutex<Table>);

impl Lanes {
    /// The lane of an absolute path, taken as written. It touches no disk.
    pub fn of(&self, path: &Path) -> Arc<Lane> {
        let mut table = self.0.lock();
        if table.read_at.is_none_or(|at| at.elapsed() > TABLE_LIFE) {
            table.refresh();
        }
        let known = path.ancestors().find_map(|above| table.by_mount_point.get(above)).cloned();
        // Without a mount table, as outside Linux, the first two folders stand for the disk.
        known.unwrap_or_else(|| {
            table.by_mount_point.retain(|_, lane| Arc::strong_count(lane) > 1);
            let disk: PathBuf = path.components().take(3).collect();
            let lane = Lane::new(false);
            if disk.components().count() == 3 {
                table.by_mount_point.insert(disk, lane.clone());
            }
            lane
        })
    }

    /// A lane of its own, for work that must not queue behind the readers of the same mount.
    pub fn apart(&self, path: &Path) -> Arc<Lane> {
        Lane::new(self.of(path).is_local)
    }
}

impl Table {
    fn refresh(&mut self) {
        self.read_at = Some(Instant::now());
        // The kernel answers from memory.
        let Ok(text) = std::fs::read("/proc/self/mountinfo") else { return };
        let mounts = text.split(|&byte| byte == b'\n').filter_map(parse_mount).map(|(point, is_local)| {
            let kept = self.by_mount_point.get(&point).filter(|lane| lane.is_local == is_local).cloned();
            (point, kept.unwrap_or_else(|| Lane::new(is_local)))
        });
        self.by_mount_point = mounts.collect();
    }
}

/// A line of proc_pid_mountinfo(5): its mount point, and whether its type is local.
fn parse_mount(line: &[u8]) -> Option<(PathBuf, bool)> {
    let mut fields = line.split(|&byte| byte == b' ');
    let mut escaped = fields.nth(4)?.split(|&byte| byte == b'\\');
    let mut point = escaped.next()?.to_vec();
    for piece in escaped {
        let (octal, rest) = piece.split_at_checked(3)?;
        point.push(u8::from_str_radix(str::from_utf8(octal).ok()?, 8).ok()?);
        point.extend_from_slice(rest);
    }
    let kind = fields.skip_while(|field| *field != b"-").nth(1)?;
    Some((OsString::from_vec(point).into(), LOCAL_TYPES.iter().any(|local| local.as_bytes() == kind)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_line_gives_its_point_and_type() {
        let fuse = br"91 29 0:50 / /mnt/my\040cloud rw,nosuid shared:47 - fuse.rclone drive: rw";
        assert_eq!(parse_mount(fuse), Some(("/mnt/my cloud".into(), false)));
        assert_eq!(parse_mount(b"29 1 254:0 / / rw - ext4 /dev/vda rw"), Some(("/".into(), true)));
        assert_eq!(parse_mount(b""), None);
    }
}
