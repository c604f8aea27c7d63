//! The checks that the other tests rely on can fail. A provider plays the part of a broken backend here.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use standin::Content;
use standin::harness::{client, client_builder, eventually};
use standin::upstream::{Fault, Upstream};

use crate::film::{Failure, Film, Outcome, Request};

const LENGTH: u64 = 9000;

/// A film whose server sends zeros in `zeros`.
fn film_with_zeros(server: &Upstream, zeros: Range<usize>) -> Arc<Film> {
    let content = Content::seeded(1, LENGTH);
    let mut sent = content.range(0..LENGTH).to_vec();
    sent[zeros].fill(0);
    Film::new("a.mkv", server.put("/a.mkv", sent), content)
}

/// The truncation comes after the first byte, and `then` is the fault of the same response.
async fn view_during_truncation(zeros: Range<usize>, truncated: Range<u64>, then: Option<Fault>) -> Outcome {
    let server = Upstream::start();
    let film = film_with_zeros(&server, zeros);
    server.set_fault(then.into_iter().fold(Fault::StallAfter(1), Fault::and));
    let truncate = async {
        eventually("the response has begun", async || server.bytes_sent() > 0).await;
        film.allow_zeros_from(truncated, || server.clear_faults());
    };
    let client = client();
    tokio::join!(film.view(&client, Request::WHOLE), truncate).0
}

#[tokio::test]
async fn zeros_are_allowed_only_where_a_truncation_can_cause_them() {
    let cut = || Some(Fault::CutAfter(LENGTH - 1));
    let inside = view_during_truncation(1000..2000, 1000..2000, cut()).await;
    assert!(matches!(inside.result, Err(Failure::CutByTruncation)) && inside.zeroed_bytes > 0, "{inside:?}");
    for zeros in [990..2000, 1000..2010] {
        let outside = view_during_truncation(zeros, 1000..2000, cut()).await;
        assert!(matches!(outside.result, Err(Failure::WrongResponse(_))), "{outside:?}");
    }
}

#[tokio::test]
async fn zeros_are_not_allowed_in_a_complete_response() {
    let outcome = view_during_truncation(1000..2000, 1000..2000, None).await;
    assert!(matches!(outcome.result, Err(Failure::WrongResponse(_))), "{outcome:?}");
}

#[tokio::test]
async fn zeros_are_not_allowed_in_a_request_that_starts_after_the_truncation() {
    let server = Upstream::start();
    let film = film_with_zeros(&server, 1000..2000);
    film.allow_zeros_from(1000..2000, || ());
    let outcome = film.view(&client(), Request::WHOLE).await;
    assert!(matches!(outcome.result, Err(Failure::WrongResponse(_))), "{outcome:?}");
}

#[tokio::test]
async fn a_request_that_hangs_is_not_taken_for_an_error() {
    let server = Upstream::start();
    let film = film_with_zeros(&server, 0..0);
    let client = client_builder().read_timeout(Duration::from_millis(200)).build().unwrap();
    for fault in [Fault::Hang, Fault::StallAfter(100)] {
        server.set_fault(fault);
        let outcome = film.view(&client, Request::WHOLE).await;
        assert!(matches!(outcome.result, Err(Failure::Hang(_))), "{outcome:?}");
    }
}
