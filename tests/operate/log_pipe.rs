//! The log goes to a pipe that nobody reads.

use std::io::Read;
use std::process::{Child, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use shared::link::{Claims, Keyring, Purpose, Target, ViewerId};
use standin::harness::{Launch, Port, SECRET, client, eventually};

use crate::site::*;

const DROPPED: &str = "reelgate_dropped_log_lines_total";

struct PipedBackend {
    child: Child,
    port: Port,
    site: Site,
    client: reqwest::Client,
    _launch: Launch,
}

impl PipedBackend {
    async fn start() -> Self {
        let (site, port) = (Site::new(), Port::reserve());
        site.film("Film.mkv", 9);
        let settings = format!("{}Admin: {{ listen: '{}' }}", site.backend_settings(), site.admin.addr());
        let launch = launch("backend").port(&port).settings(settings);
        let child = launch.to_command().stderr(Stdio::piped()).spawn().unwrap();
        let backend = Self { child, port, site, client: client(), _launch: launch };
        let health = backend.port.url() + "/_reelgate/health";
        eventually("it serves", async || backend.client.get(&health).send().await.is_ok()).await;
        backend
    }

    /// Each new viewer is a line in the log.
    async fn play_as(&self, viewers: std::ops::Range<u32>) {
        let keys = Keyring::new(SECRET, []);
        let target = keys.encode(&Target::Path("Film.mkv".parse().unwrap()), &"a".repeat(200));
        for viewer in viewers {
            let viewer = ViewerId::new(&format!("{viewer:064}")).unwrap();
            let claims = Claims::new(Purpose::Play, viewer, Duration::from_secs(3600));
            let link = keys.sign(&(self.port.url() + "/stream"), &claims, &target);
            let response = self.client.head(link).send().await.expect("serving has stopped");
            assert_eq!(response.status(), 200);
        }
    }

    async fn dropped_lines(&self) -> usize {
        metric(&self.site.admin, DROPPED).await.unwrap() as usize
    }

    fn terminate(&self) {
        kill_process(Pid::from_child(&self.child), Signal::TERM).unwrap();
    }

    fn read_log(&mut self) -> String {
        let mut log = String::new();
        self.child.stderr.take().unwrap().read_to_string(&mut log).unwrap();
        log
    }
}

impl Drop for PipedBackend {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[tokio::test]
async fn serving_goes_on_and_every_line_is_written_or_counted() {
    let mut backend = PipedBackend::start().await;
    backend.play_as(0..4000).await;
    let dropped = backend.dropped_lines().await;
    assert!(dropped > 0);
    backend.terminate();
    let log = backend.read_log();
    assert_eq!(log.matches(" streaming ").count() + dropped, 4000);
    assert_has(&log, &["dropped log lines"]);
}

#[tokio::test]
async fn lines_that_wait_at_the_exit_are_written() {
    let mut backend = PipedBackend::start().await;
    backend.play_as(0..600).await;
    backend.terminate();
    let health = backend.port.url() + "/_reelgate/health";
    eventually("it has stopped serving", async || backend.client.get(&health).send().await.is_err()).await;
    let log = backend.read_log();
    assert_eq!(log.matches(" streaming ").count(), 600);
    assert!(log.ends_with("stopped\n") && backend.child.wait().unwrap().success());
}

#[tokio::test]
async fn it_exits_although_the_pipe_stays_full() {
    let mut backend = PipedBackend::start().await;
    backend.play_as(0..600).await;
    backend.terminate();
    let child = std::cell::RefCell::new(&mut backend.child);
    eventually("it has exited", async || child.borrow_mut().try_wait().unwrap().is_some()).await;
}

#[tokio::test]
async fn lines_for_a_closed_pipe_are_counted() {
    let mut backend = PipedBackend::start().await;
    drop(backend.child.stderr.take());
    backend.play_as(0..9).await;
    eventually("they are counted", async || backend.dropped_lines().await >= 9).await;
}
