//! A limit on connections that a host has shown by refusing, stalling or cutting one.

use std::time::{Duration, Instant};

use super::demand::Failure;

/// The time until one more connection is tried. It doubles each time that the limit proves real.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const MAX_PAUSE: Duration = Duration::from_secs(300);
/// However well a limit is proven, a viewer who has no connection tries for one this often.
const MAX_VIEWER_PAUSE: Duration = Duration::from_secs(4);
/// Failures further apart than two pauses and this have nothing to do with each other.
const FORGET_AFTER: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Limit(Option<Evidence>);

struct Evidence {
    /// `None` once more connections than that have been seen to work.
    connections: Option<usize>,
    /// How many separate attempts have failed.
    strikes: u32,
    last_strike: Instant,
    retry_at: Instant,
    binds_viewers: bool,
}

impl Evidence {
    fn pause(&self) -> Duration {
        MAX_PAUSE.min(FIRST_PAUSE * 2_u32.pow(self.strikes.clamp(1, 16) - 1))
    }

    /// One fault is not a limit.
    fn is_proven(&self) -> bool {
        self.strikes > 1
    }
}

impl Limit {
    /// A request failed while `others` stayed open. Returns the pause, if that lowers the limit.
    pub fn record_failure(
        &mut self,
        failure: Failure,
        others: usize,
        binds_viewers: bool,
        now: Instant,
    ) -> Option<Duration> {
        self.0.take_if(|known| now - known.last_strike > 2 * known.pause() + FORGET_AFTER);
        let first = Evidence {
            connections: None,
            strikes: 0,
            last_strike: failure.started,
            retry_at: now,
            binds_viewers,
        };
        let evidence = self.0.get_or_insert(first);
        // Requests that were already open at the last strike fail for the same reason.
        let is_new_attempt = failure.started >= evidence.last_strike;
        let is_lower = evidence.connections.is_none_or(|known| others < known);
        if is_new_attempt {
            if !evidence.is_proven() || now >= evidence.retry_at {
                evidence.strikes += 1;
                evidence.retry_at = now + evidence.pause();
            }
            evidence.last_strike = now;
            evidence.binds_viewers = binds_viewers;
        }
        if is_new_attempt || is_lower {
            evidence.connections = Some(others);
        }
        is_lower.then(|| evidence.retry_at.saturating_duration_since(now))
    }

    /// The last open request failed too. If the others failed just before it, that was an outage and no limit.
    pub fn record_last_failure(&mut self, failure: Failure) {
        if let Some(evidence) = &mut self.0
            && failure.started < evidence.last_strike
            && evidence.connections.take().is_some()
        {
            evidence.strikes = evidence.strikes.saturating_sub(1);
        }
    }

    /// So many connections are delivering at once.
    pub fn record_working(&mut self, connections: usize) {
        if let Some(evidence) = &mut self.0 {
            evidence.connections.take_if(|known| connections > *known);
        }
    }

    /// How many connections may be open for work that can wait.
    pub fn for_optional_work(&self, now: Instant) -> usize {
        let allowed =
            |evidence: &Evidence| Some(evidence.connections? + usize::from(now >= evidence.retry_at));
        self.0.as_ref().and_then(allowed).unwrap_or(usize::MAX)
    }

    /// How many connections may be open before a viewer has to wait for one.
    pub fn for_viewers(&self, now: Instant) -> usize {
        let binds = |evidence: &&Evidence| {
            evidence.is_proven()
                && evidence.binds_viewers
                && now - evidence.last_strike < evidence.pause().min(MAX_VIEWER_PAUSE)
        };
        self.0.as_ref().filter(binds).and_then(|evidence| evidence.connections).unwrap_or(usize::MAX)
    }

    /// The limit as last seen, without the extra connection that is tried after the pause.
    pub fn known(&self) -> usize {
        self.0.as_ref().and_then(|evidence| evidence.connections).unwrap_or(usize::MAX)
    }

    pub fn time_to_retry(&self, now: Instant) -> Duration {
        self.0.as_ref().map_or(Duration::ZERO, |evidence| evidence.retry_at.saturating_duration_since(now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refused_at(started: Instant) -> Failure {
        Failure { started, is_refusal: true }
    }

    #[test]
    fn one_fault_stops_no_viewer_and_a_real_limit_is_tried_less_and_less_often() {
        let mut now = Instant::now();
        let mut limit = Limit::default();
        limit.record_failure(refused_at(now), 2, true, now);
        assert_eq!((limit.for_optional_work(now), limit.for_viewers(now)), (2, usize::MAX));
        for seconds in [1, 2, 4, 8] {
            assert_eq!(limit.time_to_retry(now), Duration::from_secs(seconds));
            now += Duration::from_secs(seconds);
            assert_eq!(limit.for_optional_work(now), 3);
            limit.record_failure(refused_at(now), 2, true, now);
            assert_eq!((limit.for_optional_work(now), limit.for_viewers(now)), (2, 2));
        }
        limit.record_working(3);
        assert_eq!((limit.for_optional_work(now), limit.for_viewers(now)), (usize::MAX, usize::MAX));
    }

    #[test]
    fn connections_that_all_fail_together_show_no_limit() {
        let started = Instant::now();
        let now = started + Duration::from_secs(1);
        let mut limit = Limit::default();
        for others in (1..8).rev() {
            limit.record_failure(refused_at(started), others, true, now);
        }
        limit.record_last_failure(refused_at(started));
        assert_eq!(limit.for_optional_work(now), usize::MAX);
    }
}
