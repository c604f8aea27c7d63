//! TorBox: downloads with numbered files, to which we give paths.

mod api;
mod guess;
mod layout;
mod paths;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use async_trait::async_trait;
use futures_util::future::join_all;
use shared::paths::TargetPath;
use shared::settings::{Layout, SourceSettings};

use self::api::{Api, Download, FileId, Group, Title};
use self::layout::{Naming, Release};
use self::paths::Paths;
use super::api::aside;
use super::{Lease, Provider};
use crate::error::{Error, Kind, Result};
use crate::listing::{self, Entry, EntryKind, Kept, Listing, Survey};

/// How many downloads of a group that lists as empty are asked after, one by one, in a refresh.
const MAX_ENQUIRIES: usize = 20;

/// After so many in a row the search is down, and the other downloads wait for the next refresh.
const MAX_SEARCH_FAILURES: usize = 5;

pub struct TorBox {
    subject: String,
    api: Api,
    naming: Naming,
    kept: Arc<Kept>,
}

/// What a refresh has learnt of one group.
#[derive(Default)]
struct Sighting {
    downloads: Vec<Download>,
    /// Downloads that were listed before and cannot be taken to be gone.
    in_doubt: HashSet<u64>,
    problem: Option<Error>,
    is_beyond_plan: bool,
}

fn id_of(entry: &Entry) -> Option<FileId> {
    FileId::parse(entry.origin.as_deref()?)
}

impl TorBox {
    pub fn new(client: reqwest::Client, settings: &SourceSettings, kept: Arc<Kept>) -> Self {
        let layout = settings.layout.unwrap_or_default();
        let naming = Naming { layout, searches: settings.metadata == Some(true) && layout != Layout::Raw };
        Self { subject: super::subject(settings), api: Api::new(client, settings), naming, kept }
    }

    async fn find(&self, path: &TargetPath) -> Result<(FileId, u64)> {
        let found = |listing: &Listing| listing.get(path).and_then(|entry| Some((id_of(entry)?, entry.size)));
        if let Some(found) = found(&*self.kept.current().await) {
            return Ok(found);
        }
        // A sync beside this process may have written a strm file for it a moment ago.
        self.kept.catch_up().await;
        let listing = self.kept.settled().await;
        found(&listing).ok_or_else(|| match listing.is_sure_of(path) {
            true => Error::new(Kind::Missing, "TorBox's listing has no such file"),
            false => Error::new(Kind::Upstream, "TorBox could not be listed yet"),
        })
    }

    /// A download counts as gone only on second evidence: a list can skip one that moves between pages.
    async fn sight(&self, group: Group, earlier: &Listing, allow_empty: bool) -> Sighting {
        let known = earlier.files().filter_map(|(_, entry)| id_of(entry)).filter(|id| id.group == group);
        let mut missing: BTreeSet<u64> = known.map(|id| id.download).collect();
        let mut sighting = Sighting::default();
        for _ in 0..2 {
            let listed = match self.api.downloads(group).await {
                Ok(listed) => listed,
                Err(error) => {
                    sighting.is_beyond_plan = error.kind == Kind::Forbidden;
                    if !(sighting.is_beyond_plan && allow_empty) {
                        sighting.in_doubt.extend(missing);
                    }
                    sighting.problem = Some(error).filter(|_| !sighting.is_beyond_plan);
                    break;
                }
            };
            let is_empty = listed.is_empty();
            for download in listed {
                let was_known = missing.remove(&download.id);
                if download.is_ready() && download.files.as_ref().is_none_or(Vec::is_empty) {
                    sighting.in_doubt.extend(was_known.then_some(download.id));
                } else if download.is_ready() {
                    sighting.downloads.push(download);
                }
            }
            if is_empty && !allow_empty {
                for (asked, id) in missing.into_iter().enumerate() {
                    if asked >= MAX_ENQUIRIES || !self.api.denies(group, id).await {
                        sighting.in_doubt.insert(id);
                        sighting.problem = Some(listing::suddenly_empty());
                    }
                }
                break;
            }
            if missing.is_empty() {
                break;
            }
        }
        sighting.downloads.sort_by_key(|download| download.id);
        sighting.downloads.dedup_by_key(|download| download.id);
        // The second listing may have brought the files that the first left out.
        for download in &sighting.downloads {
            sighting.in_doubt.remove(&download.id);
        }
        sighting
    }

