//! wrk, for steady load over HTTP/1.1.
//!
//! wrk counts only statuses from 400 up as errors. So one response is first checked in full, and the bytes that wrk
//! then receives must be that response's size times the number of requests.

use std::fs;
use std::process::Command;
use std::time::Duration;

use reqwest::{Certificate, Client, Response};
use standin::Content;
use standin::harness::{client_builder, header, require, run};

use super::{CONNECTIONS, LoadTotals, content_range, random_range, range_header};
use crate::suite::machine::block_on;
use crate::suite::servers::Tls;

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/bench/suite/load/wrk.lua");
/// Heads differ by the digits of their offsets.
const HEAD_TOLERANCE_BYTES: u64 = 16;

/// A request that has been seen to get the right response.
pub struct Load {
    url: String,
    script_args: Vec<String>,
    response_bytes: u64,
}

impl Load {
    /// Random ranges of a film. The link must be refused once its signature is altered.
    pub fn ranges(url: &str, film: &Content, len: u64, tls: Option<&Tls>) -> Self {
        let range = random_range(&mut fastrand::Rng::with_seed(1), film, len);
        let client = client(tls);
        let get = |url: &str| client.get(url).header("range", range_header(&range, film)).send();
        let response_bytes = block_on(async {
            let forged = get(&alter_signature(url)).await.expect("a forged link got no response");
            assert_eq!(forged.status(), 401, "signatures are not checked");
            let response = get(url).await.expect("a link got no response");
            assert_eq!(response.status(), 206);
            assert_eq!(header(&response, "content-range"), content_range(&range, film));
            let head = head_bytes(&response);
            film.assert_range(range.clone(), &response.bytes().await.expect("a body was cut"));
            head + len
        });
        Self {
            url: url.to_owned(),
            script_args: vec![film.len().to_string(), len.to_string()],
            response_bytes,
        }
    }

    /// One request that is redirected to a URL that begins with `destination`.
    pub fn redirects(url: &str, destination: &str) -> Self {
        let response = block_on(async { client(None).get(url).send().await }).expect("there was no response");
        assert_eq!(response.status(), 302);
        assert!(header(&response, "location").starts_with(destination), "{:?}", response.headers());
        let response_bytes =
            head_bytes(&response) + response.content_length().expect("a redirect has a length");
        Self { url: url.to_owned(), script_args: Vec::new(), response_bytes }
    }

    /// One request for the whole of a small file.
    pub fn whole_file(url: &str, file: &Content) -> Self {
        let response_bytes = block_on(async {
            let response = client(None).get(url).send().await.expect("there was no response");
            assert_eq!(response.status(), 200);
            let head = head_bytes(&response);
            file.assert_whole(&response.bytes().await.expect("a body was cut"));
            head + file.len()
        });
        Self { url: url.to_owned(), script_args: Vec::new(), response_bytes }
    }

    pub fn run(&self, seconds: u64) -> LoadTotals {
        let mut command = Command::new(require("wrk"));
        command.args(["--threads", "1", "--timeout", "30s", "--script", SCRIPT]);
        command.args(["--connections", &CONNECTIONS.to_string(), "--duration", &format!("{seconds}s")]);
        let output = run(command.arg(&self.url).arg("--").args(&self.script_args)).success().output();
        let totals = output.lines().find_map(|line| line.strip_prefix("totals ")).unwrap_or_default();
        let totals: Vec<u64> = totals.split(' ').filter_map(|count| count.parse().ok()).collect();
        let [requests, bytes, micros, 0] = totals[..] else { panic!("wrk met errors:\n{output}") };
        // Each connection may have been in the middle of one more response.
        let least = requests * (self.response_bytes - HEAD_TOLERANCE_BYTES);
        let most = (requests + CONNECTIONS) * (self.response_bytes + HEAD_TOLERANCE_BYTES);
        assert!(
            (least..=most).contains(&bytes),
            "responses should have {} bytes:\n{output}",
            self.response_bytes
        );
        LoadTotals { requests, bytes, elapsed: Duration::from_micros(micros) }
    }
}

/// A client that trusts the certificate, if there is one.
pub fn client(tls: Option<&Tls>) -> Client {
    let pem = tls.map(|tls| fs::read(tls.cert()).expect("cannot read the certificate"));
    let trusted = pem.map(|pem| Certificate::from_pem(&pem).expect("the certificate is not PEM"));
    client_builder().tls_certs_only(trusted).build().expect("cannot build an HTTP client")
}

/// Changes one character of the signature, which ends nginx's links and precedes the file name in Reelgate's.
fn alter_signature(link: &str) -> String {
    let end = if link.contains('?') { link.len() } else { link.rfind('/').expect("a link has a path") };
    let (before, rest) = link.split_at(end - 8);
    format!("{before}{}{}", if rest.starts_with('0') { '1' } else { '0' }, &rest[1..])
}

fn head_bytes(response: &Response) -> u64 {
    let lines = response.headers().iter().map(|(name, value)| name.as_str().len() + value.len() + 4);
    let reason =
        response.extensions().get::<hyper::ext::ReasonPhrase>().map(|reason| reason.as_bytes().len());
    let reason = reason.or(response.status().canonical_reason().map(str::len)).unwrap_or_default();
    ("HTTP/1.1 000 \r\n\r\n".len() + reason + lines.sum::<usize>()) as u64
}
