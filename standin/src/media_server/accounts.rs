//! The routes about users and sessions.

use serde_json::{Value, json};

use super::routes::{Answer, Exchange, Refusal, field, no_content};
use super::user::{Account, Session};
use crate::names::hex_id;

const CLIENT_PAIRS: [&str; 4] = ["Client", "Device", "DeviceId", "Version"];

impl Exchange<'_> {
    pub fn log_in(&mut self) -> Answer {
        let body = self.body()?;
        let mut pairs = self.authorization_pairs();
        if !CLIENT_PAIRS.iter().all(|&key| pairs.contains_key(key)) {
            return Err(Refusal(
                400,
                "The authorization header must name Client, Device, DeviceId and Version.",
            ));
        }
        let (name, password) = (field(&body, "Username").as_str().unwrap_or_default(), field(&body, "Pw"));
        let mut accounts = self.catalogue.accounts.iter();
        let account =
            accounts.find(|account| account.name.eq_ignore_ascii_case(name) && *password == account.password);
        let account = account.cloned().ok_or(Refusal(401, "Invalid username or password entered."))?;
        if account.policy.disabled {
            return Err(Refusal::FORBIDDEN);
        }
        self.check_access_rules(&account)?;
        let session = self.catalogue.open_session(Some(account.id.clone()), pairs.remove("DeviceId"));
        self.json(json!({
            "User": self.describe_user(&account),
            "SessionInfo": self.describe_session(&session),
            "AccessToken": session.token,
            "ServerId": self.catalogue.server_id(),
        }))
    }

    pub fn log_out(&mut self) -> Answer {
        let caller = self.caller()?;
        self.catalogue.sessions.retain(|session| session.token != caller.token);
        Ok(no_content())
    }

    pub fn me(&mut self) -> Answer {
        let account = self.caller()?.account.ok_or(Refusal::BAD_REQUEST)?;
        self.json(self.describe_user(&account))
    }

    pub fn user(&mut self, id: &str) -> Answer {
        let caller = self.caller()?;
        let account = self.subject(&caller, Some(id))?.ok_or(Refusal::NOT_FOUND)?;
        self.json(self.describe_user(&account))
    }

    pub fn users(&mut self) -> Answer {
        self.admin()?;
        self.json(self.catalogue.accounts.iter().map(|account| self.describe_user(account)).collect())
    }

    pub fn api_keys(&mut self) -> Answer {
        self.admin()?;
        let keys = self.catalogue.sessions.iter().filter(|session| session.user_id.is_none());
        self.page(keys.map(|key| json!({"AccessToken": key.token, "AppName": "stand-in"})).collect())
    }

    /// The caller's own session comes last, since nothing promises that it comes first.
    pub fn sessions(&mut self) -> Answer {
        let caller = self.caller()?;
        let own_id = caller.account.as_ref().map(|account| &account.id);
        let controls_others = caller.account.as_ref().is_some_and(|account| account.policy.remote_control);
        let sees_all =
            caller.is_admin() || controls_others && self.jellyfin_or(self.quirks.remote_control_sees_all);
        let mut sessions: Vec<_> = (self.catalogue.sessions.iter())
            .filter(|session| sees_all || session.user_id.as_ref() == own_id)
            .filter(|session| self.param("DeviceId").is_none_or(|id| id == session.device_id))
            .collect();
        sessions.sort_by_key(|session| session.token == caller.token);
        self.json(sessions.into_iter().map(|session| self.describe_session(session)).collect())
    }

    fn describe_session(&self, session: &Session) -> Value {
        let account = session.user_id.as_ref().and_then(|id| self.catalogue.account(id));
        json!({
            "Id": hex_id("session", &session.token),
            "ServerId": self.catalogue.server_id(),
            "UserId": session.user_id,
            "UserName": account.map(|account| &account.name),
            "Client": "Player",
            "DeviceId": session.device_id,
            "DeviceName": session.device_name,
            "ApplicationVersion": session.version,
        })
    }

    fn describe_user(&self, account: &Account) -> Value {
        let policy = &account.policy;
        let all_folders = policy.hidden_libraries.is_empty();
        let visible =
            self.catalogue.libraries().into_iter().filter(|name| !all_folders && account.sees(name));
        let never =
            policy.outside_schedule.then(|| json!({"DayOfWeek": "Everyday", "StartHour": 0, "EndHour": 0}));
        json!({
            "Name": account.name,
            "ServerId": self.catalogue.server_id(),
            "Id": account.id,
            "HasPassword": true,
            "Policy": {
                "IsAdministrator": policy.admin,
                "IsDisabled": policy.disabled,
                "EnableMediaPlayback": policy.playback,
                "EnableContentDownloading": policy.download,
                "EnableRemoteAccess": policy.remote_access,
                "EnableRemoteControlOfOtherUsers": policy.remote_control,
                "AccessSchedules": Vec::from_iter(never),
                "EnableAllFolders": all_folders,
                "EnabledFolders": visible.map(|name| hex_id("library", name)).collect::<Vec<_>>(),
                "BlockedTags": [],
                "RemoteClientBitrateLimit": 0,
                "SimultaneousStreamLimit": self.flavour.is_emby().then_some(0),
            },
        })
    }
}
