//! Who may use WebDAV: Basic authentication, with a limit on wrong passwords.

use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use http::StatusCode;
use http::header::{self, HeaderMap};
use moka::sync::Cache;
use shared::authorization;
use shared::monitor::Monitor;
use shared::serve::{self, Response};
use shared::settings::Secret;

const MAX_WRONG_TRIES: u32 = 20;

/// How long after its last wrong try a client's count is forgotten.
const LOCKOUT: Duration = Duration::from_secs(60);
const MAX_CLIENTS: u64 = 10_000;

pub struct Login {
    /// `username:password`
    pair: Secret,
    wrong_tries: Cache<IpAddr, u32>,
}

impl Login {
    pub fn new(username: &str, password: &Secret) -> Self {
        let wrong_tries = Cache::builder().max_capacity(MAX_CLIENTS).time_to_live(LOCKOUT).build();
        Self { pair: format!("{username}:{}", password.expose()).as_str().into(), wrong_tries }
    }

    pub fn admit(&self, headers: &HeaderMap, client: IpAddr, monitor: &Monitor) -> Result<(), Box<Response>> {
        let client = match client {
            // One subscriber has a whole /64.
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        };
        if self.wrong_tries.get(&client).is_some_and(|tries| tries >= MAX_WRONG_TRIES) {
            let mut response =
                serve::error(StatusCode::TOO_MANY_REQUESTS, "too many wrong passwords; wait a minute");
            response.headers_mut().insert(header::RETRY_AFTER, LOCKOUT.as_secs().into());
            return Err(response.into());
        }
        match authorization::basic_login(headers) {
            Some(pair) if self.pair.matches(&pair) => return Ok(()),
            Some(_) => {
                self.wrong_tries
                    .entry(client)
                    .and_upsert_with(|tries| tries.map_or(1, |tries| tries.into_value() + 1));
                monitor.failure("a WebDAV login", "the username or password is wrong");
            }
            // Clients try without first.
            None => {}
        }
        let mut response = serve::error(StatusCode::UNAUTHORIZED, "WebDAV needs its username and password");
        response.headers_mut().insert(header::WWW_AUTHENTICATE, authorization::BASIC_CHALLENGE);
        Err(response.into())
    }
}
