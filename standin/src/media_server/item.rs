//! Describing an item for the catalogue.

use crate::Content;
use crate::names::{dashed, extension, file_name};

/// The library of an item that names none.
pub const DEFAULT_LIBRARY: &str = "Films";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Movie,
    Audio,
    Episode { series: String, season: u32, episode: u32 },
    Channel,
    AudioBook,
    Book,
    Photo,
    ChannelItem,
    Recording,
}

/// The format of a disc folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disc {
    BluRay,
    Dvd,
}

/// An item to [`add`](super::MediaServer::add). Paths are in the media server's own syntax and need not exist.
#[derive(Clone, Debug)]
pub struct Item {
    pub(super) kind: Kind,
    pub(super) path: String,
    pub(super) name: String,
    pub(super) library: String,
    pub(super) number: Option<u64>,
    pub(super) strm_text: Option<String>,
    pub(super) strm_unresolved: bool,
    pub(super) disc: Option<Disc>,
    pub(super) required_headers: Vec<(String, String)>,
    pub(super) content: Option<Content>,
    pub(super) width: u32,
    pub(super) bitrate: u64,
    pub(super) sample_rate: u64,
    pub(super) probed: bool,
    pub(super) subtitle_path: Option<String>,
    format: Option<String>,
    codec: Option<String>,
}

impl Item {
    /// A film. A path that ends in `.iso` is reported as a disc image.
    pub fn movie(path: impl Into<String>) -> Self {
        let path = path.into();
        let name = file_name(&path);
        Self {
            kind: Kind::Movie,
            name: name.rsplit_once('.').map_or(name, |(stem, _)| stem).to_owned(),
            path,
            library: DEFAULT_LIBRARY.to_owned(),
            number: None,
            strm_text: None,
            strm_unresolved: false,
            disc: None,
            required_headers: Vec::new(),
            content: None,
            width: 1920,
            bitrate: 6_000_000,
            sample_rate: 44_100,
            probed: false,
            subtitle_path: None,
            format: None,
            codec: None,
        }
    }

    /// A piece of music.
    pub fn audio(path: impl Into<String>) -> Self {
        Self { kind: Kind::Audio, bitrate: 320_000, ..Self::movie(path) }
    }

    /// An episode of the named series. With an empty path it is a missing one, listed with no `Path`.
    pub fn episode(series: &str, season: u32, episode: u32, path: impl Into<String>) -> Self {
        Self { kind: Kind::Episode { series: series.to_owned(), season, episode }, ..Self::movie(path) }
    }

    /// A film whose `.strm` file at `path` holds `text`: a URL or a local path, reported as the flavour does.
    pub fn strm(path: impl Into<String>, text: impl Into<String>) -> Self {
        Self::movie(path).holding(text)
    }

    /// A film that is a disc folder.
    pub fn disc(folder: impl Into<String>, disc: Disc) -> Self {
        Self { disc: Some(disc), ..Self::movie(folder) }
    }

    /// A live channel, whose source is infinite and requires opening.
    pub fn live(path: impl Into<String>) -> Self {
        Self { kind: Kind::Channel, ..Self::movie(path) }
    }

    /// A spoken book.
    pub fn audiobook(path: impl Into<String>) -> Self {
        Self { kind: Kind::AudioBook, ..Self::audio(path) }
    }

    /// A book or comic. It has no `MediaSources`.
    pub fn book(path: impl Into<String>) -> Self {
        Self { kind: Kind::Book, ..Self::movie(path) }
    }

    /// A photo. It has no `MediaSources`.
    pub fn photo(path: impl Into<String>) -> Self {
        Self { kind: Kind::Photo, ..Self::movie(path) }
    }

    /// A film that a channel plugin offers at a URL. Its source id is a GUID that is no item's.
    pub fn channel_item(url: impl Into<String>) -> Self {
        Self { kind: Kind::ChannelItem, ..Self::movie(url) }
    }

    /// A recording in progress, whose file still grows. Jellyfin's PlaybackInfo gives it another source id.
    pub fn recording(path: impl Into<String>) -> Self {
        Self { kind: Kind::Recording, ..Self::movie(path) }
    }

    /// Makes a strm one that the server has already probed.
    pub fn probed(self) -> Self {
        Self { probed: true, ..self }
    }

    /// Sets the container that probing finds, such as `hls` for a playlist. It is otherwise the extension.
    pub fn format(self, container: &str) -> Self {
        Self { format: Some(container.to_owned()), ..self }
    }

    /// Sets the codec of the picture, or that of the sound if there is no picture.
    pub fn codec(self, codec: &str) -> Self {
        Self { codec: Some(codec.to_owned()), ..self }
    }

