//! Every kind of item that a library holds.

use standin::Content;
use standin::media_server::{Disc, Item};

use crate::site::{Site, Title, content_of};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Medium {
    Video,
    Audio,
    /// It can only be downloaded.
    Document,
}

/// Where an item's bytes are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Storage {
    File,
    StrmUrl,
    StrmPath,
    StrmPlaylist,
    /// Not in a finished file of the library, so the media server may have to send them.
    MediaServer,
}

pub struct Sample {
    pub name: &'static str,
    pub medium: Medium,
    pub storage: Storage,
    /// Adds a new item, since a play changes what the server knows of one.
    pub add: fn(&Site) -> Title,
}

impl Sample {
    pub fn is_unprobed(&self) -> bool {
        self.name.starts_with("unprobed")
    }
}

const fn video(name: &'static str, storage: Storage, add: fn(&Site) -> Title) -> Sample {
    Sample { name, medium: Medium::Video, storage, add }
}

const fn file(name: &'static str, medium: Medium, add: fn(&Site) -> Title) -> Sample {
    Sample { name, medium, storage: Storage::File, add }
}

/// The plainest film and the plainest song each come first of their medium.
pub const SAMPLES: [Sample; 27] = [
    file("film", Medium::Video, |site| site.film("Film.mkv")),
    file("HEVC film", Medium::Video, |site| site.file("Hevc.mkv", |path| Item::movie(path).codec("hevc"))),
    file("second version", Medium::Video, |site| site.version(&site.film("Two.mkv"), "Two - 720p.mkv")),
    file("second part", Medium::Video, |site| second_part(site, &site.film("Long - cd1.mkv"))),
    file("episode", Medium::Video, |site| episode(site, 1)),
    file("ISO", Medium::Video, |site| site.film("Disc.iso")),
    video("disc folder", Storage::MediaServer, |site| {
        site.add(Item::disc("/media/Disc", Disc::BluRay), site.write("Disc/BDMV/STREAM/00000.m2ts"))
    }),
    video("channel item", Storage::MediaServer, |site| site.remote("/movie/1.mkv", Item::channel_item)),
    video("recording in progress", Storage::MediaServer, recording),
    video("strm with a URL", Storage::StrmUrl, |site| {
        site.remote("/Cloud.mkv", |url| strm(site, url).probed())
    }),
    video("unprobed strm with a URL", Storage::StrmUrl, unprobed_strm),
    video("strm with a long URL", Storage::StrmUrl, |site| {
        site.remote("/Signed.mkv", |url| strm(site, padded(&url, 3000)).probed())
    }),
    video("strm with a path", Storage::StrmPath, |site| {
        site.file("Target.mkv", |path| strm(site, path).probed())
    }),
    video("unprobed strm with a path", Storage::StrmPath, |site| {
        site.file("Target.mkv", |path| strm(site, path))
    }),
    video("strm with an encoded path", Storage::StrmPath, |site| {
        site.add(strm(site, "/media/%E9%9B%BE/e1.mkv".to_owned()).probed(), site.write("雾/e1.mkv"))
    }),
    video("strm with a playlist", Storage::StrmPlaylist, |site| playlist(site, "/hls/index.m3u8", true)),
    video("strm with an unnamed playlist", Storage::StrmPlaylist, |site| {
        playlist(site, "/youtube/direct/abc", true)
    }),
    video("unprobed strm with an unnamed playlist", Storage::StrmPlaylist, |site| {
        playlist(site, "/youtube/direct/abc", false)
    }),
    video("strm that redirects to a playlist", Storage::StrmPlaylist, |site| {
        playlist(site, "/dl/e1.mkv", true)
    }),
    file("song", Medium::Audio, |site| site.file("Song.flac", Item::audio)),
    file("MP3 song", Medium::Audio, |site| site.file("Song.mp3", Item::audio)),
    file("AAC song", Medium::Audio, |site| site.file("Aac.m4a", Item::audio)),
    file("ALAC song", Medium::Audio, |site| site.file("Alac.m4a", |path| Item::audio(path).codec("alac"))),
    file("audiobook", Medium::Audio, |site| site.file("Tale.m4b", Item::audiobook)),
    Sample {
        name: "song in a strm",
        medium: Medium::Audio,
        storage: Storage::StrmUrl,
        add: |site| {
            site.remote("/Song.flac", |url| Item::audio(write_strm(site, &url)).holding(url).probed())
        },
    },
    file("book", Medium::Document, |site| site.file("Book.epub", Item::book)),
    file("photo", Medium::Document, |site| site.file("Photo.jpg", Item::photo)),
];

/// Writes a `.strm` file, and gives its path as the media server names it.
fn write_strm(site: &Site, text: &str) -> String {
    let name = format!("{:x}.strm", content_of(text).range(0..8));
    let file = site.backend.dir().join("media").join(&name);
    if !file.exists() {
        std::fs::write(file, text).unwrap();
    }
    format!("/media/{name}")
}

pub fn strm(site: &Site, text: String) -> Item {
    Item::strm(write_strm(site, &text), text)
}

pub fn unprobed_strm(site: &Site) -> Title {
    site.remote("/Cloud.mkv", |url| strm(site, url))
}

/// The URL with a signature that makes it this long, and that does not compress.
pub fn padded(url: &str, bytes: usize) -> String {
    let mut random = fastrand::Rng::with_seed(1);
    let mut url = format!("{url}?signature=");
    url.extend((url.len()..bytes).map(|_| random.alphanumeric()));
    url
}

pub fn episode(site: &Site, number: u32) -> Title {
    site.file(&format!("Show/S01E0{number}.mkv"), |path| Item::episode("Show", 1, number, path))
}

pub fn second_part(site: &Site, first: &Title) -> Title {
    let content = site.write("Long - cd2.mkv");
    let item = Item::movie("/media/Long - cd2.mkv").content(content.clone());
    Title { added: site.server.add_part(&first.added, item), originals: vec![content] }
}

/// The server follows the file as it grows, so it sends more than the disk holds at the start.
fn recording(site: &Site) -> Title {
    let so_far = site.write("News.ts").bytes();
    site.add(Item::recording("/media/News.ts"), Content::from([so_far, content_of("later").bytes()].concat()))
}

/// A strm whose URL has this path and leads to a playlist. A path that ends in `.mkv` redirects there.
pub fn playlist(site: &Site, path: &str, is_probed: bool) -> Title {
    let segment = content_of("segment");
    let text =
        format!("#EXTM3U\n#EXTINF:3,\n{}\n#EXT-X-ENDLIST\n", site.provider.put("/hls/0.ts", segment.clone()));
    let url = match path.ends_with(".mkv") {
        true => site.provider.redirect(path, &site.provider.put("/hls/index.m3u8", text.clone())),
        false => site.provider.put(path, text.clone()),
    };
    let item = strm(site, url).format("hls").content(text);
    Title { added: site.server.add(if is_probed { item.probed() } else { item }), originals: vec![segment] }
}
