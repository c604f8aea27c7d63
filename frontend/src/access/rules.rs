//! `Frontend.rules`: the operator's choice between redirecting, passing through and refusing.

use std::ffi::OsStr;
use std::net::IpAddr;
use std::os::unix::ffi::OsStrExt;

use http::{HeaderMap, HeaderValue, header};
use shared::media_server::{Account, ItemId};
use shared::settings::{Rule, RuleAction};

use super::{Media, Permission};

/// The action of the first rule whose conditions all hold.
pub fn action(rules: &[Rule], headers: &HeaderMap, client: IpAddr, permission: &Permission) -> RuleAction {
    let accounts = &permission.viewer.value.accounts;
    let is_viewer = |user: &String| accounts.iter().any(|account| is_account(user, account));
    let agent = || headers.get(header::USER_AGENT).map_or(&[][..], HeaderValue::as_bytes);
    let holds = |rule: &&Rule| {
        (rule.clients.is_empty() || rule.clients.contains(client))
            && (rule.users.is_empty() || rule.users.iter().any(is_viewer))
            && matches_path(rule, permission.media.as_ref())
            && matches_agent(rule, agent())
    };
    rules.iter().find(holds).map_or(RuleAction::Redirect, |rule| rule.action)
}

/// Every action that some viewer at some address could get for `media`. With no `agent`, in any player.
pub fn possible_actions(rules: &[Rule], media: &Media, agent: Option<&str>) -> Vec<RuleAction> {
    let mut actions = Vec::new();
    for rule in rules {
        if matches_path(rule, Some(media)) && agent.is_none_or(|agent| matches_agent(rule, agent.as_bytes()))
        {
            actions.push(rule.action);
            if rule.clients.is_empty()
                && rule.users.is_empty()
                && (agent.is_some() || rule.user_agent.is_none())
            {
                return actions;
            }
        }
    }
    actions.push(RuleAction::Redirect);
    actions
}

fn matches_path(rule: &Rule, media: Option<&Media>) -> bool {
    let mut paths = media.into_iter().flat_map(Media::paths);
    rule.path.as_ref().is_none_or(|prefix| paths.any(|path| prefix.strip(path).is_some()))
}

fn matches_agent(rule: &Rule, agent: &[u8]) -> bool {
    rule.user_agent.as_ref().is_none_or(|pattern| pattern.matches(OsStr::from_bytes(agent)))
}

/// `user` is a name in any letter case, or an id.
fn is_account(user: &str, account: &Account) -> bool {
    user.chars().flat_map(char::to_lowercase).eq(account.name.chars().flat_map(char::to_lowercase))
        || ItemId::parse(user).is_some_and(|id| Some(id) == ItemId::parse(&account.id))
}
