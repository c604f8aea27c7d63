//! Which server is imitated, and the switches for what is not known about Emby.

use crate::names::hex_id;

/// A media server and its version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flavour {
    /// Emby 4.8: source ids are 32 hex digits that say nothing of the item's id.
    Emby48,
    /// Emby 4.9: source ids are `mediasource_<item id>`.
    Emby49,
    /// Jellyfin 10.8: PlaybackInfo needs `userId`, and there is no `GET /Items/{id}`.
    Jellyfin108,
    /// Jellyfin 10.10.
    Jellyfin1010,
    /// Jellyfin 10.11.7 and later: a strm that holds a local path is reported as the `.strm` file.
    Jellyfin1011,
    /// Jellyfin 12: no `/emby` prefix, and of the token carriers only `Authorization` and `ApiKey`.
    Jellyfin12,
}

impl Flavour {
    pub const EMBY: [Self; 2] = [Self::Emby48, Self::Emby49];
    pub const JELLYFIN: [Self; 4] =
        [Self::Jellyfin108, Self::Jellyfin1010, Self::Jellyfin1011, Self::Jellyfin12];
    pub const ALL: [Self; 6] = [
        Self::Emby48,
        Self::Emby49,
        Self::Jellyfin108,
        Self::Jellyfin1010,
        Self::Jellyfin1011,
        Self::Jellyfin12,
    ];

    pub fn is_emby(self) -> bool {
        Self::EMBY.contains(&self)
    }

    pub fn is_jellyfin(self) -> bool {
        !self.is_emby()
    }

    /// The query parameter in which this server's own clients put their token.
    pub fn token_param(self) -> &'static str {
        if self.is_emby() { "api_key" } else { "ApiKey" }
    }

    pub(super) fn version(self) -> &'static str {
        match self {
            Self::Emby48 => "4.8.11.0",
            Self::Emby49 => "4.9.5.0",
            Self::Jellyfin108 => "10.8.13",
            Self::Jellyfin1010 => "10.10.7",
            Self::Jellyfin1011 => "10.11.8",
            Self::Jellyfin12 => "12.0.0",
        }
    }

    pub(super) fn item_id(self, number: u64) -> String {
        if self.is_emby() { number.to_string() } else { hex_id("item", number) }
    }

    pub(super) fn source_id(self, number: u64) -> String {
        match self {
            Self::Emby48 => hex_id("source", number),
            Self::Emby49 => format!("mediasource_{number}"),
            _ => self.item_id(number),
        }
    }
}

/// Behaviour of Emby, which is closed source, that nobody has confirmed. A client must be right either way, so
/// test with both [`Quirks::default`] and [`Quirks::opposite`]. Jellyfin heeds only `trusts_forwarded_for`.
#[derive(Clone, Copy, Debug)]
pub struct Quirks {
    /// `/mediabrowser` is a prefix like `/emby`. Default: yes.
    pub mediabrowser_prefix: bool,
    /// `/Videos/{id}/{any name}` acts like `stream`. Default: yes.
    pub any_file_name_streams: bool,
    /// The query parameter `ApiKey` carries a token. Real Emby ignores it, so it is off both ways.
    pub accepts_apikey_param: bool,
    /// A token in the query wins over one in a header. Default: no.
    pub query_token_wins: bool,
    /// With no source id, the item's own version plays rather than the first. Default: yes.
    pub own_source_by_default: bool,
    /// A disabled user's token gets 401; otherwise only `IsDisabled` tells. Default: yes.
    pub refuses_disabled_user: bool,
    /// A user who names another user's id in the query gets 403. An id in the path is never checked. Default: yes.
    pub refuses_other_user_id: bool,
    /// Remote access and schedules are enforced; otherwise only the policy tells. Default: yes.
    pub enforces_access_rules: bool,
    /// A download without the right gets 403. Default: yes.
    pub enforces_download_right: bool,
    /// A stream for a user who is barred from playback gets 403. Default: no.
    pub enforces_playback_right: bool,
    /// An unknown item gets 500 rather than 404. Default: no.
    pub unknown_item_is_500: bool,
    /// PlaybackInfo treats an item of a hidden library as unknown. Default: no.
    pub playback_info_hides: bool,
    /// Streams and downloads treat an item of a hidden library as unknown. Default: no.
    pub stream_hides: bool,
    /// `/Items` with no `UserId` leaves out what the token's user may not see. Default: no.
    pub plain_list_hides: bool,
    /// A user with remote-control rights sees all sessions. Default: yes.
    pub remote_control_sees_all: bool,
    /// `X-Forwarded-For` names the client for remote-access rules. Default: yes.
    pub trusts_forwarded_for: bool,
}

impl Quirks {
    /// Every switch the other way from its default.
    pub fn opposite() -> Self {
        Self::all(false)
    }

    fn all(usual: bool) -> Self {
        Self {
            mediabrowser_prefix: usual,
            any_file_name_streams: usual,
            accepts_apikey_param: false,
            query_token_wins: !usual,
            own_source_by_default: usual,
            refuses_disabled_user: usual,
            refuses_other_user_id: usual,
            enforces_access_rules: usual,
            enforces_download_right: usual,
            enforces_playback_right: !usual,
            unknown_item_is_500: !usual,
            playback_info_hides: !usual,
            stream_hides: !usual,
            plain_list_hides: !usual,
            remote_control_sees_all: usual,
            trusts_forwarded_for: usual,
        }
    }
}

impl Default for Quirks {
    fn default() -> Self {
        Self::all(true)
    }
}
