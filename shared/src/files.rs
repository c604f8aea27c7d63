//! Small blocking file operations that several parts need.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

/// The ending of a file that [`replace`] has not put in place yet. One left by a crash can be deleted.
pub const TEMPORARY_SUFFIX: &str = ".reelgate-tmp";

/// Reads a whole file, unless it is longer than `limit` bytes.
pub fn read_limited(path: &Path, limit: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(limit as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > limit {
        let limit = bytesize::ByteSize(limit as u64);
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, format!("it is larger than {limit}")));
    }
    Ok(bytes)
}

/// Writes a file so that after a crash or power loss it holds either the old bytes or the new ones.
pub fn replace(path: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
    replace_with(path, bytes, mode, |_| Ok(()))
}

/// [`replace`], with a last step on the new file, such as setting its owner, before it takes the old one's place.
pub fn replace_with(
    path: &Path,
    bytes: &[u8],
    mode: u32,
    finish: impl FnOnce(&File) -> io::Result<()>,
) -> io::Result<()> {
    replace_unsynced(path, bytes, mode, |file| {
        finish(file)?;
        file.sync_data()
    })
}

/// As [`replace_with`], but it does not wait for the disk. After a power loss the file may be empty.
pub fn replace_unsynced(
    path: &Path,
    bytes: &[u8],
    mode: u32,
    finish: impl FnOnce(&File) -> io::Result<()>,
) -> io::Result<()> {
    let temporary = path.with_file_name(format!(".{}{TEMPORARY_SUFFIX}", random_hex(8)));
    let mut file = File::options().write(true).create_new(true).mode(mode).open(&temporary)?;
    let written =
        file.write_all(bytes).and_then(|()| finish(&file)).and_then(|()| fs::rename(&temporary, path));
    if written.is_err() {
        let _ = fs::remove_file(&temporary);
    }
    written
}

/// Makes the names in a folder, new and renamed ones too, survive a power loss.
pub fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// `bytes` bytes from the system's secure generator, in hex: for unique names and for secrets.
pub fn random_hex(bytes: usize) -> String {
    let mut random = vec![0; bytes];
    aws_lc_rs::rand::fill(&mut random).expect("the system has a random generator");
    hex::encode(random)
}
