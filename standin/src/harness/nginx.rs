//! Real nginx, in a folder of its own.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::path::Path;

use tempfile::TempDir;

use super::process::{deref_to_process, fill_in, prefixed, temp_dir, words};
use super::{Port, Process, require};

/// The built-in places of these are writable only by root.
const TEMP_PATHS: [&str; 5] = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];

/// How to run nginx. In all its texts, `$PORT` stands for its port and `$DIR` for its folder.
pub struct NginxSetup {
    http: String,
    main: String,
    prefix: Vec<OsString>,
    port: Port,
    dir: TempDir,
}

impl NginxSetup {
    /// `http` is the inside of the `http` block, and must have `listen 127.0.0.1:$PORT`.
    pub fn new(http: &str) -> Self {
        Self {
            http: http.to_owned(),
            main: String::new(),
            prefix: Vec::new(),
            port: Port::reserve(),
            dir: temp_dir(),
        }
    }

    /// Adds directives at the top of the file, such as `load_module` or `thread_pool`. There is one worker
    /// unless these say otherwise.
    pub fn main(self, directives: &str) -> Self {
        Self { main: format!("{}{directives}\n", self.main), ..self }
    }

    /// Listens on a port that was reserved beforehand.
    pub fn port(self, port: &Port) -> Self {
        Self { port: port.clone(), ..self }
    }

    /// Runs it through a program that then execs it, such as `["taskset", "-c", "0"]`.
    pub fn prefix(self, prefix: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        Self { prefix: words(prefix), ..self }
    }

    /// Its folder, against which relative paths such as those of `include` are resolved.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Starts it and waits until it listens.
    #[track_caller]
    pub fn start(self) -> Nginx {
        let file = self.dir().join("nginx.conf");
        let text = fill_in(&self.configuration(), self.port.addr().port(), self.dir());
        fs::write(&file, text).expect("cannot write nginx.conf");
        let mut command = prefixed(&self.prefix, &require("nginx"));
        command.arg("-p").arg(self.dir()).arg("-c").arg(&file).args(["-e", "stderr"]);
        let process = Process::spawn(&mut command);
        process.wait_for_port(self.port.addr());
        Nginx { process, port: self.port, dir: self.dir }
    }

    fn configuration(&self) -> String {
        let Self { main, http, .. } = self;
        // Under root, workers would otherwise run as nobody, who cannot read a test's folders.
        let user = if rustix::process::geteuid().is_root() { "user root;" } else { "" };
        let temp_paths: String = (TEMP_PATHS.iter())
            .filter(|name| !http.contains(&format!("{name}_temp_path")))
            .map(|name| format!("{name}_temp_path $DIR/{name}_temp;\n"))
            .collect();
        // A second `access_log` at this level would add to ours instead of replacing it.
        let mut depth = 0;
        let has_own_log = http.lines().filter(|line| !line.trim_start().starts_with('#')).any(|line| {
            let found = depth == 0 && line.trim_start().starts_with("access_log");
            depth += line.matches('{').count() as isize - line.matches('}').count() as isize;
            found
        });
        let access_log = if has_own_log { "" } else { "access_log $DIR/access.log;" };
        format!(
            "{main}{user}\ndaemon off;\npid $DIR/nginx.pid;\nerror_log stderr warn;\n\
             events {{ worker_connections 8192; }}\nhttp {{\n{temp_paths}{access_log}\n{http}\n}}\n"
        )
    }
}

/// A running nginx. It dereferences to its master [`Process`], whose log is the error log.
pub struct Nginx {
    process: Process,
    port: Port,
    dir: TempDir,
}

deref_to_process!(Nginx);

impl Nginx {
    /// Starts it with the inside of an `http` block: `server { listen 127.0.0.1:$PORT; … }`. [`NginxSetup`] has more.
    #[track_caller]
    pub fn start(http: &str) -> Self {
        NginxSetup::new(http).start()
    }

    pub fn port(&self) -> &Port {
        &self.port
    }

    /// `http://127.0.0.1:PORT`, with no trailing slash.
    pub fn url(&self) -> String {
        self.port.url()
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// The text of `$DIR/access.log`, where requests are logged unless the configuration says otherwise.
    pub fn access_log(&self) -> String {
        fs::read_to_string(self.dir().join("access.log")).expect("there is no access log")
    }

    /// The master's children, which do the work: see [`Usage::of`](super::Usage::of).
    pub fn worker_pids(&self) -> Vec<u32> {
        let list = format!("/proc/{0}/task/{0}/children", self.pid());
        let children = || fs::read_to_string(&list).unwrap_or_default();
        self.wait_until("it has workers", || !children().is_empty());
        children().split_whitespace().filter_map(|pid| pid.parse().ok()).collect()
    }
}
