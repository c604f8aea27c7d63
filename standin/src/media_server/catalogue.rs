//! Everything that the media server knows, and looking things up in it.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::item::{Item, Kind};
use super::user::{Account, Session};
use super::{Flavour, Quirks};
use crate::names::hex_id;

/// Ids that are handed out start above those that tests choose.
const FIRST_NUMBER: u64 = 1000;
const DEFAULT_DEVICE_NAME: &str = "Living room";

pub(super) struct Entry {
    pub number: u64,
    pub id: String,
    pub source_id: String,
    /// The number of the first version of the same film.
    pub group: u64,
    pub item: Item,
    /// A strm's container and streams are unknown until it has been probed.
    pub probed: bool,
}

pub(super) struct Catalogue {
    pub flavour: Flavour,
    pub quirks: Quirks,
    pub base_url: String,
    pub accounts: Vec<Account>,
    pub sessions: Vec<Session>,
    pub entries: BTreeMap<u64, Entry>,
    pub locations: BTreeMap<String, Vec<String>>,
    pub series_ids: BTreeMap<String, String>,
    pub probe_count: usize,
    pub refresh_count: usize,
    pub updated_paths: Vec<String>,
    last_number: u64,
}

impl Catalogue {
    pub fn new(flavour: Flavour) -> Self {
        Self {
            flavour,
            quirks: Quirks::default(),
            base_url: String::new(),
            accounts: Vec::new(),
            sessions: Vec::new(),
            entries: BTreeMap::new(),
            locations: BTreeMap::new(),
            series_ids: BTreeMap::new(),
            probe_count: 0,
            refresh_count: 0,
            updated_paths: Vec::new(),
            last_number: FIRST_NUMBER,
        }
    }

    pub fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        while self.entries.contains_key(&self.last_number) {
            self.last_number += 1;
        }
        self.last_number
    }

    pub fn insert(&mut self, item: Item, group: Option<u64>) -> u64 {
        let number = item.number.unwrap_or_else(|| self.next_number());
        if let Kind::Episode { series, .. } = &item.kind {
            let id = self.flavour.item_id(self.next_number());
            self.series_ids.entry(series.clone()).or_insert(id);
        }
        let (id, source_id) = (self.flavour.item_id(number), self.flavour.source_id(number));
        let probed = item.strm_text.is_none();
        self.entries
            .insert(number, Entry { number, id, source_id, group: group.unwrap_or(number), item, probed });
        number
    }

    pub fn open_session(&mut self, user_id: Option<String>, device_id: Option<String>) -> Session {
        let number = self.next_number();
        let session = Session {
            token: format!("{:032x}", fastrand::u128(..)),
            user_id,
            device_id: device_id.unwrap_or_else(|| format!("device-{number}")),
            device_name: DEFAULT_DEVICE_NAME.to_owned(),
            version: "1.0.0".to_owned(),
        };
        self.sessions.push(session.clone());
        session
    }

    pub fn account(&self, id: &str) -> Option<&Account> {
        let id = guid(id)?;
        self.accounts.iter().find(|account| account.id == id)
    }

    /// An item id in its stored form, or `None` if it is malformed for this flavour.
    pub fn parse_id(&self, id: &str) -> Option<String> {
        if self.flavour.is_emby() { id.parse::<u64>().ok().map(|id| id.to_string()) } else { guid(id) }
    }

    pub fn entry(&self, id: &str) -> Option<&Entry> {
        let id = self.parse_id(id)?;
        self.entries.values().find(|entry| entry.id == id)
    }

    pub fn series_id(&self, entry: &Entry) -> Option<&String> {
        let Kind::Episode { series, .. } = &entry.item.kind else { return None };
        self.series_ids.get(series)
    }

    /// All versions of an item, in the order in which the server lists them.
    pub fn versions(&self, entry: &Entry) -> Vec<&Entry> {
        let mut versions: Vec<_> = self.entries.values().filter(|other| other.group == entry.group).collect();
        if self.flavour.is_jellyfin() {
            versions.sort_by_key(|version| Reverse(version.item.width));
        }
        let own_first = if self.flavour.is_emby() {
            self.quirks.own_source_by_default
        } else {
            self.flavour == Flavour::Jellyfin12
        };
        if own_first {
            versions.sort_by_key(|version| version.number != entry.number);
        }
        versions
    }

    pub fn libraries(&self) -> BTreeSet<&String> {
        self.locations.keys().chain(self.entries.values().map(|entry| &entry.item.library)).collect()
    }

    pub fn server_id(&self) -> String {
        hex_id("server", self.flavour.version())
    }
}

/// A dashed or plain GUID as 32 lower-case hex digits.
pub(super) fn guid(text: &str) -> Option<String> {
    let plain = text.replace('-', "").to_ascii_lowercase();
    let well_formed = plain.len() == 32 && plain.bytes().all(|byte| byte.is_ascii_hexdigit());
    let shaped = text.len() == 32 || well_formed && text.eq_ignore_ascii_case(&crate::names::dashed(&plain));
    (well_formed && shaped).then_some(plain)
}
