//! Real Redis and rclone servers.

use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use super::process::{deref_to_process, prefixed, temp_dir};
use super::{Port, Process, require, run};

/// A running `redis-server` that saves nothing. It dereferences to its [`Process`]: `kill` takes it down.
pub struct Redis {
    process: Process,
    port: Port,
    dir: TempDir,
}

deref_to_process!(Redis);

impl Redis {
    #[track_caller]
    pub fn start() -> Self {
        let (port, dir) = (Port::reserve(), temp_dir());
        let process = Process::spawn(&mut Self::command(&port, dir.path()));
        process.wait_for_port(port.addr());
        Self { process, port, dir }
    }

    fn command(port: &Port, dir: &Path) -> Command {
        let mut command = Command::new(require("redis-server"));
        command.args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", "", "--dir"]).arg(dir);
        command
    }

    /// `redis://127.0.0.1:PORT`.
    pub fn url(&self) -> String {
        format!("redis://{}", self.port.addr())
    }

    /// Kills it if it is running, and starts it again, empty, on the same port.
    #[track_caller]
    pub fn restart(&self) {
        self.process.respawn(&mut Self::command(&self.port, self.dir.path()));
        self.wait_for_port(self.port.addr());
    }

    /// What `redis-cli` prints for a command such as `["KEYS", "*"]`.
    pub fn cli(&self, words: &[&str]) -> String {
        run(Command::new(require("redis-cli")).args(["-p", &self.port.to_string()]).args(words))
            .success()
            .stdout
    }
}

/// A running `rclone serve`. It dereferences to its [`Process`].
pub struct Rclone {
    process: Process,
    port: Port,
    dir: TempDir,
}

deref_to_process!(Rclone);

impl Rclone {
    /// Serves a folder or a remote over `webdav` or `http`, with further flags such as `["--user", "me"]`.
    #[track_caller]
    pub fn serve(protocol: &str, what: impl AsRef<Path>, flags: &[&str]) -> Self {
        let (port, dir) = (Port::reserve(), temp_dir());
        let mut command = Self::command();
        command.args(["serve", protocol]).arg(what.as_ref()).args(["--addr", &port.addr().to_string()]);
        let process = Process::spawn(command.env("RCLONE_CACHE_DIR", dir.path()).args(flags));
        process.wait_for_port(port.addr());
        Self { process, port, dir }
    }

    /// `rclone` without the user's own configuration or proxy, to add arguments to.
    pub fn command() -> Command {
        let mut command = prefixed(&[], &require("rclone"));
        command.args(["--config", ""]);
        command
    }

    /// `http://127.0.0.1:PORT`, with no trailing slash.
    pub fn url(&self) -> String {
        self.port.url()
    }

    /// Where it keeps its cache.
    pub fn cache_dir(&self) -> &Path {
        self.dir.path()
    }
}
