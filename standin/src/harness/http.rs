//! HTTP clients that behave like players and ignore the machine's proxy settings.

use reqwest::redirect::Policy;
use reqwest::{Client, ClientBuilder, Response};

use super::PATIENCE;

/// The settings of [`client`], to add to. It trusts no certificate until it is given one.
pub fn client_builder() -> ClientBuilder {
    // Loading the system's roots would be most of the cost of a client.
    Client::builder().no_proxy().tls_certs_only([]).redirect(Policy::none()).read_timeout(PATIENCE)
}

/// A client that does not follow redirects, and gives up on a server that is silent for [`PATIENCE`].
pub fn client() -> Client {
    client_builder().build().expect("cannot build an HTTP client")
}

/// A client that follows redirects.
pub fn following_client() -> Client {
    client_builder().redirect(Policy::default()).build().expect("cannot build an HTTP client")
}

/// The value of a header that must be there.
#[track_caller]
pub fn header<'a>(response: &'a Response, name: &str) -> &'a str {
    match response.headers().get(name) {
        Some(value) => value.to_str().expect("the header is not ASCII"),
        None => panic!("no {name} in a {} with {:?}", response.status(), response.headers()),
    }
}

/// Where a response, which must be a redirect, leads, as an absolute URL.
#[track_caller]
pub fn location(response: &Response) -> String {
    assert!(response.status().is_redirection(), "wanted a redirect, got {}", response.status());
    response.url().join(header(response, "location")).expect("the Location is no URL").into()
}
