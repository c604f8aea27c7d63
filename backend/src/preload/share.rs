//! How the entries divide the space that the cache has for pins.

use std::time::Duration;

use tokio::sync::watch;

/// An index makes a file larger than the estimate. Without slack, the last file to fit would be added and dropped
/// again and again.
const SLACK_DIVISOR: u64 = 32;
/// An entry that takes longer to free its space is stuck on its disk.
const FREEING_TIMEOUT: Duration = Duration::from_secs(30);

/// The space that each entry would like, and the space that its last plan takes.
pub struct Shares {
    wanted: watch::Sender<Vec<u64>>,
    used: watch::Sender<Vec<u64>>,
}

impl Shares {
    pub fn new(used: Vec<u64>) -> Self {
        Self { wanted: watch::Sender::new(used.clone()), used: watch::Sender::new(used) }
    }

    /// An entry's share of `space`.
    pub fn of(&self, own: usize, space: u64) -> u64 {
        share(space, &self.wanted.borrow(), own)
    }

    /// Wakes whenever the shares may have changed.
    pub fn watch(&self) -> watch::Receiver<Vec<u64>> {
        self.wanted.subscribe()
    }

    pub fn set_wanted(&self, own: usize, bytes: u64) {
        self.wanted.send_if_modified(|wanted| std::mem::replace(&mut wanted[own], bytes) != bytes);
    }

    pub fn set_used(&self, own: usize, bytes: u64) {
        self.used.send_modify(|used| used[own] = bytes);
    }

    /// Waits until the others have given up what they hold of the share `planned`, or that share has shrunk.
    pub async fn until_free(&self, own: usize, space: u64, planned: u64) {
        let is_over =
            |used: &Vec<u64>| used.iter().sum::<u64>() <= with_slack(space) || self.of(own, space) < planned;
        let _ = tokio::time::timeout(FREEING_TIMEOUT, self.used.subscribe().wait_for(is_over)).await;
    }
}

/// The most that files which are kept already may take of a share.
pub fn with_slack(share: u64) -> u64 {
    share.saturating_add(share / SLACK_DIVISOR)
}

/// The most that one of `wanted` may take: an equal part of `space`, and of what the others do not need.
pub fn share(space: u64, wanted: &[u64], own: usize) -> u64 {
    let mut others: Vec<_> =
        wanted.iter().enumerate().filter(|(at, _)| *at != own).map(|(_, bytes)| *bytes).collect();
    others.sort_unstable();
    let entries_left = (2..=wanted.len() as u64).rev();
    others
        .into_iter()
        .zip(entries_left)
        .fold(space, |left, (bytes, entries_left)| left - bytes.min(left / entries_left))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn an_entry_that_comes_late_waits_until_the_other_has_made_room() {
        let (shares, began) = (Shares::new(vec![90, 0]), tokio::time::Instant::now());
        shares.set_wanted(1, 500);
        assert_eq!(shares.of(1, 90), 45);
        shares.set_used(1, 45);
        let freeing = async {
            tokio::time::sleep(FREEING_TIMEOUT / 2).await;
            shares.set_used(0, 45);
        };
        let waited = async {
            shares.until_free(1, 90, 45).await;
            began.elapsed()
        };
        assert_eq!(tokio::join!(waited, freeing).0, FREEING_TIMEOUT / 2);
    }

    #[test]
    fn entries_share_the_room_evenly_but_for_what_the_modest_leave() {
        let shares = |wanted: &[u64]| (0..wanted.len()).map(|own| share(90, wanted, own)).collect::<Vec<_>>();
        assert_eq!(shares(&[500]), [90]);
        assert_eq!(shares(&[500, 500, 500]), [30, 30, 30]);
        assert_eq!(shares(&[500, 10, 500]), [40, 30, 40]);
        assert_eq!(shares(&[20, 10]), [80, 70]);
    }
}
