//! Pointing strm files at the cache, and back. All of it blocks.
//!
//! A wrapped file holds a library link. The file that it replaced is kept, with its owner, mode and time, as
//! `.reelgate-originals/v1/<key>` in the folder that was wrapped. The key is a segment of the link,
//! `<Library.url>/original-<key>/v1/…`, so a wrapped file can be renamed or moved.

use std::collections::BTreeSet;
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use shared::link::{Claims, Keyring, Purpose, Target, Unverified};
use shared::remote::RemoteUrl;
use shared::settings::Settings;
use shared::strm::{self, MAX_STRM_BYTES, StrmTarget};
use shared::{files, media_type};

use crate::admission::url_in_open_path;

const ORIGINALS: &str = ".reelgate-originals";
const FORMAT: &str = "v1";
const KEY_PREFIX: &str = "original-";
const KEY_BYTES: usize = 12;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Wrap,
    Unwrap,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Changed,
    /// Unwrapped to the URL in its link, since the original is gone.
    Rebuilt,
    /// It was as wanted already.
    Unchanged,
    /// It holds a local path, a playlist, another protocol, or a link of the library's own.
    LeftAlone,
}

/// One pass over a folder.
pub struct Pass {
    folder: PathBuf,
    keys: Keyring,
    base: String,
    dry_run: bool,
    /// Deleted only at the end, since copies of a wrapped file share one.
    restored: BTreeSet<PathBuf>,
    has_failed: bool,
}

impl Pass {
    /// Goes through every strm file below `folder`, and tells `report` how each went. Symlinks are not followed.
    pub fn run(
        settings: &Settings,
        folder: &Path,
        direction: Direction,
        dry_run: bool,
        mut report: impl FnMut(&Path, io::Result<Outcome>),
    ) -> io::Result<()> {
        let folder = fs::canonicalize(folder)?;
        let mut folders = vec![entries(&folder)?];
        let mut pass = Self {
            folder,
            keys: settings.keyring(),
            base: settings.library_url(),
            dry_run,
            restored: BTreeSet::new(),
            has_failed: false,
        };
        while let Some(listed) = folders.pop() {
            for (path, found) in listed {
                let name = path.file_name().unwrap_or_default().to_string_lossy();
                let outcome = if found.is_dir() && name != ORIGINALS {
                    entries(&path).map(|listed| folders.push(listed)).err().map(Err)
                } else {
                    // macOS keeps attributes in files named `._<name>`.
                    let is_strm = found.is_file() && media_type::is_strm(&name) && !name.starts_with("._");
                    is_strm.then(|| pass.visit(&path, &found, direction))
                };
                pass.has_failed |= matches!(outcome, Some(Err(_)));
                if let Some(outcome) = outcome {
                    report(&path, outcome);
                }
            }
        }
        pass.delete_restored_originals();
        Ok(())
    }

    fn visit(&mut self, path: &Path, found: &Metadata, direction: Direction) -> io::Result<Outcome> {
        let bytes = files::read_limited(path, MAX_STRM_BYTES)?;
        let remote = match (remote_in(&bytes), direction) {
            (Ok(Some(remote)), _) => remote,
            (Ok(None), Direction::Wrap) => return Ok(Outcome::LeftAlone),
            (Err(error), Direction::Wrap) => return Err(error),
            (_, Direction::Unwrap) => return Ok(Outcome::Unchanged),
        };
        match (key_in(&remote), direction) {
            (None, Direction::Wrap) if is_library_link(&remote) => Ok(Outcome::LeftAlone),
            (None, Direction::Wrap) => {
                let key = files::random_hex(KEY_BYTES);
                let link = self.link(&key, remote)?;
                self.keep_original(&key, &bytes, found)?;
                self.write(path, link.as_bytes(), found, None)
            }
            // It is wrapped again, in case of a new secret or a new `Library.url`.
            (Some(key), Direction::Wrap) => match self.link(key, self.unwrapped(path, key, &remote)?)? {
                link if link.as_bytes() == bytes => Ok(Outcome::Unchanged),
                link => self.write(path, link.as_bytes(), found, None),
            },
            (None, Direction::Unwrap) => Ok(Outcome::Unchanged),
            (Some(key), Direction::Unwrap) => self.restore(path, found, key, &remote),
        }
    }

    fn restore(&mut self, path: &Path, found: &Metadata, key: &str, link: &RemoteUrl) -> io::Result<Outcome> {
        let Some(original) = find_original(path, key) else {
            let line = self.unwrapped(path, key, link)?.to_line() + "\n";
            return self.write(path, line.as_bytes(), found, None).and(Ok(Outcome::Rebuilt));
        };
        let bytes = files::read_limited(&original, MAX_STRM_BYTES)?;
        let was = fs::metadata(&original)?;
        let outcome = self.write(path, &bytes, &was, Some(was.modified()?))?;
        self.restored.insert(original);
        Ok(outcome)
    }

