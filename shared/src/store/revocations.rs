//! The local list of revoked viewers, read without a lock.

use std::collections::HashMap;
use std::sync::Arc;

use arc_swap::ArcSwap;

use crate::link::ViewerId;
use crate::time::UnixTime;

/// Beyond this many viewers, the oldest revocations are forgotten.
pub(super) const MAX_REVOCATIONS: usize = 10_000;

/// A viewer, and the time until which its links were cancelled.
pub(super) type Revocation = (ViewerId, UnixTime);

#[derive(Default)]
pub(super) struct Revocations(ArcSwap<HashMap<ViewerId, UnixTime>>);

impl Revocations {
    pub fn covers(&self, viewer: &ViewerId, issued: UnixTime) -> bool {
        self.0.load().get(viewer).is_some_and(|&until| issued <= until)
    }

    /// The later time wins, so the order in which processes tell each other does not matter.
    pub fn merge(&self, revocations: &[Revocation]) {
        self.0.rcu(|known| {
            let mut known = HashMap::clone(known);
            for (viewer, until) in revocations {
                let time = known.entry(viewer.clone()).or_default();
                *time = (*time).max(*until);
            }
            if known.len() > MAX_REVOCATIONS {
                // Equal times are ordered as in a Redis sorted set, so that both keep the same ones.
                let mut by_age: Vec<Revocation> = known.into_iter().collect();
                by_age.sort_unstable_by(|a, b| (b.1, &b.0).cmp(&(a.1, &a.0)));
                known = by_age.into_iter().take(MAX_REVOCATIONS).collect();
            }
            Arc::new(known)
        });
    }

    /// What is known here and not in `theirs`.
    pub fn missing_from(&self, theirs: &[Revocation]) -> Vec<Revocation> {
        let theirs: HashMap<_, _> = theirs.iter().map(|(viewer, until)| (viewer, until)).collect();
        let known = self.0.load();
        let missing =
            known.iter().filter(|(viewer, until)| theirs.get(viewer).is_none_or(|time| time < until));
        missing.map(|(viewer, until)| (viewer.clone(), *until)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn revocation(viewer: usize, millis: usize) -> Revocation {
        (ViewerId::new(&viewer.to_string()).unwrap(), UnixTime::from_millis(millis as u64))
    }

    #[test]
    fn the_latest_revocation_of_the_latest_viewers_counts() {
        let list = Revocations::default();
        list.merge(&(0..=MAX_REVOCATIONS).map(|viewer| revocation(viewer, viewer + 10)).collect::<Vec<_>>());
        list.merge(&[revocation(1, 5)]);
        let covers = |(viewer, issued): Revocation| list.covers(&viewer, issued);
        assert!(covers(revocation(1, 11)));
        assert!(!covers(revocation(1, 12)));
        assert!(!covers(revocation(0, 0)));
    }
}
