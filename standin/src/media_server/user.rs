//! Users, their rights and their sessions.

/// What a user may do. The default is an ordinary user who may play and download everything.
#[derive(Clone, Debug)]
pub struct Policy {
    pub disabled: bool,
    pub admin: bool,
    /// `EnableMediaPlayback`. The servers report it and, as a rule, do not enforce it.
    pub playback: bool,
    /// `EnableContentDownloading`.
    pub download: bool,
    /// `EnableRemoteAccess`: may connect from a public address.
    pub remote_access: bool,
    /// `EnableRemoteControlOfOtherUsers`.
    pub remote_control: bool,
    /// Has an access schedule that never admits.
    pub outside_schedule: bool,
    /// The names of the libraries that the user may not see.
    pub hidden_libraries: Vec<String>,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            disabled: false,
            admin: false,
            playback: true,
            download: true,
            remote_access: true,
            remote_control: false,
            outside_schedule: false,
            hidden_libraries: Vec::new(),
        }
    }
}

impl Policy {
    /// An ordinary user who may not see one library.
    pub fn hiding(library: &str) -> Self {
        Self { hidden_libraries: vec![library.to_owned()], ..Self::default() }
    }
}

/// A user who is logged in on one device.
#[derive(Clone, Debug)]
pub struct User {
    pub id: String,
    pub name: String,
    pub password: String,
    pub token: String,
    pub device_id: String,
}

#[derive(Clone)]
pub(super) struct Account {
    pub id: String,
    pub name: String,
    pub password: String,
    pub policy: Policy,
    /// Set if `EnableAllDevices` is false.
    pub allowed_devices: Option<AllowedDevices>,
}

#[derive(Clone)]
pub(super) struct AllowedDevices {
    pub ids: Vec<String>,
    /// What a call from any other device gets.
    pub refusal_status: u16,
}

impl Account {
    pub fn sees(&self, library: &str) -> bool {
        !self.policy.hidden_libraries.iter().any(|hidden| hidden == library)
    }
}

/// One client on one device, as a request names it.
#[derive(Clone)]
pub(super) struct Device {
    pub client: String,
    pub id: String,
    pub name: String,
    pub version: String,
}

/// A token, and the device that it was issued to.
#[derive(Clone)]
pub(super) struct Login {
    pub token: String,
    /// An API key has none.
    pub user_id: Option<String>,
    pub device: Device,
}

/// An entry of `/Sessions`. It belongs to whoever used its device last.
#[derive(Clone)]
pub(super) struct Session {
    pub number: u64,
    pub device: Device,
    pub user_id: Option<String>,
    pub additional_user_ids: Vec<String>,
}
