//! The running frontend, asked as a player would ask it.

use reqwest::RequestBuilder;
use shared::client;
use shared::link::{Keyring, LinkError, Unverified};
use shared::time::UnixTime;

use super::node::Refusal;
use super::report::Report;

pub async fn check(report: &mut Report, request: RequestBuilder, keys: &Keyring, base: &str, name: &str) {
    match ask(request, keys).await {
        Ok(()) => report.ok("frontend", format!("{base} redirects {name}")),
        Err((finding, cure)) => report.fail("frontend", format!("asked for {name}, {base} {finding}"), cure),
    }
}

async fn ask(request: RequestBuilder, keys: &Keyring) -> Result<(), (String, &'static str)> {
    let response = request.send().await.map_err(|error| {
        (format!("does not answer: {}", client::describe(error)), "Correct --frontend, or the proxy.")
    })?;
    if response.status().is_success() {
        let cure =
            "Send the /Videos routes to the frontend in the proxy, look over Frontend.rules, and reload.";
        return Err(("lets the media server send the file".to_owned(), cure));
    }
    let Some(location) = client::location(&response) else {
        return Err((
            Refusal::of(response).await.cause,
            "The frontend's log and status page name the cause.",
        ));
    };
    match Unverified::find(location.path()).map(|link| link.verify(keys, UnixTime::now())) {
        Some(Err(LinkError::Forged)) => {
            Err(("signs with another secret".to_owned(), "Reload it with SIGHUP."))
        }
        // A proxy's own redirect, as from http to https, keeps the route.
        None if location.path().ends_with(response.url().path()) => {
            let finding = format!("redirects to {}", location.origin().ascii_serialization());
            Err((finding, "Pass that address, with any base URL, as --frontend."))
        }
        // With `StreamSourceType: link`, a redirect need not be to a signed link.
        _ => Ok(()),
    }
}
