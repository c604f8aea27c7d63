//! The system calls of the tuned data path, which tell cached pages from those that need the disk.
//! Outside Linux nothing is known to be cached, so every read goes to a lane.

#[cfg(not(target_os = "linux"))]
pub use self::elsewhere::*;
#[cfg(target_os = "linux")]
pub use self::linux::*;

#[cfg(target_os = "linux")]
mod linux {
    use std::fs::File;
    use std::io;
    use std::ops::Range;
    use std::os::fd::AsRawFd;
    use std::path::Path;
    use std::sync::OnceLock;

    use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, openat2};

    /// Opens a file of our own on a local disk, if the kernel has every name on the way in memory (Linux 5.12).
    pub fn open_cached(path: &Path) -> Option<File> {
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
        openat2(CWD, path, flags, Mode::empty(), ResolveFlags::CACHED).ok().map(File::from)
    }

    /// Up to `most` bytes, if they can be had without waiting.
    #[allow(unsafe_code, reason = "the safe wrapper would have the buffer zeroed first")]
    pub fn read_cached(file: &File, offset: u64, most: usize) -> Option<Vec<u8>> {
        let mut bytes = Vec::<u8>::with_capacity(most);
        let buffer = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: most };
        let offset = offset.try_into().ok()?;
        // SAFETY: the buffer is ours for `most` bytes, and the kernel has filled as many as it reports.
        unsafe {
            let read = libc::preadv2(file.as_raw_fd(), &buffer, 1, offset, libc::RWF_NOWAIT);
            bytes.set_len(usize::try_from(read).ok().filter(|&read| read > 0)?);
        }
        Some(bytes)
    }

    /// False also where the kernel does not tell: before 6.5, or of a file that we could not write.
    #[allow(unsafe_code, reason = "cachestat has no wrapper")]
    pub fn are_cached(file: &File, range: Range<u64>) -> bool {
        const CACHESTAT: libc::c_long = 451;
        let asked = [range.start, range.end - range.start];
        let mut counts = [0_u64; 5];
        // SAFETY: the arrays have the layouts of `cachestat_range` and `cachestat`, and outlive the call.
        let told =
            unsafe { libc::syscall(CACHESTAT, file.as_raw_fd(), asked.as_ptr(), counts.as_mut_ptr(), 0) };
        let page = rustix::param::page_size() as u64;
        // Pages that are still being read in are counted too, and the last arrives last.
        told == 0
            && counts[0] >= range.end.div_ceil(page) - range.start / page
            && read_cached(file, range.end - 1, 1).is_some()
    }

    /// Waits until the pages are cached, without copying them.
    pub fn load(file: &File, range: Range<u64>) -> io::Result<()> {
        static NULL: OnceLock<File> = OnceLock::new();
        let null = match NULL.get() {
            Some(null) => null,
            None => {
                let null = File::options().write(true).open("/dev/null")?;
                NULL.get_or_init(|| null)
            }
        };
        let mut offset = range.start;
        while offset < range.end {
            let left = (range.end - offset) as usize;
            if rustix::fs::sendfile(null, file, Some(&mut offset), left)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(())
    }
}

#[cfg(not(target_os = "linux"))]
mod elsewhere {
    use std::fs::File;
    use std::io;
    use std::ops::Range;
    use std::path::Path;

    pub fn open_cached(_: &Path) -> Option<File> {
        None
    }

    pub fn read_cached(_: &File, _: u64, _: usize) -> Option<Vec<u8>> {
        None
    }

    pub fn are_cached(_: &File, _: Range<u64>) -> bool {
        false
    }

    pub fn load(_: &File, _: Range<u64>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