    /// Returns the releases whose search was answered, in their order. A path is for good, so the others wait.
    async fn look_up_titles(&self, releases: Vec<Release>, survey: &mut Survey) -> Vec<Release> {
        let (mut found, mut answered, mut failures) = (HashMap::new(), Vec::new(), 0);
        // Newest first, so that old names that the search always refuses hold up no new download.
        for mut release in releases.into_iter().rev() {
            let Err(error) = self.look_up(&mut release, &mut found).await else {
                answered.push(release);
                failures = 0;
                continue;
            };
            survey.report("the metadata search", &error);
            failures += 1;
            if failures == MAX_SEARCH_FAILURES || error.retry_after.is_some() {
                break;
            }
        }
        answered.reverse();
        answered
    }

    /// Asks only for the titles that `found` lacks.
    async fn look_up(&self, release: &mut Release, found: &mut HashMap<String, Option<Title>>) -> Result<()> {
        for (guess, query, title) in release.wanted_titles() {
            if !found.contains_key(&guess) {
                found.insert(guess.clone(), self.api.search(&query).await?);
            }
            title.clone_from(&found[&guess]);
        }
        Ok(())
    }
}

#[async_trait]
impl Provider for TorBox {
    async fn identity(&self, path: &TargetPath) -> Result<String> {
        let (id, size) = self.find(path).await?;
        Ok(format!("{}\0{}\0{id}\0{size}", self.subject, self.api.url))
    }

    async fn link(&self, path: &TargetPath) -> Result<Lease> {
        self.api.link(self.find(path).await?.0).await
    }

    async fn list(&self, earlier: &Arc<Listing>, allow_empty: bool) -> Result<Survey> {
        let mut sightings = join_all(Group::ALL.map(|group| self.sight(group, earlier, allow_empty))).await;
        if sightings.iter().all(|sighting| sighting.is_beyond_plan) {
            return Err(Error::new(
                Kind::Forbidden,
                "the TorBox plan covers no listing; it may have run out",
            ));
        }
        let problems: Vec<_> = sightings.iter_mut().map(|sighting| sighting.problem.take()).collect();
        if let [Some(first), Some(_), Some(_)] = &problems[..] {
            return Err(first.clone());
        }
        let mut survey = Survey::default();
        for (group, problem) in Group::ALL.into_iter().zip(&problems) {
            problem
                .iter()
                .for_each(|problem| survey.report(format_args!("the {} list", group.word()), problem));
        }
        let (naming, known) = (self.naming, earlier.clone());
        let (mut paths, mut releases) = aside(move || carry_over(naming, &known, sightings)).await?;
        if naming.searches {
            releases = self.look_up_titles(releases, &mut survey).await;
        }
        let root = TargetPath::default();
        let is_renaming = !earlier.is_empty() && earlier.naming != naming.word();
        if is_renaming && !survey.problems.is_empty() {
            return Err(survey.problems.swap_remove(0));
        }
        survey.listing = aside(move || {
            releases.into_iter().for_each(|release| release.place(naming, &mut paths));
            paths.into_listing(naming)
        })
        .await?;
        if !survey.problems.is_empty() && earlier.get(&root).is_none_or(|root| root.kind == EntryKind::Unread)
        {
            let modified = survey.listing.get(&root).map(|root| root.modified).unwrap_or_default();
            survey.listing.insert(root, Entry { kind: EntryKind::Unread, ..Entry::folder(modified) });
        }
        Ok(survey)
    }

    async fn check(&self) -> Result<()> {
        self.api.check_key().await
    }
}

/// Gives each known file the path that it had, and returns the downloads that have new files, oldest first.
fn carry_over(naming: Naming, earlier: &Listing, sightings: Vec<Sighting>) -> (Paths, Vec<Release>) {
    let mut paths = Paths::default();
    let mut known = HashMap::new();
    for (path, entry) in earlier.files().filter(|_| earlier.naming == naming.word()) {
        let Some(id) = id_of(entry) else { continue };
        if sightings[id.group as usize].in_doubt.contains(&id.download) {
            paths.keep(path.clone(), entry.clone());
        } else {
            known.insert(id, (path, entry));
        }
    }
    let mut releases = Vec::new();
    for (group, sighting) in Group::ALL.into_iter().zip(sightings) {
        for download in sighting.downloads {
            let mut release = Release::of(group, download);
            for member in &mut release.members {
                if let Some(&(path, entry)) = known.get(&member.id) {
                    paths.keep(path.clone(), Entry { size: member.size, ..entry.clone() });
                    member.path = Some(path.clone());
                }
            }
            if release.members.iter().any(|member| member.path.is_none()) {
                release.read_names(naming);
                releases.push(release);
            }
        }
    }
    releases.sort_by_key(|release| release.created);
    (paths, releases)
}
