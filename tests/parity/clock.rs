//! A clock that a test moves forward for the product's processes.
//!
//! libfaketime is loaded into them, and adds the offset in a file to both the wall clock and the monotonic one.

use std::cell::Cell;
use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use standin::harness::Launch;
use standin::media_server::Flavour;
use tempfile::TempDir;

use crate::site::{Entrance, Site};

pub const MINUTE: Duration = Duration::from_secs(60);
pub const HOUR: Duration = Duration::from_secs(3600);
pub const DAY: Duration = Duration::from_secs(86_400);

pub struct Clock {
    folder: TempDir,
    offset: Cell<Duration>,
}

impl Clock {
    pub fn new() -> Self {
        let clock = Self { folder: tempfile::tempdir().unwrap(), offset: Cell::default() };
        clock.advance(Duration::ZERO);
        clock
    }

    fn file(&self) -> PathBuf {
        self.folder.path().join("offset")
    }

    /// Makes a process follow this clock.
    pub fn govern(&self, launch: Launch) -> Launch {
        launch
            .env("LD_PRELOAD", library().display())
            .env("FAKETIME_TIMESTAMP_FILE", self.file().display())
            .env("FAKETIME_NO_CACHE", 1)
            .env("FAKETIME_DONT_FAKE_MONOTONIC", 0)
    }

    /// Saves by rename, so that no process reads half a file.
    pub fn advance(&self, span: Duration) {
        self.offset.set(self.offset.get() + span);
        let draft = self.file().with_extension("new");
        fs::write(&draft, format!("+{}\n", self.offset.get().as_secs())).unwrap();
        fs::rename(draft, self.file()).unwrap();
    }
}

fn library() -> PathBuf {
    let debian = format!("/usr/lib/{}-linux-gnu", std::env::consts::ARCH);
    let folders = [debian.as_str(), "/usr/lib64", "/usr/lib", "/usr/local/lib"];
    let mut candidates =
        folders.iter().map(|folder| PathBuf::from(folder).join("faketime/libfaketimeMT.so.1"));
    let found = candidates.find(|candidate| candidate.is_file());
    found.expect("this needs libfaketime; install it with: sudo apt-get install libfaketime")
}

/// A link's life is wall-clock time, and a lookup's is monotonic time.
#[tokio::test]
async fn the_clock_moves_both_clocks_of_the_product() {
    let site = Site::with(Flavour::Jellyfin12, "Frontend: { lookupLifetime: 50s }");
    let tv = site.sign_in(Entrance::Frontend, &site.alice).await;
    let path = format!("{}&ApiKey={}", site.film("Film.mkv").added.stream_path(), tv.token);
    let link = standin::harness::location(&tv.get_without_token(&path).await);

    site.server.revoke(&tv.token);
    assert_eq!(tv.get_without_token(&path).await.status(), 302, "the lookup is still trusted");
    site.wait(MINUTE).await;
    assert_eq!(tv.get_without_token(&path).await.status(), 401);

    site.wait(5 * HOUR).await;
    assert_eq!(tv.get_without_token(&link).await.status(), 200);
    site.wait(HOUR).await;
    assert!(tv.get_without_token(&link).await.status().is_client_error(), "the link has expired");
}
