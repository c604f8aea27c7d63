//! From an item and a source id to one version that the viewer can see.
//!
//! PlaybackInfo is not used: it probes strm files, and it answers 200 even to a viewer who may not play.

use http::StatusCode;
use shared::media_server::{Account, Flavour, Item, ItemId, List, MediaSource, same_source};
use shared::{media_type, text};

use super::{AccessKey, Intent, Viewer};
use crate::refusal::Refusal;
use crate::server::Api;

/// The limit matters only if the server drops the id and lists everything.
const LIST_OPTIONS: &str = "Fields=Path,MediaSources,AlternateMediaSources&Limit=8";

/// One version of an item.
pub struct Media {
    pub source: MediaSource,
    /// The path of the item that owns it: for a strm, the `.strm` file.
    pub item_path: Option<String>,
    pub series: Option<ItemId>,
    is_live: bool,
}

impl Media {
    pub fn new(owner: &Item, source: MediaSource) -> Self {
        Self {
            item_path: owner.path.clone(),
            series: owner.series_id.as_deref().and_then(ItemId::parse),
            is_live: owner.is_live() || source.is_live(),
            source,
        }
    }

    /// A live stream or a disc folder is not one file, and only the media server can play it.
    pub fn is_one_file(&self) -> bool {
        !self.is_live && !self.source.is_disc_folder()
    }

    pub fn is_strm(&self) -> bool {
        self.paths().any(media_type::is_strm)
    }

    /// A file, or what a strm holds. Empty if the server does not tell.
    pub fn source_path(&self) -> &str {
        self.source.path.as_deref().unwrap_or_default()
    }

    pub fn paths(&self) -> impl Iterator<Item = &str> {
        self.item_path.iter().chain(&self.source.path).map(String::as_str)
    }

    /// `None` if there is no such item, or it has no file.
    pub(super) async fn find(
        api: &Api<'_>,
        viewer: &Viewer,
        key: &AccessKey,
    ) -> Result<Option<Self>, Refusal> {
        let mut accounts = viewer.accounts.iter();
        let media = UserLibrary { api, account: accounts.next() }.find(key).await?;
        for account in accounts {
            UserLibrary { api, account: Some(account) }.find(key).await?;
        }
        Ok(media)
    }
}

/// The library as one user sees it, or all of it.
struct UserLibrary<'a> {
    api: &'a Api<'a>,
    account: Option<&'a Account>,
}

impl UserLibrary<'_> {
    async fn find(&self, key: &AccessKey) -> Result<Option<Media>, Refusal> {
        let id = key.item;
        let Some(item) = self.visible(id).await?.filter(|item| item.is(id)) else {
            return if self.exists(id).await? { Err(Refusal::NoItem) } else { Ok(None) };
        };
        // A channel's sources are made when it is opened, under ids that the item does not list.
        if item.is_live() {
            return Ok(Some(Media::new(&item, MediaSource::default())));
        }
        if item.media_sources.is_empty() {
            return Ok(None);
        }
        let source = self.choose(&item, key).await?.ok_or(Refusal::NoSource)?;
        let is_own = item.path.is_some() && item.path == source.path;
        match source.owner().filter(|owner| *owner != id && !is_own) {
            None => Ok(Some(Media::new(&item, source))),
            // Each version is an item of its own, and may lie in a library that is hidden.
            Some(owner) => Ok(Some(Media::new(&self.visible(owner).await?.ok_or(Refusal::NoItem)?, source))),
        }
    }

    async fn choose(&self, item: &Item, key: &AccessKey) -> Result<Option<MediaSource>, Refusal> {
        let Some(wanted) = &key.source else {
            let first = item.media_sources.first();
            if self.api.flavour == Flavour::Jellyfin && key.intent == Intent::Play {
                return Ok(first.cloned());
            }
            let own = item.media_sources.iter().find(|source| source.owner() == Some(key.item));
            return Ok(own.or(first).cloned());
        };
        let find_in =
            |item: &Item| item.media_sources.iter().find(|source| same_source(&source.id, wanted)).cloned();
        match find_in(item) {
            // Emby's lists may hold one version only.
            None if self.api.flavour == Flavour::Emby => {
                Ok(self.read(key.item).await?.as_ref().and_then(find_in))
            }
            found => Ok(found),
        }
    }

    /// Emby hides an item only from a user's lists, and Jellyfin only from a single read.
    async fn visible(&self, id: ItemId) -> Result<Option<Item>, Refusal> {
        let item = match (self.api.flavour, self.account) {
            (Flavour::Jellyfin, Some(_)) => self.read(id).await?,
            _ => self.list(&self.user_prefix(), id).await?,
        };
        if item.as_ref().is_some_and(|item| item.play_access.as_deref() == Some("None")) {
            return Err(Refusal::Forbidden("this user may not play media"));
        }
        Ok(item)
    }

    /// Asks by the route that also shows hidden items, to tell a refusal from missing media.
    async fn exists(&self, id: ItemId) -> Result<bool, Refusal> {
        Ok(match (self.api.flavour, self.account) {
            (_, None) => false,
            (Flavour::Emby, Some(_)) => self.read(id).await?.is_some(),
            (Flavour::Jellyfin, Some(_)) => self.list("", id).await?.is_some(),
        })
    }

    async fn read(&self, id: ItemId) -> Result<Option<Item>, Refusal> {
        let route = format!("{}/Items/{id}", self.user_prefix());
        match self.api.flavour {
            Flavour::Jellyfin => self.api.get(&route).await,
            // Emby may answer 500 for an unknown item.
            Flavour::Emby => {
                let absent =
                    [StatusCode::BAD_REQUEST, StatusCode::NOT_FOUND, StatusCode::INTERNAL_SERVER_ERROR];
                self.api.get_unless(&route, &absent).await
            }
        }
    }

    /// Emby 4.8 also lists an item under the id of its source.
    async fn list(&self, prefix: &str, id: ItemId) -> Result<Option<Item>, Refusal> {
        let list: Option<List<Item>> =
            self.api.get(&format!("{prefix}/Items?Ids={id}&{LIST_OPTIONS}")).await?;
        let owns = |item: &Item| {
            let mut sources = item.media_sources.iter();
            let is_own = |source: &MediaSource| item.media_sources.len() == 1 || source.path == item.path;
            sources.any(|source| source.item_id.is_none() && source.owner() == Some(id) && is_own(source))
        };
        Ok(list.into_iter().flat_map(|list| list.items).find(|item| item.is(id) || owns(item)))
    }

    fn user_prefix(&self) -> String {
        self.account.map(|account| format!("/Users/{}", text::escape(&account.id))).unwrap_or_default()
    }
}
