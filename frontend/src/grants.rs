//! Grants, for Jellyfin's players that send no token with a stream request.
//!
//! A grant lends the token of an authenticated PlaybackInfo to one item at one client address. The token is
//! then judged like any other, so a grant opens nothing that its viewer could not, and dies with the token.

use std::net::IpAddr;
use std::time::Duration;

use futures_util::future::join_all;
use http::request::Parts;

use crate::gate::Gate;
use crate::request::{Client, ItemId};

/// The least time for which a grant outlasts its last use.
const MIN_HOLD: Duration = Duration::from_secs(3600);

/// What a grant is for. One that names a play session is kept apart from others at the same address.
pub struct Grant(String);

impl Grant {
    /// `None` if nothing tells this client from others.
    pub fn new(item: ItemId, session: Option<&str>, client: &Client, request: &Parts) -> Option<Self> {
        let address: IpAddr = client.address;
        (session.is_some() || client.has_own_address(request)).then(|| {
            Self(crate::digest(&[&item.to_string(), &address.to_string(), session.unwrap_or_default()]))
        })
    }

    // Two keys, so that a later PlaybackInfo does not cut a running viewing's grant down to a short life.
    fn offered(&self) -> String {
        format!("grant:v1:offered:{}", self.0)
    }

    fn held(&self) -> String {
        format!("grant:v1:held:{}", self.0)
    }
}

impl Gate {
    pub async fn offer_grants(&self, grants: &[Grant], token: &str) {
        let life = self.settings.frontend.grant_lifetime.0;
        if !life.is_zero() {
            let sealed = &self.keys.seal(token);
            join_all(
                grants
                    .iter()
                    .map(|grant| async move { self.store.put(&grant.offered(), sealed, life).await }),
            )
            .await;
        }
    }

    pub async fn granted_token(&self, grant: &Grant) -> Option<String> {
        if self.settings.frontend.grant_lifetime.0.is_zero() {
            return None;
        }
        let sealed = match self.store.get(&grant.offered()).await {
            Some(sealed) => sealed,
            None => self.store.get(&grant.held()).await?,
        };
        self.keys.unseal(&sealed)
    }

    /// Makes a grant that has admitted someone last through their pauses, as a link does.
    pub async fn hold_grant(&self, grant: &Grant, token: &str) {
        self.store.put(&grant.held(), &self.keys.seal(token), self.settings.link_life.0.max(MIN_HOLD)).await;
    }
}
