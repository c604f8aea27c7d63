//! This process's leases on viewings.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::link::{ViewerId, ViewingId};

/// How long a slot is held without a renewal, and so how long a dead process keeps one.
pub const LEASE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Slots(Mutex<Leases>);

#[derive(Default)]
struct Leases {
    ends: HashMap<ViewerId, HashMap<ViewingId, Instant>>,
    next_sweep: Option<Instant>,
}

impl Slots {
    pub fn hold(&self, viewer: &ViewerId, viewing: ViewingId, limit: Option<u32>) -> Option<u32> {
        let mut leases = self.0.lock();
        let now = Instant::now();
        if leases.next_sweep.is_none_or(|due| due <= now) {
            leases.ends.retain(|_, ends| ends.values().any(|&end| end > now));
            leases.next_sweep = Some(now + LEASE);
        }
        let ends = leases.ends.entry(viewer.clone()).or_default();
        ends.retain(|_, &mut end| end > now);
        if !ends.contains_key(&viewing) && limit.is_some_and(|limit| ends.len() >= limit as usize) {
            return None;
        }
        ends.insert(viewing, now + LEASE);
        Some(ends.len() as u32)
    }

    pub fn is_held(&self, viewer: &ViewerId, viewing: ViewingId) -> bool {
        let leases = self.0.lock();
        leases.ends.get(viewer).and_then(|ends| ends.get(&viewing)).is_some_and(|&end| end > Instant::now())
    }

    pub fn release(&self, viewer: &ViewerId, viewing: ViewingId) {
        if let Some(ends) = self.0.lock().ends.get_mut(viewer) {
            ends.remove(&viewing);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_slot_is_free_again_once_it_is_released_or_expires() {
        let (slots, viewer) = (Slots::default(), ViewerId::new("den").unwrap());
        let hold = |film: &str| slots.hold(&viewer, ViewingId::new(&viewer, film), Some(2));
        assert_eq!([hold("a"), hold("b"), hold("c"), hold("a")], [Some(1), Some(2), None, Some(2)]);
        slots.release(&viewer, ViewingId::new(&viewer, "b"));
        tokio::time::advance(LEASE / 2).await;
        assert_eq!([hold("c"), hold("d")], [Some(2), None]);
        tokio::time::advance(LEASE / 2).await;
        assert_eq!([hold("d"), hold("a")], [Some(2), None]);
    }
}
