//! The product's binary as a child process.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use tempfile::TempDir;

use super::process::{deref_to_process, fill_in, prefixed, temp_dir, words};
use super::{Finished, Port, Process, run};

const SETTINGS_FILE: &str = "config.yaml";
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

/// How to run the binary: `[PREFIX…] BINARY COMMAND… [CONFIG] [ARGS…] [--listen ADDRESS]`.
///
/// It has a temporary folder, which holds the settings and is its `XDG_CACHE_HOME` and `XDG_STATE_HOME`. In settings
/// and environment values, `$DIR` stands for that folder and `$PORT` for its port.
pub struct Launch {
    binary: PathBuf,
    command: Vec<OsString>,
    settings: Option<Vec<u8>>,
    args: Vec<OsString>,
    env: Vec<(String, String)>,
    prefix: Vec<OsString>,
    port: Port,
    listen: Option<SocketAddr>,
    probes_health: bool,
    dir: TempDir,
}

impl Launch {
    /// `command` is one or more words, such as `"run"` or `"library sync"`.
    pub fn new(binary: impl AsRef<Path>, command: &str) -> Self {
        Self {
            binary: binary.as_ref().to_owned(),
            command: words(command.split_whitespace()),
            settings: None,
            args: Vec::new(),
            env: Vec::new(),
            prefix: Vec::new(),
            port: Port::reserve(),
            listen: None,
            probes_health: true,
            dir: temp_dir(),
        }
    }

    /// The settings file, as text or as bytes in any encoding. Without this, no CONFIG is passed.
    pub fn settings(self, settings: impl AsRef<[u8]>) -> Self {
        Self { settings: Some(settings.as_ref().to_vec()), ..self }
    }

    /// Adds an argument after CONFIG.
    pub fn arg(mut self, arg: impl AsRef<OsStr>) -> Self {
        self.args.push(arg.as_ref().to_owned());
        self
    }

    /// Sets an environment variable.
    pub fn env(mut self, name: &str, value: impl ToString) -> Self {
        self.env.push((name.to_owned(), value.to_string()));
        self
    }

    /// Runs it through a program that then execs it, such as `["taskset", "-c", "0"]`.
    pub fn prefix(self, prefix: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        Self { prefix: words(prefix), ..self }
    }

    /// Listens on a port that was reserved beforehand, so that other settings can name it.
    pub fn port(self, port: &Port) -> Self {
        Self { port: port.clone(), ..self }
    }

    /// Listens on an address that cannot be reserved from here, such as one in another network namespace.
    pub fn listen(self, addr: SocketAddr) -> Self {
        Self { listen: Some(addr), ..self }
    }

    /// Counts it as started once it accepts connections, for a listener that speaks TLS.
    pub fn without_health_probe(self) -> Self {
        Self { probes_health: false, ..self }
    }

    /// Its temporary folder, for files that must be there before it starts.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Starts a serving command and waits until it is healthy.
    #[track_caller]
    pub fn start(self) -> Reelgate {
        let reelgate = self.spawn();
        reelgate.wait_until_ready();
        reelgate
    }

    /// Starts a serving command without waiting, as for a start that should fail.
    pub fn spawn(self) -> Reelgate {
        self.write_settings();
        Reelgate { process: Process::spawn(&mut self.serving_command()), launch: self }
    }

    /// Runs it to its end, with no `--listen`. It can be run again, with the same folder.
    pub fn run(&self) -> Finished {
        run(&mut self.to_command())
    }

    /// The command that [`run`](Self::run) runs, for [`Process::spawn`] or for giving it input.
    pub fn to_command(&self) -> Command {
        self.write_settings();
        self.command(&self.command, &self.args)
    }

    fn addr(&self) -> SocketAddr {
        self.listen.unwrap_or(self.port.addr())
    }

    fn settings_path(&self) -> PathBuf {
        self.dir().join(SETTINGS_FILE)
    }

