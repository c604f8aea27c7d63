//! Where each file of a download belongs, in each layout.

use shared::media_type::{self, Kind};
use shared::paths::TargetPath;
use shared::settings::Layout;
use shared::time::UnixTime;

use super::api::{Download, File, FileId, Group, Title};
use super::guess::{Guess, plain_title};
use super::paths::{Paths, split_extension};
use crate::listing::Entry;
use crate::providers::api::parse_time;

#[derive(Clone, Copy)]
pub struct Naming {
    pub layout: Layout,
    /// Whether TorBox's metadata search gives the titles.
    pub searches: bool,
}

impl Naming {
    pub fn word(self) -> &'static str {
        match (self.layout, self.searches) {
            (Layout::Sorted, false) => "sorted",
            (Layout::Sorted, true) => "sorted+metadata",
            (Layout::Flat, false) => "flat",
            (Layout::Flat, true) => "flat+metadata",
            (Layout::Raw, _) => "raw",
        }
    }
}

/// A download's videos and subtitles.
pub struct Release {
    /// `None` where TorBox has only its hash for a name.
    name: Option<String>,
    pub created: UnixTime,
    /// Videos come first, since subtitles follow them.
    pub members: Vec<Member>,
}

pub struct Member {
    pub id: FileId,
    pub size: u64,
    /// Where it lies, once that is settled.
    pub path: Option<TargetPath>,
    is_video: bool,
    /// Within the download, with a slash at the end unless empty.
    folder: String,
    name: String,
    guess: Box<Guess>,
    found: Option<Title>,
}

impl Member {
    fn of(group: Group, download: u64, file: File) -> Option<Self> {
        let whole = file.name.or_else(|| file.short_name.clone())?;
        let (folder, last) = whole.split_at(whole.rfind('/').map_or(0, |slash| slash + 1));
        let mut name = file.short_name.filter(|name| !name.is_empty()).unwrap_or_else(|| last.to_owned());
        if media_type::kind(&name).is_none() {
            // A web download can come with no extension, and media servers go by nothing else.
            name += match file.mimetype.as_deref()? {
                "video/x-matroska" => ".mkv",
                "video/mp4" => ".mp4",
                _ => return None,
            };
        }
        let kind = media_type::kind(&name).filter(|kind| matches!(kind, Kind::Video | Kind::Subtitle))?;
        Some(Self {
            id: FileId { group, download, file: file.id },
            size: file.size.and_then(|size| size.try_into().ok()).unwrap_or(0),
            path: None,
            is_video: kind == Kind::Video,
            folder: folder.to_owned(),
            name: name.replace('/', "_"),
            guess: Box::default(),
            found: None,
        })
    }

    fn stem(&self) -> &str {
        split_extension(&self.name).0
    }
}

impl Release {
    pub fn of(group: Group, download: Download) -> Self {
        let files = download.files.into_iter().flatten();
        let mut members: Vec<_> = files.filter_map(|file| Member::of(group, download.id, file)).collect();
        members.sort_by_key(|member| (!member.is_video, member.id));
        members.dedup_by_key(|member| member.id);
        Self {
            name: download
                .name
                .filter(|name| !name.trim().is_empty() && Some(name) != download.hash.as_ref()),
            created: download.created_at.as_deref().and_then(parse_time).unwrap_or_else(UnixTime::now),
            members,
        }
    }

    /// Parses the names that the layout needs. This is the slow part, and only new downloads go through it.
    pub fn read_names(&mut self, naming: Naming) {
        if naming.layout == Layout::Raw
            || (naming.layout == Layout::Flat && !naming.searches && self.name.is_some())
        {
            return;
        }
        for member in &mut self.members {
            *member.guess = Guess::of(&member.name);
            let (Some(release), Layout::Sorted) = (&self.name, naming.layout) else {
                continue;
            };
            // A file called `01.mkv` or `abc-x264.mkv` says little, so the names of its folders are parsed too.
            let says_enough = member.guess.year.is_some() || !member.guess.seasons.is_empty();
            if member.guess.title.is_none() || !says_enough {
                let inner = member
                    .folder
                    .strip_prefix(release.as_str())
                    .unwrap_or(&member.folder)
                    .trim_start_matches('/');
                *member.guess = Guess::of(&format!("{release}/{inner}{}", member.name));
            }
        }
    }

