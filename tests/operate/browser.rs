//! Headless Chromium with one tab, driven over its DevTools pipe.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use serde_json::{Value, json};
use standin::harness::{eventually_blocking, require};
use tempfile::TempDir;

const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
                     --disable-component-update --disable-sync --no-proxy-server --remote-debugging-pipe";
const ANSWER_TIMEOUT: Duration = Duration::from_secs(120);

pub struct Browser {
    process: Child,
    answers: Receiver<Value>,
    calls: u64,
    session: Option<Value>,
    _profile: TempDir,
}

impl Browser {
    pub fn start() -> Self {
        let profile = tempfile::tempdir().unwrap();
        // Chromium reads descriptor 3 and writes 4.
        let mut process = Command::new("sh")
            .args(["-c", r#"exec "$0" "$@" 3<&0 4>&1 >/dev/null 2>&1"#])
            .arg(require("chromium"))
            .args(FLAGS.split_whitespace())
            .arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
            .arg(format!("--user-data-dir={}", profile.path().display()))
            .args(rustix::process::geteuid().is_root().then_some("--no-sandbox"))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let (messages, (sender, answers)) =
            (BufReader::new(process.stdout.take().unwrap()).split(0), channel());
        std::thread::spawn(move || {
            messages
                .map_while(Result::ok)
                .try_for_each(|text| sender.send(serde_json::from_slice(&text).unwrap()))
        });
        let mut browser = Self { process, answers, calls: 0, session: None, _profile: profile };
        let tab = browser.call("Target.createTarget", json!({ "url": "about:blank" }));
        let attached =
            browser.call("Target.attachToTarget", json!({ "targetId": tab["targetId"], "flatten": true }));
        browser.session = Some(attached["sessionId"].clone());
        browser
    }

    /// Gives null for a call that fails, as one does while the page changes.
    fn call(&mut self, method: &str, params: Value) -> Value {
        self.calls += 1;
        let mut call = json!({ "id": self.calls, "method": method, "params": params });
        if let Some(session) = &self.session {
            call["sessionId"] = session.clone();
        }
        self.process.stdin.as_ref().unwrap().write_all(format!("{call}\0").as_bytes()).unwrap();
        loop {
            let mut message = self.answers.recv_timeout(ANSWER_TIMEOUT).expect("Chromium does not answer");
            if message["id"] == self.calls {
                return message["result"].take();
            }
        }
    }

    pub fn set_width(&mut self, width: u32) {
        let screen = json!({ "width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false });
        self.call("Emulation.setDeviceMetricsOverride", screen);
    }

    pub fn open(&mut self, url: &str) {
        self.call("Page.navigate", json!({ "url": url }));
    }

    pub fn evaluate(&mut self, script: &str) -> Value {
        self.call("Runtime.evaluate", json!({ "expression": script, "returnByValue": true }))["result"]["value"].take()
    }

    /// Waits until a fully loaded page shows `text`, and gives all that it shows.
    #[track_caller]
    pub fn wait_for(&mut self, text: &str) -> String {
        let mut shown = String::new();
        eventually_blocking(&format!("the page shows {text:?}"), || {
            let read = self.evaluate("document.readyState == 'complete' ? document.body.innerText : ''");
            shown = read.as_str().unwrap_or_default().to_owned();
            shown.contains(text)
        });
        shown
    }

    #[track_caller]
    pub fn click(&mut self, selector: &str) {
        let script = format!("document.querySelector({}).click(), true", Value::from(selector));
        assert_eq!(self.evaluate(&script), true, "nothing matches {selector}");
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Once its pipe is closed it ends in good order, and writes no more to the profile.
        drop(self.process.stdin.take());
        while self.answers.recv_timeout(Duration::from_secs(10)).is_ok() {}
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}