    /// The URL that a wrapped file stands for.
    fn unwrapped(&self, path: &Path, key: &str, link: &RemoteUrl) -> io::Result<RemoteUrl> {
        if let Some(Target::Remote(remote)) = self.keys.library_link(link).map(|link| link.target) {
            return Ok(*remote);
        }
        let original =
            find_original(path, key).map(|original| files::read_limited(&original, MAX_STRM_BYTES));
        let lost = "it was wrapped with another secret and its original is gone; add that secret to PreviousEnciphers";
        remote_in(&original.ok_or(io::Error::other(lost))??)?.ok_or(io::Error::other(lost))
    }

    fn link(&self, key: &str, remote: RemoteUrl) -> io::Result<String> {
        // A file that points at streamcache is made to point at what that would fetch.
        let target = Target::Remote(url_in_open_path(remote.url.path()).unwrap_or(remote).into());
        let base = format!("{}/{KEY_PREFIX}{key}", self.base);
        let link = self.keys.sign(&base, &Claims::library(), &self.keys.encode(&target, &target.file_name()));
        // A link that cannot be read back could be neither played nor unwrapped.
        match remote_in(link.as_bytes()) {
            Ok(Some(_)) => Ok(link + "\n"),
            _ => Err(io::Error::other("its URL is too long to fit in a link")),
        }
    }

    /// It must be safely on disk before the file itself is replaced.
    fn keep_original(&self, key: &str, bytes: &[u8], found: &Metadata) -> io::Result<()> {
        if self.dry_run {
            return Ok(());
        }
        let originals = self.folder.join(ORIGINALS).join(FORMAT);
        if !originals.is_dir() {
            fs::create_dir_all(&originals)?;
            originals.ancestors().skip(1).take(2).try_for_each(files::sync_folder)?;
        }
        self.write(&originals.join(key), bytes, found, Some(found.modified()?)).map(drop)
    }

    /// With the owner and mode of `like`, so that the media server can still read it.
    fn write(
        &self,
        path: &Path,
        bytes: &[u8],
        like: &Metadata,
        modified: Option<SystemTime>,
    ) -> io::Result<Outcome> {
        if !self.dry_run {
            files::replace_with(path, bytes, like.mode() & 0o777, |file| {
                // Only root may give a file away, and some file systems keep neither owner nor mode.
                let _ = fchown(file, Some(like.uid()), Some(like.gid()))
                    .or_else(|_| fchown(file, None, Some(like.gid())));
                let _ = file.set_permissions(like.permissions());
                modified.map_or(Ok(()), |time| file.set_modified(time))
            })?;
            path.parent().map_or(Ok(()), files::sync_folder)?;
        }
        Ok(Outcome::Changed)
    }

    /// After a failure, a copy that is still wrapped may need them.
    fn delete_restored_originals(self) {
        if self.dry_run || self.has_failed {
            return;
        }
        for original in &self.restored {
            let _ = fs::remove_file(original);
            let _ = original.ancestors().skip(1).take(2).try_for_each(fs::remove_dir);
        }
    }
}

fn entries(folder: &Path) -> io::Result<Vec<(PathBuf, Metadata)>> {
    let found =
        fs::read_dir(folder)?.map(|entry| entry.and_then(|entry| Ok((entry.path(), entry.metadata()?))));
    let mut found = found.collect::<io::Result<Vec<_>>>()?;
    found.sort_by(|(one, _), (other, _)| one.cmp(other));
    Ok(found)
}

fn remote_in(bytes: &[u8]) -> io::Result<Option<RemoteUrl>> {
    match strm::parse(bytes).map_err(io::Error::other)? {
        StrmTarget::Remote(remote) => Ok(Some(*remote)),
        StrmTarget::Local(_) | StrmTarget::Foreign => Ok(None),
    }
}

/// By its shape, whoever signed it.
fn is_library_link(remote: &RemoteUrl) -> bool {
    let claims = Unverified::find(remote.url.path()).and_then(|link| link.claims());
    claims.is_some_and(|claims| claims.purpose == Purpose::Library)
}

fn key_in(remote: &RemoteUrl) -> Option<&str> {
    let key = Unverified::find(remote.url.path())?.base_segment().strip_prefix(KEY_PREFIX)?;
    let is_key = key.len() == 2 * KEY_BYTES && key.bytes().all(|digit| digit.is_ascii_hexdigit());
    (is_key && is_library_link(remote)).then_some(key)
}

fn find_original(wrapped: &Path, key: &str) -> Option<PathBuf> {
    let mut candidates =
        wrapped.ancestors().skip(1).map(|folder| folder.join(ORIGINALS).join(FORMAT).join(key));
    candidates.find(|path| path.symlink_metadata().is_ok_and(|found| found.is_file()))
}
