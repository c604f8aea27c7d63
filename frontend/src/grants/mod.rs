//! Grants, for Jellyfin's players that send no token with a stream request.
//!
//! A signed-in request that passes by is evidence of what its device is concerned with. A stream request that
//! matches such evidence borrows its token. The token is then checked like any other, so a grant allows no
//! more than its viewer has, and ends with the token.

mod borrowing;
mod evidence;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join, join_all};
use http::request::Parts;
use shared::link::Keyring;
use shared::media_server::ItemId;
use shared::settings::Settings;
use shared::store::{self, Store};
use shared::time::UnixTime;

use self::borrowing::Loans;
pub use self::borrowing::TokenlessRequest;
use self::evidence::{Evidence, Kind};
use crate::access::Access;
use crate::request::Client;

/// What evidence opens, and to whom. Each has a set of tokens in the store, so no device displaces another.
pub enum Grant {
    /// One item, to whoever names a play session that the server issued for it.
    InSession(Box<str>, ItemId),
    AtAddress(IpAddr, ItemId),
    Songs(IpAddr),
}

impl Grant {
    /// For the play session if there is one, or else for the client's address, unless others share that.
    pub fn new(item: ItemId, session: Option<&str>, client: &Client, request: &Parts) -> Option<Self> {
        match session {
            Some(session) => Some(Self::InSession(session.into(), item)),
            None => client.own_address(request).map(|address| Self::AtAddress(address, item)),
        }
    }

    fn kind(&self) -> Kind {
        if matches!(self, Self::Songs(_)) { Kind::SignIn } else { Kind::Item }
    }

    fn key(&self) -> String {
        let hash = match self {
            Self::InSession(session, item) => store::hashed_key(&["session", session, &item.to_string()]),
            Self::AtAddress(address, item) => {
                store::hashed_key(&["item", &address.to_string(), &item.to_string()])
            }
            Self::Songs(address) => store::hashed_key(&["songs", &address.to_string()]),
        };
        format!("grant:v2:{hash}")
    }

    /// Holds this grant's own key for as long as the token's evidence for it is ongoing. A device has one such
    /// key for all addresses, since it is at one of them only.
    fn ongoing_key(&self, token: &str) -> String {
        let scope = if self.kind() == Kind::SignIn { String::new() } else { self.key() };
        format!("grant:v2:ongoing:{}", store::hashed_key(&[token, &scope]))
    }
}

/// A token whose evidence counts.
struct Holder {
    token: String,
    sealed: String,
    until: UnixTime,
}

pub struct Grants {
    /// Zero turns grants off.
    lifetime: Duration,
    keys: Keyring,
    store: Arc<Store>,
    access: Access,
    loans: Loans,
}

impl Grants {
    pub fn new(settings: &Settings, store: Arc<Store>, access: Access) -> Self {
        let lifetime = settings.frontend.grant_lifetime.0;
        Self { lifetime, keys: settings.keyring(), store, access, loans: Loans::new() }
    }

    /// Records evidence. The media server must have accepted the request that carried `token`.
    pub async fn offer(&self, grants: &[Grant], token: &str) {
        if self.lifetime.is_zero() || !crate::request::is_plausible_token(token) {
            return;
        }
        let sealed = self.keys.seal(token);
        let now = UnixTime::now();
        let record = async |grant: &Grant| {
            let key = grant.key();
            let adding = self.store.add_member(&key, &sealed, now, grant.kind().longest_life(self.lifetime));
            match grant {
                Grant::Songs(_) => drop(join(adding, self.mark_ongoing(grant, token)).await),
                _ => adding.await,
            }
            self.loans.reconsider(grant, token);
        };
        join_all(grants.iter().map(record)).await;
    }

    /// Whether this token has evidence for the grant, of whatever age.
    pub async fn was_offered(&self, grant: &Grant, token: &str) -> bool {
        let members = self.store.members(&grant.key()).await;
        members.iter().any(|(sealed, _)| self.keys.unseal(sealed).as_deref() == Some(token))
    }

    async fn mark_ongoing(&self, grant: &Grant, token: &str) {
        self.store
            .put(&grant.ongoing_key(token), &grant.key(), grant.kind().longest_life(self.lifetime))
            .await;
    }

    /// The one with the newest evidence first.
    async fn holders(&self, grant: &Grant, now: UnixTime) -> Vec<Holder> {
        let key = grant.key();
        let mut holders = Vec::new();
        for (sealed, seen) in self.store.members(&key).await {
            let Some(token) = self.keys.unseal(&sealed) else { continue };
            let mut evidence = Evidence { kind: grant.kind(), seen, is_ongoing: false };
            if evidence.counts_until(self.lifetime, now).is_none() {
                evidence.is_ongoing = self.store.get(&grant.ongoing_key(&token)).await.as_ref() == Some(&key);
            }
            let until = evidence.counts_until(self.lifetime, now);
            holders.extend(until.map(|until| Holder { token, sealed, until }));
        }
        holders
    }

    /// The token of a grant in the format of version 1. It is not renewed, and lasts until the store drops it.
    async fn old_holder(&self, item: ItemId, address: IpAddr, session: Option<&str>) -> Option<String> {
        let hash = store::hashed_key(&[&item.to_string(), &address.to_string(), session.unwrap_or_default()]);
        let sealed = match self.store.get(&format!("grant:v1:offered:{hash}")).await {
            Some(sealed) => sealed,
            None => self.store.get(&format!("grant:v1:held:{hash}")).await?,
        };
        self.keys.unseal(&sealed)
    }
}