    /// For each new video: what it shares with others of its title, the query, and where the answer goes.
    pub fn wanted_titles(&mut self) -> Vec<(String, String, &mut Option<Title>)> {
        let release = self.name.as_deref();
        let videos = self.members.iter_mut().filter(|member| member.is_video && member.path.is_none());
        let wanted = videos.map(|Member { name, guess, found, .. }| {
            let title = guess.title.as_deref().unwrap_or(name);
            let shared = format!("{title}\0{:?}\0{}", guess.year, guess.is_series);
            (shared, format!("{} {name}", release.unwrap_or(title)), found)
        });
        wanted.collect()
    }

    /// Gives a path to each member that has none.
    pub fn place(mut self, naming: Naming, paths: &mut Paths) {
        for index in 0..self.members.len() {
            let member = &self.members[index];
            if member.path.is_none() {
                let beside =
                    (!member.is_video && naming.layout != Layout::Raw).then(|| self.beside_its_video(member));
                let preferred_path = beside.flatten().unwrap_or_else(|| self.preferred_path(member, naming));
                let entry = Entry {
                    provider_id: Some(member.id.to_string().into()),
                    ..Entry::file(member.size, self.created)
                };
                self.members[index].path = Some(paths.claim(&preferred_path, entry));
            }
        }
    }

    fn preferred_path(&self, member: &Member, naming: Naming) -> String {
        let Member { name, guess, .. } = member;
        let found = member.found.as_ref().and_then(|found| {
            let title = Some(plain_title(found.title.as_deref()?)).filter(|title| !title.is_empty())?;
            let year = found.years.to_string().trim_matches('"').get(..4).and_then(|year| year.parse().ok());
            Some((title, guess.year.or(year), matches!(found.kind.as_deref(), Some("series" | "anime"))))
        });
        let own_title = || guess.title.clone().unwrap_or_else(|| member.stem().to_owned());
        match (naming.layout, found) {
            (Layout::Raw, _) => format!("{}{name}", member.folder),
            (Layout::Flat, None) => format!("movies/{}/{name}", self.name.clone().unwrap_or_else(own_title)),
            // These are the paths that TorBox Media Center's users have, down to the word for no year.
            (Layout::Flat, Some((title, year, is_series))) => {
                let dated = format!("{title} ({})", year.map_or("None".to_owned(), |year| year.to_string()));
                let season = guess.season();
                let numbering = guess.numbering();
                let extension = split_extension(name).1;
                match is_series {
                    true => format!(
                        "series/{dated}/Season {season}/{}{extension}",
                        format!("{title} {numbering}").trim_end()
                    ),
                    false => format!("movies/{dated}/{dated}{extension}"),
                }
            }
            (Layout::Sorted, found) => {
                let (title, year, is_series) =
                    found.unwrap_or_else(|| (own_title(), guess.year, guess.is_series));
                let year = year.map_or(String::new(), |year| format!(" ({year})"));
                match (is_series, guess.is_extra) {
                    (true, false) => format!("series/{title}/Season {}/{name}", guess.season()),
                    (true, true) => format!("series/{title}/extras/{name}"),
                    (false, false) => format!("movies/{title}{year}/{name}"),
                    (false, true) => format!("movies/{title}{year}/extras/{name}"),
                }
            }
        }
    }

    /// Media servers take a subtitle that lies beside a video and whose name begins as the video's does.
    fn beside_its_video(&self, subtitle: &Member) -> Option<String> {
        let videos = || self.members.iter().take_while(|member| member.is_video);
        let rest_after =
            |video: &Member| subtitle.name.strip_prefix(video.stem()).filter(|rest| rest.starts_with('.'));
        let by_name = videos().filter(|video| rest_after(video).is_some());
        let by_name =
            by_name.max_by_key(|video| (video.stem().len(), subtitle.folder.starts_with(&video.folder)));
        let by_folder =
            || videos().find(|video| subtitle.folder.split('/').any(|folder| folder == video.stem()));
        let numbering = subtitle.guess.numbering();
        let by_episode = || {
            videos().find(|video| !video.guess.episodes.is_empty() && video.guess.numbering() == numbering)
        };
        // A film is far larger than its samples and extras together.
        let all: u64 = videos().fold(0, |sum, video| sum.saturating_add(video.size));
        let main = || videos().find(|video| video.size >= all / 4 * 3);
        let video = by_name.or_else(by_folder).or_else(by_episode).or_else(main)?;
        let rest = rest_after(video).map_or_else(|| format!(".{}", subtitle.name), str::to_owned);
        Some(format!("{}{rest}", split_extension(&video.path.as_ref()?.to_string()).0))
    }
}

#[cfg(test)]
#[path = "layout_tests.rs"]
mod tests;
