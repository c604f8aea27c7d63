//! One backend, asked as a player would ask it.

use std::time::{Duration, SystemTime};

use http::StatusCode;
use http::header::{CONTENT_RANGE, DATE, RANGE};
use reqwest::{Client, Response};
use shared::client;
use shared::link::{Claims, Keyring, Purpose, Target, ViewerId, pilipili};
use shared::paths::TargetPath;
use shared::serve::HEALTH_PATH;
use shared::settings::{LinkFormat, Size};

use super::report::Report;

/// A revocation is compared with the time at which a link was issued, so even a minute matters.
const MAX_CLOCK_GAP: Duration = Duration::from_secs(30);
const HEALTH_TIMEOUT: Duration = Duration::from_secs(10);
/// So long that a wrong clock is not mistaken for a wrong secret.
const PROBE_LINK_LIFE: Duration = Duration::from_secs(50 * 365 * 86400);
const PROBE_NAME: &str = "reelgate-check-probe";
const FIRST_BYTES: &str = "bytes=0-65535";

#[derive(Clone)]
pub struct Node {
    pub client: Client,
    pub url: String,
    pub format: LinkFormat,
}

/// Why no bytes came.
pub struct Refusal {
    pub status: Option<StatusCode>,
    pub cause: String,
}

impl Node {
    /// The time by its clock, if it is Reelgate that answers.
    pub async fn health(&self) -> Result<Option<SystemTime>, String> {
        let asked =
            self.client.get(format!("{}{HEALTH_PATH}", self.url)).timeout(HEALTH_TIMEOUT).send().await;
        let response = asked.map_err(|error| format!("does not answer: {}", client::describe(error)))?;
        let (status, date) = (response.status(), response.headers().get(DATE).cloned());
        let is_well = match self.format {
            LinkFormat::Reelgate => status.is_success() && json_field(response, "status").await.is_some(),
            // It has no such route.
            LinkFormat::PiliPili => !status.is_server_error(),
        };
        if !is_well {
            return Err(format!("answers {status}, and not as Reelgate would"));
        }
        Ok(date.and_then(|date| httpdate::parse_http_date(date.to_str().ok()?).ok()))
    }

    /// Whether links will work there: it answers, and has our time and our secret.
    pub async fn check(&self, report: &mut Report, keys: &Keyring) -> bool {
        let url = &self.url;
        let time = match self.health().await {
            Ok(time) => time,
            Err(fault) => {
                let cure =
                    "Start `reelgate backend` there, or correct Backend.url, the proxy or the firewall.";
                report.fail("backend", format!("{url} {fault}"), cure);
                return false;
            }
        };
        report.ok("backend", format!("{url} answers"));
        match time.map(|time| {
            time.elapsed().map_or_else(|ahead| (ahead.duration(), "ahead"), |gap| (gap, "behind"))
        }) {
            Some((gap, way)) if gap > MAX_CLOCK_GAP => report.fail(
                "clock",
                format!("the clocks differ: {url} is {} s {way}", gap.as_secs()),
                "Turn on time synchronisation on both hosts, as with `timedatectl set-ntp true`.",
            ),
            Some(_) => report.ok("clock", "the backend's agrees with this host's"),
            None => {
                report.warn("clock", format!("{url} sends no Date header"), "Compare the clocks by hand.")
            }
        }
        match self.probe(keys).await {
            Err(Refusal { status: Some(StatusCode::UNAUTHORIZED), cause }) => {
                let cure = "Put the same Encipher in both files, then reload both with SIGHUP.";
                report.fail("secret", format!("the secrets differ: {url} {cause}"), cure);
                false
            }
            Err(Refusal { status: None, cause }) => {
                report.fail("secret", format!("{url} {cause}"), "See the backend's log.");
                false
            }
            _ => {
                report.ok("secret", "the backend accepts links signed with this Encipher");
                true
            }
        }
    }

    /// Asks for a file that is not there, which a backend tells only to whoever has its secret.
    async fn probe(&self, keys: &Keyring) -> Result<(), Refusal> {
        let path = TargetPath::new(PROBE_NAME).unwrap_or_default();
        match self.fetch(&self.link(keys, &Target::Path(path), PROBE_LINK_LIFE)).await {
            Ok(_) | Err(Refusal { status: Some(StatusCode::NOT_FOUND), .. }) => Ok(()),
            Err(refusal) => Err(refusal),
        }
    }

    pub fn link(&self, keys: &Keyring, target: &Target, life: Duration) -> String {
        let claims = Claims::new(Purpose::Play, ViewerId::nobody(), life);
        match (self.format, target) {
            (LinkFormat::PiliPili, Target::Path(path)) => {
                pilipili::sign(keys, &self.url, path, PROBE_NAME, PROBE_NAME, claims.expires)
            }
            _ => keys.sign(&self.url, &claims, &keys.encode(target, &target.file_name())),
        }
    }

    /// Reads the first bytes behind a link, and gives the file's length.
    pub async fn fetch(&self, link: &str) -> Result<Size, Refusal> {
        let broken = |cause| Refusal { status: None, cause: format!("does not answer: {cause}") };
        let asked = self.client.get(link).header(RANGE, FIRST_BYTES).send().await;
        let response = asked.map_err(|error| broken(client::describe(error)))?;
        let range = response.headers().get(CONTENT_RANGE).and_then(|range| range.to_str().ok());
        let length = range.and_then(|range| range.rsplit_once('/')?.1.parse().ok());
        match (response.status(), length) {
            (StatusCode::PARTIAL_CONTENT, Some(length)) => {
                client::read_reply(response).await.map_err(|error| broken(error.to_string()))?;
                Ok(Size(length))
            }
            _ => Err(Refusal::of(response).await),
        }
    }
}

impl Refusal {
    pub async fn of(response: Response) -> Self {
        let status = response.status();
        // A success that is not the one hoped for may be a whole film, and is left unread.
        let said = if status.is_success() { None } else { json_field(response, "error").await };
        let said = said.map(|said| format!(" ({said})")).unwrap_or_default();
        Self { status: Some(status), cause: format!("answers {}{said}", status.as_u16()) }
    }

    pub fn cure(&self, target: &Target) -> &'static str {
        match (self.status.map(|status| status.as_u16()), target) {
            (Some(401), _) => {
                "Compare Encipher and the clocks, and see that PlayURLMaxAliveTime is not too short."
            }
            (Some(200), _) => {
                "A proxy drops the Range header, or the file is empty. Players cannot seek like this."
            }
            (Some(416), _) => "The file is empty. Replace it, or follow another with --item.",
            (_, Target::Remote(_)) => {
                "See that the backend's host can open the strm's URL, and that Upstreams.allowedHosts admits it."
            }
            (Some(404), _) => {
                "The path must exist below StorageBasePath or begin with a source's name. Correct the mapping, \
                 mount the disk, or add the folder that a symlink leads to under SymlinkTargets."
            }
            (Some(403 | 500), _) => {
                "Let the backend's user read the file and enter its folders. If it is a symlink, add the folder \
                 that it leads to under SymlinkTargets."
            }
            _ => "The backend's log and status page name the cause.",
        }
    }
}

async fn json_field(response: Response, name: &str) -> Option<String> {
    let body: serde_json::Value = serde_json::from_slice(&client::read_reply(response).await.ok()?).ok()?;
    body[name].as_str().map(str::to_owned)
}