    /// Sets the sound's samples per second (44,100).
    pub fn sample_rate(self, sample_rate: u64) -> Self {
        Self { sample_rate, ..self }
    }

    /// Adds an external SubRip subtitle, which lies at `path` on the server's disk.
    pub fn subtitle(self, path: impl Into<String>) -> Self {
        Self { subtitle_path: Some(path.into()), ..self }
    }

    /// Makes any item a `.strm` file that holds `text`.
    pub fn holding(self, text: impl Into<String>) -> Self {
        Self { strm_text: Some(text.into()), ..self }
    }

    /// Has the source name the `.strm` file itself, with size 0, whatever it holds.
    pub fn unresolved(self) -> Self {
        Self { strm_unresolved: true, ..self }
    }

    /// Sets Emby's id, from which Jellyfin's is derived. Adding the same number again replaces the item.
    pub fn id(self, number: u64) -> Self {
        Self { number: Some(number), ..self }
    }

    /// Sets the title, which is otherwise the file's stem.
    pub fn name(self, name: &str) -> Self {
        Self { name: name.to_owned(), ..self }
    }

    /// Puts it in a library that a [`Policy`](super::Policy) can hide.
    pub fn library(self, library: &str) -> Self {
        Self { library: library.to_owned(), ..self }
    }

    /// Adds to the source's `RequiredHttpHeaders`.
    pub fn required_header(mut self, name: &str, value: &str) -> Self {
        self.required_headers.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Sets the reported size and what the server's own routes send, which is otherwise a line of text.
    pub fn content(self, content: impl Into<Content>) -> Self {
        Self { content: Some(content.into()), ..self }
    }

    /// Sets the picture's width (1920). Jellyfin 10 lists the widest version first.
    pub fn width(self, width: u32) -> Self {
        Self { width, ..self }
    }

    /// Sets the bits per second (6,000,000; audio 320,000). A client that allows fewer gets a transcode.
    pub fn bitrate(self, bitrate: u64) -> Self {
        Self { bitrate, ..self }
    }

    /// The first line of a strm that is neither blank nor a comment.
    pub(super) fn strm_target(&self) -> Option<&str> {
        self.strm_text
            .as_ref()?
            .lines()
            .map(str::trim)
            .find(|line| !line.is_empty() && !line.starts_with('#'))
    }

    /// The container of the media itself, also behind a strm.
    pub(super) fn container(&self) -> String {
        if let Some(format) = &self.format {
            return format.clone();
        }
        match self.strm_target() {
            Some(target) => extension(target.split(['?', '|']).next().unwrap_or(target)),
            None => extension(&self.path),
        }
    }

    /// Whether a player that names this container can open the file. ffprobe has one format for all of MP4's.
    pub(super) fn is_in_container(&self, name: &str) -> bool {
        let (own, name) = (self.container(), name.to_ascii_lowercase());
        let is_mp4 = |container: &str| ["mov", "mp4", "m4a", "m4b"].contains(&container);
        own == name || is_mp4(&own) && is_mp4(&name)
    }

    pub(super) fn main_codec(&self) -> String {
        match (&self.codec, self.container().as_str()) {
            (Some(codec), _) => codec.clone(),
            _ if !self.is_audio() => "h264".to_owned(),
            (None, "m4a" | "m4b") => "aac".to_owned(),
            (None, "wav") => "pcm_s16le".to_owned(),
            (None, container) => container.to_owned(),
        }
    }

    pub(super) fn is_audio(&self) -> bool {
        matches!(self.kind, Kind::Audio | Kind::AudioBook)
    }

    pub(super) fn has_sources(&self) -> bool {
        !self.path.is_empty() && !matches!(self.kind, Kind::Book | Kind::Photo)
    }

    /// The first segment of its stream routes.
    pub(super) fn route(&self) -> &'static str {
        if self.is_audio() { "Audio" } else { "Videos" }
    }
}

/// The ids under which an added item is known.
#[derive(Clone, Debug)]
pub struct Added {
    /// Decimal on Emby, 32 hex digits on Jellyfin.
    pub id: String,
    /// The `MediaSourceId` of this version.
    pub source_id: String,
    /// The id of an episode's series.
    pub series_id: Option<String>,
    pub(super) number: u64,
    pub(super) route: &'static str,
}

impl Added {
    /// A Jellyfin id with dashes; an Emby id as it is.
    pub fn dashed_id(&self) -> String {
        if self.id.len() == 32 { dashed(&self.id) } else { self.id.clone() }
    }

    /// `/Videos/{id}/stream?Static=true&MediaSourceId={source}` (or `/Audio/…`), with no token or base URL.
    pub fn stream_path(&self) -> String {
        format!("/{}/{}/stream?Static=true&MediaSourceId={}", self.route, self.id, self.source_id)
    }
}
