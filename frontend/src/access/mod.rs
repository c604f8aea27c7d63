//! May this viewer have this item, and which file is it? The media server's answer, cached.

mod lookups;
mod media;
mod policy;
mod viewer;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use jiff::tz::TimeZone;
use shared::settings::Settings;
use tokio::sync::Semaphore;

pub use self::lookups::Known;
use self::lookups::{Lookups, Outcome};
pub use self::media::Media;
pub use self::viewer::Viewer;
use crate::play::Prepared;
use crate::refusal::Refusal;
use crate::request::ItemId;
use crate::server::MediaServer;

const MAX_LOOKUPS_AT_ONCE: usize = 1024;
/// How long a viewer who was admitted before waits for a new answer. The lookup goes on after that.
const PATIENCE: Duration = Duration::from_secs(5);
const PATIENCE_WHILE_DOWN: Duration = Duration::from_millis(500);
/// How often such a viewer's seeks try a server that is down.
const RETRY_INTERVAL: Duration = Duration::from_secs(5);

/// All about a request that the answer on its viewer depends on.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Caller {
    pub token: Box<str>,
    pub is_local: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Intent {
    Play,
    /// The item's own file, which needs no right to download.
    Fetch,
    Download,
}

/// All that an admission depends on, and so its key in the cache.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Question {
    pub caller: Caller,
    pub intent: Intent,
    pub item: ItemId,
    pub source: Option<Box<str>>,
}

pub struct Admission {
    pub viewer: Arc<Known<Viewer>>,
    /// `None` if the viewer is in order but there is nothing under that id.
    pub media: Option<Media>,
    /// What was last worked out from this, for the next seek.
    pub prepared: ArcSwapOption<Prepared>,
}

struct Answers {
    viewers: Lookups<Caller, Viewer>,
    admissions: Lookups<Question, Admission>,
    running: Semaphore,
}

#[derive(Clone)]
pub struct Access {
    server: Arc<MediaServer>,
    answers: Arc<Answers>,
    life: Duration,
    zone: TimeZone,
}

impl Access {
    /// Takes over the answers of `earlier`, which must have asked the same server.
    pub fn new(settings: &Settings, server: Arc<MediaServer>, earlier: Option<&Self>) -> Self {
        let empty = || {
            let running = Semaphore::new(MAX_LOOKUPS_AT_ONCE);
            Arc::new(Answers { viewers: Lookups::new(), admissions: Lookups::new(), running })
        };
        Self {
            server,
            answers: earlier.map_or_else(empty, |earlier| earlier.answers.clone()),
            life: settings.frontend.lookup_lifetime.0,
            zone: settings.time_zone.0.clone(),
        }
    }

    pub fn cached(&self, question: &Question) -> Option<Arc<Known<Admission>>> {
        self.answers.admissions.last(question).filter(|known| known.is_fresh(self.life))
    }

    /// Asks the server. While it is down, whoever was admitted to this item before still is.
    pub async fn admit(&self, question: &Question, client: IpAddr) -> Outcome<Admission> {
        let Answers { viewers, admissions, .. } = &*self.answers;
        let Some(earlier) = admissions.last(question) else { return self.ask(question, client).await };
        let patience = if self.server.is_down() { PATIENCE_WHILE_DOWN } else { PATIENCE };
        let (access, again) = (self.clone(), question.clone());
        let asking = tokio::spawn(async move { access.ask(&again, client).await });
        let failure = match tokio::time::timeout(patience, asking).await {
            Ok(Ok(Err(down @ Refusal::ServerDown(_)))) => down,
            Ok(Ok(outcome)) => return outcome,
            _ => Refusal::ServerDown("timed out".to_owned()),
        };
        // A viewer who has been refused since, over any item, is not kept.
        viewers.last(&question.caller).ok_or(failure)?;
        earlier.excuse_for(RETRY_INTERVAL);
        Ok(earlier)
    }

    async fn ask(&self, question: &Question, client: IpAddr) -> Outcome<Admission> {
        let outcome = self.answers.admissions.ask(question, self.look_up(question, client)).await;
        if matches!(outcome, Err(Refusal::BadToken)) {
            self.answers.viewers.forget(&question.caller);
        }
        outcome
    }

    async fn look_up(&self, question: &Question, client: IpAddr) -> Result<Known<Admission>, Refusal> {
        let _running = self.answers.running.try_acquire().map_err(|_| Refusal::Busy)?;
        let (caller, viewers) = (&question.caller, &self.answers.viewers);
        let api = self.server.api(&caller.token, client).await?;
        let viewer = match viewers.last(caller) {
            Some(viewer) if viewer.is_fresh(self.life) => viewer,
            earlier => {
                let identify = async {
                    let checked = Instant::now();
                    let viewer = Viewer::identify(&api, earlier.as_ref().map(|known| &known.value)).await?;
                    let now = self.zone.to_datetime(jiff::Timestamp::now());
                    for account in &viewer.accounts {
                        policy::check(account, api.flavour, caller.is_local, now)?;
                    }
                    Ok(Known::new(viewer, checked))
                };
                viewers.ask(caller, identify).await?
            }
        };
        let may_download =
            viewer.value.accounts.iter().all(|account| account.policy.enable_content_downloading);
        if question.intent == Intent::Download && !may_download {
            return Err(Refusal::Forbidden("this user may not download"));
        }
        let media = Media::find(&api, &viewer.value, question).await?;
        // Dated by its older half, so that the two lifetimes do not add up.
        let checked = viewer.checked;
        Ok(Known::new(Admission { viewer, media, prepared: ArcSwapOption::empty() }, checked))
    }
}
