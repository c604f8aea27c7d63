//! Tells a write to an open file from a change of its name, owner or mode. Its times alone cannot, because a writer
//! can put the modification time back.

#[cfg(not(target_os = "linux"))]
pub use self::elsewhere::WriteWatch;
#[cfg(target_os = "linux")]
pub use self::linux::WriteWatch;

/// What has happened to a file since its watch began.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(not(target_os = "linux"), allow(dead_code))]
pub enum Writes {
    None,
    Some,
    Unknown,
}

#[cfg(target_os = "linux")]
mod linux {
    use std::collections::BTreeMap;
    use std::fs::File;
    use std::mem::MaybeUninit;
    use std::os::fd::{AsRawFd, OwnedFd};

    use parking_lot::Mutex;
    use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

    use super::Writes;

    /// No thread waits for events. They are read when a watch is added or asked.
    static WATCHES: Mutex<Watches> = Mutex::new(Watches { inotify: None, by_id: BTreeMap::new() });

    struct Watches {
        inotify: Option<OwnedFd>,
        /// The kernel gives all watches of one file the same id, until its first event.
        by_id: BTreeMap<i32, Watched>,
    }

    struct Watched {
        holders: usize,
        writes: Writes,
    }

    pub struct WriteWatch(i32);

    impl WriteWatch {
        /// Only for a file on a local disk. `None` if the kernel's limits on watches are reached.
        pub fn start(file: &File) -> Option<Self> {
            let mut watches = WATCHES.lock();
            watches.read_events();
            if watches.inotify.is_none() {
                watches.inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok();
            }
            // A write through a memory map sends no event, but closing the file afterwards does.
            let events = WatchFlags::MODIFY | WatchFlags::CLOSE_WRITE | WatchFlags::ONESHOT;
            let path = format!("/proc/self/fd/{}", file.as_raw_fd());
            let id = inotify::add_watch(watches.inotify.as_ref()?, path, events).ok()?;
            watches.by_id.entry(id).or_insert(Watched { holders: 0, writes: Writes::None }).holders += 1;
            Some(Self(id))
        }

        pub fn writes(&self) -> Writes {
            let mut watches = WATCHES.lock();
            watches.read_events();
            watches.by_id[&self.0].writes
        }
    }

    impl Drop for WriteWatch {
        fn drop(&mut self) {
            let Watches { inotify, by_id } = &mut *WATCHES.lock();
            let watched = by_id.get_mut(&self.0).expect("it is listed while it is held");
            watched.holders -= 1;
            if watched.holders == 0
                && let Some(inotify) = inotify
            {
                by_id.remove(&self.0);
                // This fails if an event has ended the watch.
                let _ = inotify::remove_watch(inotify, self.0);
            }
        }
    }

    impl Watches {
        fn read_events(&mut self) {
            let Some(inotify) = &self.inotify else { return };
            let mut buffer = [MaybeUninit::uninit(); 1024];
            let mut events = inotify::Reader::new(inotify, &mut buffer);
            while let Ok(event) = events.next() {
                let writes =
                    if event.events().contains(ReadFlags::MODIFY) { Writes::Some } else { Writes::Unknown };
                if event.events().contains(ReadFlags::QUEUE_OVERFLOW) {
                    self.by_id.values_mut().for_each(|watched| watched.record(writes));
                } else if let Some(watched) = self.by_id.get_mut(&event.wd()) {
                    watched.record(writes);
                }
            }
        }
    }

    impl Watched {
        fn record(&mut self, writes: Writes) {
            if self.writes == Writes::None {
                self.writes = writes;
            }
        }
    }
}

#[cfg(not(target_os = "linux"))]
mod elsewhere {
    pub enum WriteWatch {}

    impl WriteWatch {
        pub fn start(_: &std::fs::File) -> Option<Self> {
            None
        }

        pub fn writes(&self) -> super::Writes {
            match *self {}
        }
    }
}
