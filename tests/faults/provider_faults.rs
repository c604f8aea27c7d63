//! The ways in which the tests make a provider fail, and its repair.

use std::sync::Arc;

use standin::Content;
use standin::harness::eventually;
use standin::upstream::{Excess, Fault, LinkTerms, Upstream};

use crate::campaign::Campaign;
use crate::film::Film;
use crate::test_backend::{KIB, MIB, TestBackend};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ProviderFault {
    Cut,
    Stall,
    Trickle,
    RedirectLoop,
    Hang,
    Reset,
    ErrorStatus,
    ErrorPage,
    WrongRange,
    ShortRange,
    IgnoredRange,
    ChunkedCut,
    ConnectionLimit,
    Outage,
}

use ProviderFault::*;

impl ProviderFault {
    pub const ALL: [Self; 14] = [
        Cut,
        Stall,
        Trickle,
        RedirectLoop,
        Hang,
        Reset,
        ErrorStatus,
        ErrorPage,
        WrongRange,
        ShortRange,
        IgnoredRange,
        ChunkedCut,
        ConnectionLimit,
        Outage,
    ];

    /// Starts the fault for later requests. Running transfers go on.
    pub fn start(self, campaign: &mut Campaign, upstream: &Upstream, films: &[Arc<Film>]) {
        let bytes = campaign.random.u64(1..MIB);
        match self {
            Cut => upstream.set_fault(Fault::CutAfter(bytes)),
            Stall => upstream.set_fault(Fault::StallAfter(bytes)),
            Trickle => upstream.set_fault(Fault::Trickle(campaign.random.u64(50..50 * KIB))),
            RedirectLoop => {
                for path in films.iter().map(|film| redirect_path(&film.name)) {
                    upstream.redirect(&path, &path);
                }
                upstream.expire_links();
            }
            Hang => upstream.set_fault(Fault::Hang),
            Reset => upstream.set_fault(Fault::Reset),
            ErrorStatus => upstream.set_fault(Fault::Status(*campaign.pick(&[403, 429, 500, 503]))),
            ErrorPage => upstream.set_fault(campaign.pick(&[Fault::HtmlPage, Fault::JsonPage]).clone()),
            WrongRange => upstream.set_fault(Fault::WrongStart(bytes)),
            ShortRange => upstream.set_fault(Fault::ShortRange(bytes)),
            IgnoredRange => upstream.set_fault(Fault::IgnoreRange.and(Fault::CutAfter(4 * bytes))),
            ChunkedCut => upstream.set_fault(Fault::Chunked.and(Fault::CutAfter(bytes))),
            ConnectionLimit => {
                let excess = [Excess::Refuse(503), Excess::Reset, Excess::Stall, Excess::KillOldest];
                upstream.limit_connections(1, *campaign.pick(&excess));
            }
            Outage => upstream.stop(),
        }
    }

    /// Starts the fault, cuts the running transfers, and waits until a request of the backend has met the fault.
    pub async fn inject(
        self,
        campaign: &mut Campaign,
        backend: &TestBackend,
        upstream: &Upstream,
        films: &[Arc<Film>],
    ) {
        self.start(campaign, upstream, films);
        // A stopped provider counts no requests, so the backend's count of failed ones is used.
        let requests = async || match self {
            Outage => failed_requests(backend).await,
            _ => upstream.request_count() as u64,
        };
        let before = requests().await;
        upstream.cut_transfers();
        eventually(&format!("a request meets the fault {self:?}"), async || requests().await > before).await;
        campaign.count("provider faults", 1);
    }
}

async fn failed_requests(backend: &TestBackend) -> u64 {
    backend.optional_metric("upstream_requests_total{outcome=\"failed\"}").await.unwrap_or_default()
}

/// Ends every fault, and closes the connections that were opened during it.
pub fn repair(upstream: &Upstream, films: &[Arc<Film>]) {
    upstream.clear_faults();
    upstream.limit_connections(usize::MAX, Excess::Reset);
    for film in films {
        set_redirect(upstream, &film.name);
    }
    upstream.restart();
}

/// A film whose URL redirects to a temporary link, as a provider's URLs do.
pub fn film_behind_redirect(
    campaign: &mut Campaign,
    backend: &TestBackend,
    upstream: &Upstream,
    length: u64,
) -> Arc<Film> {
    let seed = campaign.random.u64(..);
    let name = format!("/{seed:x}.mkv");
    let content = Content::seeded(seed, length);
    upstream.put(&name, content.clone());
    Film::new(&name, backend.link(&set_redirect(upstream, &name)), content)
}

fn redirect_path(name: &str) -> String {
    format!("/go{name}")
}

fn set_redirect(upstream: &Upstream, name: &str) -> String {
    upstream.redirect_to_links(&redirect_path(name), name, LinkTerms::default())
}
