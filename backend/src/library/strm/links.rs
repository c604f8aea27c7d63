//! Writing and removing the strm files themselves.
//!
//! No record says which files are ours, since a record can be lost or lag behind a crash. A file is ours if
//! it holds a library link to the very path that it stands for.

use std::collections::HashSet;
use std::fs;
use std::io::{self, ErrorKind, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;

use shared::link::{Claims, Purpose, Unverified};
use shared::media_type::{self, Kind};
use shared::paths::TargetPath;
use shared::{files, strm};

use super::{Change, Pass, Progress, Summary};

/// Longer than any link.
const MAX_OWN_BYTES: u64 = 16 * 1024;

const ENDING: &[u8] = b".strm";

/// The video's own extension stays, so that `a.mkv` and `a.mp4` get different names.
fn strm_for(path: &TargetPath) -> Option<TargetPath> {
    let name = path.file_name();
    if media_type::is_strm(&name) {
        return Some(path.clone());
    }
    // What begins with `._` is macOS's note about a file, under that file's name.
    media_type::kind(&name)
        .filter(|kind| matches!(kind, Kind::Video | Kind::Audio) && !name.starts_with("._"))?;
    TargetPath::new([path.as_bytes(), ENDING].concat()).ok()
}

/// The source's name in the library link that `content` holds, if that link is for the file that `strm` stands
/// for. It does not matter which key signed it, or where the backend was then.
fn source_in(content: &[u8], strm: &TargetPath) -> Option<Vec<u8>> {
    let line = strm::first_line(content).ok()?;
    let link = Unverified::find(&line)?;
    if link.claims()?.purpose != Purpose::Library {
        return None;
    }
    let target = link.target_path()?;
    let source = target.segments().next()?;
    (strm_for(&target.strip_prefix(source)?)? == *strm).then(|| source.to_vec())
}

/// Our own link, what a power cut left of it, and TorBox Media Center's, which holds the API key.
fn may_replace(content: &[u8], strm: &TargetPath) -> bool {
    content.iter().all(|&byte| byte == 0)
        || source_in(content, strm).is_some()
        || strm::first_line(content).is_ok_and(|line| line.contains("/requestdl?"))
}

impl Pass {
    pub(super) fn write_links(&self) -> Summary {
        let mut summary = Summary::default();
        let mut wanted = HashSet::new();
        (self.progress)(Progress::Found(self.listing.files().count() as u64));
        for (path, _) in self.listing.files().take_while(|_| !self.abandoned.is_cancelled()) {
            if let Some(strm) = strm_for(path).filter(|strm| wanted.insert(strm.clone())) {
                summary.count(self.shown(&strm), self.write_link(path, &strm));
            }
            (self.progress)(Progress::Done);
        }
        for folder in self.standing_folders() {
            if !self.options.dry_run
                && let Err(error) = fs::create_dir_all(self.on_disk(&folder))
            {
                summary.report("Library.strmDir", error);
            }
        }
        let mut folders = vec![TargetPath::default()];
        while !self.abandoned.is_cancelled()
            && let Some(folder) = folders.pop()
        {
            match self.sweep(&folder, &wanted, &mut summary) {
                Ok(inner) => folders.extend(inner),
                // There is nothing of ours where we cannot look.
                Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::PermissionDenied) => {}
                Err(error) => summary.report(format_args!("{:?}", self.shown(&folder)), error),
            }
        }
        summary
    }

    fn link(&self, path: &TargetPath) -> io::Result<String> {
        let export = &self.export;
        let target = self.export.branch.target(path)?;
        Ok(export.keys.sign(
            &export.base,
            &Claims::library(),
            &export.keys.encode(&target, &target.file_name()),
        ))
    }

    fn read(&self, strm: &TargetPath) -> io::Result<Vec<u8>> {
        let mut content = Vec::with_capacity(1024);
        let file = fs::File::options().read(true).custom_flags(libc::O_NOFOLLOW).open(self.on_disk(strm))?;
        file.take(MAX_OWN_BYTES).read_to_end(&mut content)?;
        Ok(content)
    }

    fn write_link(&self, path: &TargetPath, strm: &TargetPath) -> io::Result<Option<Change>> {
        let link = self.link(path)?;
        let change = match self.read(strm) {
            Ok(content) if content.trim_ascii_end() == link.as_bytes() => return Ok(None),
            Ok(content) if may_replace(&content, strm) => Change::Updated,
            Err(error) if error.kind() == ErrorKind::NotFound => Change::Created,
            Err(error) if error.raw_os_error() != Some(libc::ELOOP) => return Err(error),
            _ => return Err(io::Error::other("a file that Reelgate did not write is in the way; move it")),
        };
        self.write(strm, link.as_bytes(), None).map(|()| Some(change))
    }

    /// Removes what is ours and stale in one folder, and returns the folders within.
    fn sweep(
        &self,
        folder: &TargetPath,
        wanted: &HashSet<TargetPath>,
        summary: &mut Summary,
    ) -> io::Result<Vec<TargetPath>> {
        let mut inner = Vec::new();
        for found in fs::read_dir(self.on_disk(folder))? {
            let found = found?;
            let (kind, Ok(path)) = (found.file_type()?, folder.join(found.file_name().as_bytes())) else {
                continue;
            };
            if kind.is_dir() {
                inner.push(path);
            } else if !kind.is_file() || wanted.contains(&path) {
                continue;
            } else if path.as_bytes().ends_with(files::TEMPORARY_SUFFIX.as_bytes()) {
                self.remove(&path)?;
            } else if media_type::is_strm(&path.file_name()) && self.is_stale(&path) && self.is_ours(&path) {
                summary.count(self.shown(&path), self.remove(&path).map(|()| Some(Change::Removed)));
            }
        }
        Ok(inner)
    }

    /// Another backend's source may share the folder, so the name must match too.
    fn is_ours(&self, strm: &TargetPath) -> bool {
        let source = self.read(strm).ok().and_then(|content| source_in(&content, strm));
        source.is_some_and(|name| name == self.export.branch.source.name.as_bytes())
    }
}
