//! Grants, for Jellyfin's players that send no token with a stream request.
//!
//! A grant lends the token of an authenticated PlaybackInfo to one item at one client address. The token is
//! then checked like any other, so a grant allows no more than its viewer has, and ends with the token.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use http::request::Parts;
use shared::link::Keyring;
use shared::media_server::ItemId;
use shared::settings::Settings;
use shared::store::{self, Store};

use crate::request::Client;

/// A grant stays valid for at least this long after its last use.
const MIN_HOLD: Duration = Duration::from_secs(3600);

/// What a grant is for. One that names a play session is kept apart from others at the same address.
pub struct Grant(String);

impl Grant {
    /// `None` if this client cannot be told apart from others.
    pub fn new(item: ItemId, session: Option<&str>, client: &Client, request: &Parts) -> Option<Self> {
        if session.is_none() && !client.has_own_address(request) {
            return None;
        }
        let address = client.address.to_string();
        Some(Self(store::hashed_key(&[&item.to_string(), &address, session.unwrap_or_default()])))
    }

    // Two keys, so that a later PlaybackInfo does not shorten the life of a grant that is in use.
    fn offered(&self) -> String {
        format!("grant:v1:offered:{}", self.0)
    }

    fn held(&self) -> String {
        format!("grant:v1:held:{}", self.0)
    }
}

pub struct Grants {
    /// Zero turns grants off.
    offer_life: Duration,
    hold_life: Duration,
    keys: Keyring,
    store: Arc<Store>,
}

impl Grants {
    pub fn new(settings: &Settings, store: Arc<Store>) -> Self {
        let offer_life = settings.frontend.grant_lifetime.0;
        Self { offer_life, hold_life: settings.link_life.0.max(MIN_HOLD), keys: settings.keyring(), store }
    }

    pub async fn offer(&self, grants: &[Grant], token: &str) {
        if !self.offer_life.is_zero() {
            let sealed = self.keys.seal(token);
            let keys: Vec<String> = grants.iter().map(Grant::offered).collect();
            join_all(keys.iter().map(|key| self.store.put(key, &sealed, self.offer_life))).await;
        }
    }

    pub async fn token(&self, grant: &Grant) -> Option<String> {
        if self.offer_life.is_zero() {
            return None;
        }
        let sealed = match self.store.get(&grant.offered()).await {
            Some(sealed) => sealed,
            None => self.store.get(&grant.held()).await?,
        };
        self.keys.unseal(&sealed)
    }

    /// Extends a grant that has been used, so that it lasts through a pause as a link does.
    pub async fn hold(&self, grant: &Grant, token: &str) {
        self.store.put(&grant.held(), &self.keys.seal(token), self.hold_life).await;
    }
}
