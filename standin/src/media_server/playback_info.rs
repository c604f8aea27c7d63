//! PlaybackInfo: an item's sources, and how a device with a given profile should play each.

use http::Method;
use serde_json::{Value, json};

use super::Flavour;
use super::catalogue::Entry;
use super::routes::{Answer, Exchange, Refusal, field};
use crate::names::hex_id;

/// What a posted device profile is judged with.
struct Negotiation<'a> {
    body: &'a Value,
    item_id: &'a str,
    token: &'a str,
    play_session: &'a str,
}

impl Exchange<'_> {
    /// A 200 from here is no permission to play: `EnableMediaPlayback` is not looked at.
    pub fn playback_info(&mut self, id: &str) -> Answer {
        let caller = self.caller()?;
        let posted = self.request.method == Method::POST;
        let body = if posted { self.body()? } else { Value::Null };
        let named = self.option(&body, "UserId");
        if self.flavour == Flavour::Jellyfin108 && named.is_none() {
            return Err(Refusal::BAD_REQUEST);
        }
        let viewer = self.subject(&caller, named.as_deref())?;
        let has_profile = field(&body, "DeviceProfile").is_object();
        if self.flavour.is_emby() && has_profile && viewer.is_none() {
            return Err(Refusal(500, "Object reference not set to an instance of an object."));
        }
        let hides = self.jellyfin_or(self.quirks.playback_info_hides);
        let number = self.find(id, viewer.as_ref().filter(|_| hides))?.number;
        self.probe(
            number,
            self.option(&body, "IsPlayback").is_some_and(|value| value.eq_ignore_ascii_case("true")),
        );

        let play_session = hex_id("play", self.catalogue.next_number());
        let entry = &self.catalogue.entries[&number];
        let mut versions = self.catalogue.versions(entry);
        if let Some(wanted) = self.option(&body, "MediaSourceId").filter(|_| posted) {
            versions.retain(|version| version.source_id.eq_ignore_ascii_case(&wanted));
        }
        if versions.is_empty() {
            return self.json(json!({"MediaSources": [], "ErrorCode": "NoCompatibleStream"}));
        }
        let negotiation = Negotiation {
            body: &body,
            item_id: &entry.id,
            token: &caller.token,
            play_session: &play_session,
        };
        let sources = versions.into_iter().map(|version| {
            let mut source = self.describe_source(version);
            if has_profile {
                self.negotiate(&mut source, version, &negotiation);
            }
            source
        });
        self.json(json!({"MediaSources": sources.collect::<Value>(), "PlaySessionId": play_session}))
    }

    /// A setting from the query, or else from the body.
    fn option(&self, body: &Value, name: &str) -> Option<String> {
        self.param(name).map(str::to_owned).or_else(|| match field(body, name) {
            Value::Null => None,
            Value::String(text) => Some(text.clone()).filter(|text| !text.is_empty()),
            other => Some(other.to_string()),
        })
    }

    /// Jellyfin probes a strm on every call; Emby once, when it is about to be played.
    fn probe(&mut self, number: u64, is_playback: bool) {
        if let Some(entry) = self.catalogue.entries.get_mut(&number)
            && entry.item.strm_text.is_some()
            && (self.flavour.is_jellyfin() || is_playback && !entry.probed)
        {
            entry.probed = true;
            self.catalogue.probe_count += 1;
        }
    }

    fn negotiate(&self, source: &mut Value, version: &Entry, negotiation: &Negotiation) {
        let Negotiation { body, item_id, token, play_session } = negotiation;
        let device = self.authorization_pairs().remove("DeviceId").or_else(|| self.option(body, "DeviceId"));
        let query = url::form_urlencoded::Serializer::new(String::new())
            .append_pair("DeviceId", &device.unwrap_or_default())
            .append_pair("MediaSourceId", &version.source_id)
            .append_pair("PlaySessionId", play_session)
            .append_pair(self.flavour.token_param(), token)
            .finish();
        let folder = format!("/{}/{item_id}", version.item.route().to_ascii_lowercase());
        let switched_off =
            |name| self.option(body, name).is_some_and(|value| value.eq_ignore_ascii_case("false"));
        let direct = self.fits(version, body)
            && !(switched_off("EnableDirectPlay") && switched_off("EnableDirectStream"));
        let may_transcode = !switched_off("EnableTranscoding");
        // Emby offers the original, fitting or not, to a client that rules out transcoding.
        let direct = direct || self.flavour.is_emby() && !may_transcode;
        source["SupportsDirectPlay"] = json!(direct);
        source["SupportsDirectStream"] = json!(direct);
        source["SupportsTranscoding"] = json!(may_transcode);
        let mut url =
            format!("{folder}/original.{}?{query}", source["Container"].as_str().unwrap_or_default());
        if !direct && may_transcode {
            url = format!("{folder}/master.m3u8?{query}&VideoCodec=h264&AudioCodec=aac");
            source["TranscodingUrl"] = json!(url);
            source["TranscodingSubProtocol"] = json!("hls");
            source["TranscodingContainer"] = json!("ts");
        }
        if self.flavour.is_emby() {
            source["DirectStreamUrl"] = json!(url);
        }
    }

    /// Whether one of `DirectPlayProfiles` takes the container and H.264, within the allowed bitrate.
    fn fits(&self, version: &Entry, body: &Value) -> bool {
        let profile = field(body, "DeviceProfile");
        let limit = self.option(body, "MaxStreamingBitrate").and_then(|limit| limit.parse().ok());
        let limit = limit.or(field(profile, "MaxStreamingBitrate").as_u64());
        let allows = |direct: &Value, key: &str, wanted: &str| {
            let list = field(direct, key).as_str().unwrap_or_default();
            list.is_empty() || list.split(',').any(|name| name.eq_ignore_ascii_case(wanted))
        };
        let container = version.item.container();
        let mut profiles = field(profile, "DirectPlayProfiles").as_array().into_iter().flatten();
        limit.is_none_or(|limit| version.item.bitrate <= limit)
            && profiles
                .any(|direct| allows(direct, "Container", &container) && allows(direct, "VideoCodec", "h264"))
    }
}
