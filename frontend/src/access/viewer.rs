//! Whose token is this? Nothing that the client claims about itself is trusted.

use std::collections::BTreeSet;

use futures_util::{StreamExt, TryStreamExt, stream};
use http::StatusCode;
use serde::Deserialize;
use shared::media_server::{Account, Flavour, List};
use shared::text;

use crate::refusal::Refusal;
use crate::server::Api;

const MAX_CANDIDATES: usize = 1000;
const CANDIDATES_AT_ONCE: usize = 8;
const NOT_ALLOWED: [StatusCode; 3] = [StatusCode::UNAUTHORIZED, StatusCode::FORBIDDEN, StatusCode::NOT_FOUND];

pub struct Viewer {
    /// The token's user. If Emby does not tell which, all possible users, and each must be permitted.
    /// Empty for an API key, and for one of several administrators: they may grant themselves anything.
    pub accounts: Vec<Account>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Session {
    user_id: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct ApiKey {
    access_token: Option<String>,
}

impl Viewer {
    /// The token's user, if that is certain.
    pub fn account(&self) -> Option<&Account> {
        self.accounts.first().filter(|_| self.accounts.len() == 1)
    }

    pub fn name(&self) -> String {
        match &self.accounts[..] {
            [] => "administrator".to_owned(),
            accounts => accounts.iter().map(|account| &*account.name).collect::<Vec<_>>().join(" or "),
        }
    }

    /// `earlier` is the last result for the same token, whose user cannot have changed.
    pub(super) async fn identify(api: &Api<'_>, earlier: Option<&Self>) -> Result<Self, Refusal> {
        let accounts = match (api.flavour, earlier.and_then(Self::account)) {
            (Flavour::Jellyfin, _) => match api.get("/Users/Me").await? {
                Some(account) => vec![account],
                None if api_keys(api).await?.is_some() => Vec::new(),
                None => return Err(Refusal::BadToken),
            },
            (Flavour::Emby, Some(account)) => vec![read_account(api, &account.id).await?],
            (Flavour::Emby, None) => by_sessions(api).await?,
        };
        Ok(Self { accounts })
    }
}

/// Emby has no `/Users/Me`. An ordinary user sees only their own sessions; others see more, in any order.
async fn by_sessions(api: &Api<'_>) -> Result<Vec<Account>, Refusal> {
    let sessions: Option<Vec<Session>> = api.get("/Sessions").await?;
    let sessions = sessions.ok_or_else(|| api.report_failure("it has no /Sessions".to_owned()))?;
    let users: BTreeSet<Option<String>> = sessions.into_iter().map(|session| session.user_id).collect();
    if let (1, Some(Some(user))) = (users.len(), users.first()) {
        return Ok(vec![read_account(api, user).await?]);
    }
    let unknown = Refusal::Forbidden("the media server does not tell whose token this is");
    if let Some(keys) = api_keys(api).await? {
        if keys.iter().any(|key| key.access_token.as_deref() == Some(api.token)) {
            return Ok(Vec::new());
        }
        let mut accounts: Vec<Account> = api.get("/Users").await?.unwrap_or_default();
        accounts
            .retain(|account| account.policy.is_administrator && users.contains(&Some(account.id.clone())));
        return Ok(if accounts.len() == 1 { accounts } else { Vec::new() });
    }
    if users.len() > MAX_CANDIDATES {
        return Err(unknown);
    }
    let reads = stream::iter(users.into_iter().flatten())
        .map(|user| async move { api.get_unless(&user_route(&user), &NOT_ALLOWED).await });
    let readable: Vec<Option<Account>> = reads.buffered(CANDIDATES_AT_ONCE).try_collect().await?;
    let mut accounts: Vec<Account> = readable.into_iter().flatten().collect();
    let sees_others = |account: &Account| {
        !account.policy.is_administrator && account.policy.enable_remote_control_of_other_users
    };
    if accounts.iter().any(sees_others) {
        accounts.retain(sees_others);
    }
    if accounts.is_empty() { Err(unknown) } else { Ok(accounts) }
}

fn user_route(id: &str) -> String {
    format!("/Users/{}", text::escape(id))
}

async fn read_account(api: &Api<'_>, id: &str) -> Result<Account, Refusal> {
    api.get(&user_route(id)).await?.ok_or(Refusal::BadToken)
}

/// `None` unless the token has an administrator's rights.
async fn api_keys(api: &Api<'_>) -> Result<Option<Vec<ApiKey>>, Refusal> {
    Ok(api.get_unless::<List<ApiKey>>("/Auth/Keys", &NOT_ALLOWED).await?.map(|list| list.items))
}
