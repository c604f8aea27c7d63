//! `Frontend.rules`: the operator's choice between redirecting, passing through and refusing.

use std::ffi::OsStr;
use std::net::IpAddr;
use std::os::unix::ffi::OsStrExt;

use http::{HeaderMap, header};
use shared::settings::{Rule, RuleAction};

use crate::access::Admission;
use crate::request::ItemId;
use crate::server::Account;

/// The action of the first rule whose conditions all hold.
pub fn action(rules: &[Rule], headers: &HeaderMap, client: IpAddr, admission: &Admission) -> RuleAction {
    let holds = |rule: &&Rule| {
        let agent =
            || OsStr::from_bytes(headers.get(header::USER_AGENT).map_or(&[], |agent| agent.as_bytes()));
        let mut accounts = admission.viewer.value.accounts.iter();
        let mut paths = admission.media.iter().flat_map(|media| media.paths());
        (rule.clients.is_empty() || rule.clients.contains(client))
            && (rule.users.is_empty()
                || accounts.any(|account| rule.users.iter().any(|user| names(user, account))))
            && rule.path.as_ref().is_none_or(|prefix| paths.any(|path| prefix.strip(path).is_some()))
            && rule.user_agent.as_ref().is_none_or(|pattern| pattern.matches(agent()))
    };
    rules.iter().find(holds).map_or(RuleAction::Redirect, |rule| rule.action)
}

fn names(user: &str, account: &Account) -> bool {
    user.chars().flat_map(char::to_lowercase).eq(account.name.chars().flat_map(char::to_lowercase))
        || ItemId::parse(user).is_some_and(|id| Some(id) == ItemId::parse(&account.id))
}