    fn write_settings(&self) {
        if let Some(settings) = &self.settings {
            self.save(settings);
        }
    }

    /// Saves by rename, so that a reload never reads half a file.
    fn save(&self, settings: &[u8]) {
        let filled = str::from_utf8(settings).map(|text| fill_in(text, self.addr().port(), self.dir()));
        let draft = self.settings_path().with_extension("new");
        fs::write(&draft, filled.as_ref().map_or(settings, |text| text.as_bytes()))
            .and_then(|()| fs::rename(&draft, self.settings_path()))
            .expect("cannot write the settings");
    }

    fn command(&self, subcommand: &[OsString], args: &[OsString]) -> Command {
        let mut command = prefixed(&self.prefix, &self.binary);
        command.args(subcommand).args(self.settings.is_some().then(|| self.settings_path())).args(args);
        command.env("XDG_CACHE_HOME", self.dir()).env("XDG_STATE_HOME", self.dir()).env("NO_COLOR", "1");
        command.envs(
            self.env.iter().map(|(name, value)| (name, fill_in(value, self.addr().port(), self.dir()))),
        );
        command
    }

    fn serving_command(&self) -> Command {
        let mut command = self.command(&self.command, &self.args);
        command.arg("--listen").arg(self.addr().to_string());
        command
    }
}

/// A serving Reelgate. It dereferences to its [`Process`], for the log, signals, `kill`, `pid` and `usage`.
pub struct Reelgate {
    // Declared first, so that it ends before its folder is removed.
    process: Process,
    launch: Launch,
}

deref_to_process!(Reelgate);

impl Reelgate {
    /// Starts `run`, `frontend` or `backend` on a free port and waits until it is healthy. [`Launch`] has more.
    #[track_caller]
    pub fn start(binary: impl AsRef<Path>, command: &str, settings: impl AsRef<[u8]>) -> Self {
        Launch::new(binary, command).settings(settings).start()
    }

    pub fn addr(&self) -> SocketAddr {
        self.launch.addr()
    }

    /// `http://HOST:PORT`, with no trailing slash.
    pub fn url(&self) -> String {
        format!("http://{}", self.addr())
    }

    /// Its temporary folder.
    pub fn dir(&self) -> &Path {
        self.launch.dir()
    }

    pub fn settings_path(&self) -> PathBuf {
        self.launch.settings_path()
    }

    /// Replaces the settings file. Follow it with `signal(Signal::HUP)` or [`restart`](Self::restart).
    pub fn write_settings(&self, settings: impl AsRef<[u8]>) {
        self.launch.save(settings.as_ref());
    }

    /// Kills it with SIGKILL if it is still running, and starts it again on the same port and folder.
    #[track_caller]
    pub fn restart(&self) {
        self.process.respawn(&mut self.launch.serving_command());
        self.wait_until_ready();
    }

    /// Runs another command to its end with the same settings and environment: `run("sign", ["a.mkv"])`.
    pub fn run(&self, command: &str, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Finished {
        run(&mut self.launch.command(&words(command.split_whitespace()), &words(args)))
    }

    /// Waits until `GET /_reelgate/health` answers 200.
    #[track_caller]
    pub fn wait_until_ready(&self) {
        if self.launch.probes_health {
            self.wait_until("it is healthy", || is_healthy(self.addr()).unwrap_or(false));
        } else {
            self.wait_for_port(self.addr());
        }
    }
}

fn is_healthy(addr: SocketAddr) -> io::Result<bool> {
    let mut stream = TcpStream::connect_timeout(&addr, PROBE_TIMEOUT)?;
    stream.set_read_timeout(Some(PROBE_TIMEOUT))?;
    let request = format!("GET /_reelgate/health HTTP/1.1\r\nHost: {addr}\r\nConnection: close\r\n\r\n");
    stream.write_all(request.as_bytes())?;
    let mut response = Vec::new();
    stream.read_to_end(&mut response)?;
    Ok(response.starts_with(b"HTTP/1.1 200"))
}
