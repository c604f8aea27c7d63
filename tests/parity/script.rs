//! The steps that a player takes from a viewer's pick to the media's bytes.

use std::time::Duration;

use serde_json::{Value, json};

use crate::clock::DAY;
use crate::device::{Device, Failure, Outcome};
use crate::site::{Site, Title};

/// What a player asks the server before it builds a URL.
#[derive(Clone, Copy)]
pub enum Preparation {
    /// It knows the id from a list.
    Nothing,
    ReadItem,
    PlaybackInfo(Formats),
}

/// What a player's device profile says that it can play.
#[derive(Clone, Copy)]
pub enum Formats {
    Common,
    All,
}

/// What a player opens.
#[derive(Clone, Copy)]
pub enum Route {
    /// A path on the server, in which each `{name}` is filled in.
    Built(&'static str),
    /// A URL that the source holds in this field, after a prefix.
    Given(&'static str, &'static str),
    /// The source's `Path`, as a URL or as a local file.
    SourcePath,
}

/// How one player plays a film, plays a song, or downloads.
#[derive(Clone, Copy)]
pub struct Script {
    pub preparation: Preparation,
    /// Chooses by the media source, which is null if the player asked nothing.
    pub route: fn(&Value) -> Route,
    pub token_in_header: bool,
    /// How long it may keep a URL before it opens it.
    pub delay: Duration,
    pub sends_reports: bool,
    /// After a failure it asks again with the direct methods switched off.
    pub falls_back: bool,
    pub is_ffmpeg: bool,
}

/// A URL that a player has chosen, and what it reports with it.
pub struct Stream {
    pub url: String,
    pub source: Value,
    pub play_session: Option<String>,
    item_id: String,
}

impl Script {
    pub const fn new(preparation: Preparation, route: fn(&Value) -> Route) -> Self {
        Self {
            preparation,
            route,
            token_in_header: false,
            delay: Duration::ZERO,
            sends_reports: true,
            falls_back: false,
            is_ffmpeg: false,
        }
    }

    pub const fn with_header(self) -> Self {
        Self { token_in_header: true, ..self }
    }

    pub const fn after(self, delay: Duration) -> Self {
        Self { delay, ..self }
    }

    pub const fn without_reports(self) -> Self {
        Self { sends_reports: false, ..self }
    }

    pub const fn with_fallback(self) -> Self {
        Self { falls_back: true, ..self }
    }

    pub const fn in_ffmpeg(self) -> Self {
        Self { is_ffmpeg: true, ..self }
    }

    /// All the steps up to the first bytes, and the report that playback has started.
    pub async fn play(&self, site: &Site, device: &Device, title: &Title) -> Outcome {
        let stream = self.choose(device, title).await?;
        self.wait(site, device).await;
        self.start(device, &stream).await
    }

    pub async fn choose(&self, device: &Device, title: &Title) -> Result<Stream, Failure> {
        self.choose_with(device, title, true).await
    }

    async fn choose_with(&self, device: &Device, title: &Title, direct: bool) -> Result<Stream, Failure> {
        let (user_id, item_id) = (&device.user_id, &title.added.id);
        let answer = match self.preparation {
            Preparation::Nothing => Value::Null,
            Preparation::ReadItem => device.get(&format!("/Users/{user_id}/Items/{item_id}")).await?,
            Preparation::PlaybackInfo(formats) => {
                let body = json!({
                    "UserId": user_id, "IsPlayback": true, "DeviceProfile": device_profile(formats),
                    "EnableDirectPlay": direct, "EnableDirectStream": direct,
                });
                device.post(&format!("/Items/{item_id}/PlaybackInfo"), &body).await?
            }
        };
        let mut sources = answer["MediaSources"].as_array().into_iter().flatten();
        let picked = sources.find(|source| source["Id"] == title.added.source_id);
        let source = picked.unwrap_or(&answer["MediaSources"][0]).clone();
        let play_session = answer["PlaySessionId"].as_str().map(str::to_owned);
        let text = |field: &str| source[field].as_str();
        let url = match (self.route)(&source) {
            Route::Given(prefix, field) => format!("{prefix}{}", text(field).ok_or(Failure::NoUrl)?),
            Route::SourcePath => {
                text("Path").filter(|path| path.contains("://")).ok_or(Failure::LocalFile)?.to_owned()
            }
            Route::Built(template) => template
                .replace("{id}", item_id)
                .replace("{source}", text("Id").unwrap_or(&title.added.source_id))
                .replace("{container}", text("Container").unwrap_or_default())
                .replace("{tag}", text("ETag").unwrap_or_default())
                .replace("{session}", play_session.as_deref().unwrap_or_default())
                .replace("{device}", &device.id)
                .replace("{token}", &device.token),
        };
        Ok(Stream { url, source, play_session, item_id: item_id.clone() })
    }

    /// Lets the delay pass. After a day or more, the app has been started again.
    pub async fn wait(&self, site: &Site, device: &Device) {
        site.wait(self.delay).await;
        if self.delay >= DAY {
            device.announce().await;
        }
    }

    /// Opens the URL, as at the start and at each seek.
    pub async fn open(&self, device: &Device, stream: &Stream) -> Outcome {
        device.fetch_as(&stream.url, self.token_in_header, self.is_ffmpeg).await
    }

    pub async fn start(&self, device: &Device, stream: &Stream) -> Outcome {
        let media = self.open(device, stream).await?;
        if self.sends_reports {
            stream.report(device, "").await?;
        }
        Ok(media)
    }

    /// What a player that [falls back](Self::falls_back) does after a failure.
    pub async fn start_transcoded(&self, device: &Device, title: &Title) -> Outcome {
        self.start(device, &self.choose_with(device, title, false).await?).await
    }
}

impl Stream {
    /// `event` is empty for the start, or else `/Progress` or `/Stopped`.
    pub async fn report(&self, device: &Device, event: &str) -> Result<(), Failure> {
        let mut body = json!({"ItemId": self.item_id, "PositionTicks": 0});
        if let Some(source_id) = self.source.get("Id") {
            body["MediaSourceId"] = source_id.clone();
        }
        if let Some(play_session) = &self.play_session {
            body["PlaySessionId"] = json!(play_session);
        }
        device.post(&format!("/Sessions/Playing{event}"), &body).await.map(drop)
    }
}

fn device_profile(formats: Formats) -> Value {
    let profiles = match formats {
        Formats::Common => json!([
            {"Type": "Video", "Container": "mp4,mkv,ts,hls", "VideoCodec": "h264"},
            {"Type": "Audio", "Container": "mp3,flac,m4a", "AudioCodec": "mp3,flac,aac"},
        ]),
        Formats::All => json!([{"Type": "Video"}, {"Type": "Audio"}]),
    };
    json!({"MaxStreamingBitrate": 120_000_000, "DirectPlayProfiles": profiles})
}
