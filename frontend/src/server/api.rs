//! Calls to the media server's API, each with a viewer's own token.

use std::net::IpAddr;

use http::{StatusCode, header};
use serde::de::DeserializeOwned;
use shared::{client, text};

use super::{Flavour, MediaServer, origin};
use crate::refusal::Refusal;

pub struct Api<'a> {
    pub flavour: Flavour,
    pub token: &'a str,
    server: &'a MediaServer,
    base: String,
    client: IpAddr,
}

impl MediaServer {
    /// The API as the holder of `token`, at the address `client`, sees it.
    pub async fn api<'a>(&'a self, token: &'a str, client: IpAddr) -> Result<Api<'a>, Refusal> {
        let profile = self.profile().await?;
        let base = format!("{}{}", origin(&*self.url().await), profile.base);
        Ok(Api { flavour: profile.flavour, token, server: self, base, client })
    }
}

impl Api<'_> {
    /// `None` if the server knows no such thing. `route` must hold no secret.
    pub async fn get<T: DeserializeOwned>(&self, route: &str) -> Result<Option<T>, Refusal> {
        self.get_unless(route, &[StatusCode::BAD_REQUEST, StatusCode::NOT_FOUND]).await
    }

    /// `None` for the statuses in `absent`.
    pub async fn get_unless<T: DeserializeOwned>(
        &self,
        route: &str,
        absent: &[StatusCode],
    ) -> Result<Option<T>, Refusal> {
        let request = self.server.calls.get(format!("{}{route}", self.base));
        let request = match self.flavour {
            Flavour::Emby => request.header("x-emby-token", self.token),
            // Any other pair would overwrite what Jellyfin knows of the device.
            Flavour::Jellyfin => request.header(
                header::AUTHORIZATION,
                format!("MediaBrowser Token=\"{}\"", text::escape(self.token)),
            ),
        };
        let request = request.header(header::ACCEPT, "application/json");
        let sent = request.header("x-forwarded-for", self.client.to_string()).send().await;
        let response = sent.map_err(|error| self.server.went_down(client::describe(error)))?;
        match response.status() {
            StatusCode::OK => {}
            status if absent.contains(&status) => return Ok(None),
            StatusCode::UNAUTHORIZED => return Err(Refusal::BadToken),
            StatusCode::FORBIDDEN => return Err(Refusal::Forbidden("the media server refuses this user")),
            status => return Err(self.failed(format!("it answered {status}"))),
        }
        let body = client::read_reply(response).await.map_err(|error| self.failed(error.to_string()))?;
        // The parser's own message may quote the answer, which may hold an upstream URL.
        let unreadable =
            |error: serde_json::Error| format!("its answer is unreadable at byte {}", error.column());
        serde_json::from_slice(&body).map(Some).map_err(|error| self.failed(unreadable(error)))
    }

    /// For an answer that should have been another.
    pub fn failed(&self, cause: String) -> Refusal {
        self.server.monitor.failure("asking the media server", &cause);
        Refusal::ServerDown(cause)
    }
}
