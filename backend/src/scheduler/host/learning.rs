//! Learning a host's limits from the requests that fail and the connections that work.

use std::time::Instant;

use super::HostPlanner;
use crate::scheduler::Action;
use crate::scheduler::demand::Failure;
use crate::scheduler::reader::Reader;

impl HostPlanner<'_, '_> {
    pub(super) fn learn(&mut self) {
        self.memory.last_seen = self.now;
        let mut delivering = 0;
        for &index in &self.members {
            let file = &self.files[index];
            self.memory.per_file.record_working(file.delivering_connections());
            delivering += file.delivering_connections();
            if !file.demand.latency.is_zero() {
                self.memory.latency = file.demand.latency;
                self.memory.least_latency = file.demand.least_latency;
            }
        }
        self.memory.total.record_working(delivering);
        for index in self.members.clone() {
            for mut failure in std::mem::take(&mut self.files[index].demand.failures) {
                // Some hosts cut the old connection when a new one comes. The new one was then the attempt that failed.
                if let [only_other] = &self.files[index].demand.fetches[..]
                    && !failure.is_refusal
                {
                    failure.started = failure.started.max(only_other.started);
                }
                self.record_failure(
                    index,
                    failure,
                    self.files[index].open_connections(),
                    self.open_connections,
                );
            }
        }
    }

    /// A request has had no answer for long. Others may be queued as well, so only those that were answered count.
    pub(super) fn record_stall(&mut self, index: usize, started: Instant) {
        let answered = |index: usize| self.files[index].answered_connections();
        let on_host = self.members.iter().map(|&member| answered(member)).sum();
        if on_host > 0 {
            self.record_failure(index, Failure { started, is_refusal: false }, answered(index), on_host);
        }
    }

    /// The counts are those of the connections that stayed open.
    fn record_failure(&mut self, index: usize, failure: Failure, in_file: usize, on_host: usize) {
        let file = &self.files[index];
        let has_no_fetch =
            |reader: &Reader| reader.waiting_since.is_some() && file.outlook(reader, None).fetches.is_empty();
        // Viewers wait only for a limit that a viewer has run into, since they might have had the connection directly.
        let met_viewer = file.demand.readers.is_empty() || file.demand.readers.values().any(has_no_fetch);
        let memory = &mut *self.memory;
        let mut lowered = None;
        // If other files have connections too, the limit may be of either kind. Working connections clear the wrong one.
        if on_host > in_file {
            // A cut in another file's transfer is too weak a reason to make a viewer wait. So is the refusal of a file
            // that has never been served, because the file itself may be broken.
            let has_been_served = !file.demand.latency.is_zero();
            let binds_viewers = met_viewer && in_file == 0 && failure.is_refusal && has_been_served;
            lowered = memory
                .total
                .record_failure(failure, on_host, binds_viewers, self.now)
                .map(|pause| (on_host, false, pause));
        } else if on_host == 0 {
            memory.total.record_last_failure(failure);
        }
        if in_file > 0 {
            let pause = memory.per_file.record_failure(failure, in_file, met_viewer, self.now);
            lowered = pause.map(|pause| (in_file, true, pause)).or(lowered);
        } else {
            memory.per_file.record_last_failure(failure);
        }
        if let Some((connections, is_per_file, retry_after)) = lowered {
            self.plan.actions.push((index, Action::ReportLimit { connections, is_per_file, retry_after }));
        }
    }
}
