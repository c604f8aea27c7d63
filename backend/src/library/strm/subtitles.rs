//! Copying subtitles next to the strm files, since a media server follows no link to one.
//!
//! A copy has its original's modification time, and a record names each copy with that time before it is
//! written. So a file that somebody else wrote or edited is never replaced or removed.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use percent_encoding::percent_decode_str;
use shared::media_type::{self, Kind};
use shared::paths::TargetPath;
use shared::time::UnixTime;
use shared::{files, text};

use super::{Change, Pass, Progress, Summary};
use crate::error::{self, Error};
use crate::listing::{Entry, Listing};
use crate::retry::FailureStreak;
use crate::source::{FirstBytes, Intent, OpenOptions, read_bytes};

/// Picture subtitles run to tens of megabytes.
const MAX_SUBTITLE_BYTES: u64 = 128 << 20;
const MAX_RECORD_BYTES: usize = 256 << 20;
const MAX_FAILURES_IN_A_ROW: usize = 3;

const RECORD_FILE: &str = "subtitles";
const RECORD_HEADING: &str = "reelgate-subtitles 1";

/// Each copy, with its modification time in seconds.
type Record = BTreeSet<(TargetPath, u64)>;

struct Copy {
    original: TargetPath,
    entry: Entry,
    path: TargetPath,
    change: Change,
}

/// Each subtitle with the path of its copy: `a.en.srt` beside `a.mkv` must be `a.mkv.en.srt` beside `a.mkv.strm`.
fn subtitles(listing: &Listing) -> Vec<(&TargetPath, &Entry, TargetPath)> {
    let of_kind =
        |kind| listing.files().filter(move |(path, _)| media_type::kind(&path.file_name()) == Some(kind));
    fn dots(path: &[u8]) -> impl Iterator<Item = usize> {
        (0..path.len()).rev().take_while(|&at| path[at] != b'/').filter(|&at| path[at] == b'.')
    }
    let stems = of_kind(Kind::Video).map(|(video, _)| video.as_bytes());
    let videos: HashMap<_, _> =
        stems.filter_map(|video| Some((&video[..dots(video).next()?], video))).collect();
    let copy_of = |path: &[u8]| {
        let (video, rest) = dots(path).find_map(|at| Some((*videos.get(&path[..at])?, &path[at..])))?;
        if path.starts_with(video) { None } else { TargetPath::new([video, rest].concat()).ok() }
    };
    let named = of_kind(Kind::Subtitle)
        .map(|(path, entry)| (path, entry, copy_of(path.as_bytes()).unwrap_or(path.clone())));
    named.filter(|(_, entry, _)| (1..=MAX_SUBTITLE_BYTES).contains(&entry.size)).collect()
}

/// A fault of one file alone comes back in every pass, and must not hold up the files after it.
fn affects_other_files(error: &io::Error) -> bool {
    use error::Kind::{Busy, TimedOut, Upstream};
    let cause = error.get_ref().and_then(|cause| cause.downcast_ref::<Error>());
    cause.is_some_and(|cause| matches!(cause.kind, Busy | TimedOut | Upstream))
}

impl Pass {
    pub(super) async fn copy_subtitles(self: &Arc<Self>) -> io::Result<Summary> {
        let (mut summary, copies) = self.blocking(Self::plan_subtitles).await?;
        (self.progress)(Progress::Found(copies.len() as u64));
        let mut streak = FailureStreak::new(MAX_FAILURES_IN_A_ROW);
        for copy in copies {
            let shown = self.shown(&copy.path);
            let change = copy.change;
            let copied = if self.options.dry_run { Ok(()) } else { self.copy(copy).await };
            match &copied {
                Err(error) if affects_other_files(error) => streak.add_failure(),
                _ => streak.reset(),
            }
            summary.count(shown, copied.map(|()| Some(change)));
            (self.progress)(Progress::Done);
            if streak.is_outage() {
                break;
            }
        }
        Ok(summary)
    }

    async fn copy(self: &Arc<Self>, Copy { original, entry, path, .. }: Copy) -> io::Result<()> {
        let options = OpenOptions { intent: Intent::Background, first: FirstBytes::ALL };
        let file = self.export.storage.open_file(&self.export.branch.target(&original)?, options).await?;
        if file.meta().length != Some(entry.size) {
            return Err(io::Error::other("its size is not the listed one"));
        }
        let bytes = read_bytes(&file, 0..entry.size).await?;
        self.blocking(move |pass| pass.write(&path, &bytes, Some(entry.modified.into()))).await
    }

    /// Removes stale copies, and records those that are to be made.
    fn plan_subtitles(&self) -> io::Result<(Summary, Vec<Copy>)> {
        let mut summary = Summary::default();
        let mut copies = Vec::new();
        let earlier = self.read_record()?;
        let mut record = Record::new();
        let mut wanted = BTreeSet::new();
        for (original, entry, path) in subtitles(&self.listing) {
            if !wanted.insert(path.clone()) {
                continue;
            }
            let change = match self.look(&path) {
                None => Change::Created,
                Some((_, time)) if !earlier.contains(&(path.clone(), time)) => continue,
                Some(found) if found != (entry.size, entry.modified.secs()) => Change::Updated,
                Some(_) => {
                    summary.unchanged += 1;
                    continue;
                }
            };
            if self.export.copies_subtitles {
                record.insert((path.clone(), entry.modified.secs()));
                copies.push(Copy { original: original.clone(), entry: entry.clone(), path, change });
            } else {
                summary.subtitles_left_out += 1;
            }
        }
        for (path, time) in
            earlier.iter().filter(|(path, time)| self.look(path).is_some_and(|found| found.1 == *time))
        {
            if !wanted.contains(path) && self.is_stale(path) {
                let removed = self.remove(path).map(|()| Some(Change::Removed));
                if removed.is_err() {
                    record.insert((path.clone(), *time));
                }
                summary.count(self.shown(path), removed);
            } else {
                record.insert((path.clone(), *time));
            }
        }
        if record != earlier && !self.options.dry_run {
            self.write_record(&record)?;
        }
        Ok((summary, copies))
    }

    /// A file's size, and its modification time in seconds.
    fn look(&self, path: &TargetPath) -> Option<(u64, u64)> {
        let found = fs::symlink_metadata(self.on_disk(path)).ok()?;
        Some((found.len(), UnixTime::from(found.modified().ok()?).secs()))
    }

    fn read_record(&self) -> io::Result<Record> {
        let Some(state) = &self.export.state else { return Ok(Record::new()) };
        let bytes = match files::read_limited(&state.join(RECORD_FILE), MAX_RECORD_BYTES) {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
                Vec::new()
            }
            read => read?,
        };
        let read_line = |line: &str| {
            let (time, path) = line.split_once('\t')?;
            Some((TargetPath::new(percent_decode_str(path).collect::<Vec<_>>()).ok()?, time.parse().ok()?))
        };
        let text = String::from_utf8_lossy(&bytes);
        Ok(text.strip_prefix(RECORD_HEADING).unwrap_or_default().lines().filter_map(read_line).collect())
    }

    fn write_record(&self, record: &Record) -> io::Result<()> {
        let state =
            self.export.state.as_ref().ok_or(io::Error::other("copying subtitles needs Library.stateDir"))?;
        let lines: String =
            record.iter().map(|(path, time)| format!("{time}\t{}\n", text::escape(path))).collect();
        fs::create_dir_all(state)?;
        files::replace(&state.join(RECORD_FILE), format!("{RECORD_HEADING}\n{lines}").as_bytes(), 0o600)
    }
}
