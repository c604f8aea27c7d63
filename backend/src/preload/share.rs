//! How the entries divide the room that the cache has for pins.

use std::time::Duration;

use tokio::sync::watch;

/// An index makes a file larger than was reckoned. With no slack, the last to fit would come and go for ever.
const SLACK_PARTS: u64 = 32;
/// An entry that takes longer to give up room is stuck on its disk.
const MAKING_ROOM: Duration = Duration::from_secs(30);

/// The room that each entry would like, and the room that its last plan takes.
pub struct Shares {
    wishes: watch::Sender<Vec<u64>>,
    taken: watch::Sender<Vec<u64>>,
}

impl Shares {
    pub fn new(taken: Vec<u64>) -> Self {
        Self { wishes: watch::Sender::new(taken.clone()), taken: watch::Sender::new(taken) }
    }

    /// An entry's share of `room`.
    pub fn of(&self, own: usize, room: u64) -> u64 {
        share(room, &self.wishes.borrow(), own)
    }

    /// Wakes whenever the shares may have changed.
    pub fn watch(&self) -> watch::Receiver<Vec<u64>> {
        self.wishes.subscribe()
    }

    pub fn wish(&self, own: usize, bytes: u64) {
        self.wishes.send_if_modified(|wishes| std::mem::replace(&mut wishes[own], bytes) != bytes);
    }

    pub fn take(&self, own: usize, bytes: u64) {
        self.taken.send_modify(|taken| taken[own] = bytes);
    }

    /// Waits until the others have given up what they hold of the share `planned`, or that share has shrunk.
    pub async fn until_free(&self, own: usize, room: u64, planned: u64) {
        let is_over =
            |taken: &Vec<u64>| taken.iter().sum::<u64>() <= with_slack(room) || self.of(own, room) < planned;
        let _ = tokio::time::timeout(MAKING_ROOM, self.taken.subscribe().wait_for(is_over)).await;
    }
}

/// The most that files which are kept already may take of a share.
pub fn with_slack(share: u64) -> u64 {
    share.saturating_add(share / SLACK_PARTS)
}

/// The most that one of `wishes` may take: an equal part of `room`, and of what the modest leave over.
pub fn share(room: u64, wishes: &[u64], own: usize) -> u64 {
    let mut others: Vec<_> =
        wishes.iter().enumerate().filter(|(at, _)| *at != own).map(|(_, wish)| *wish).collect();
    others.sort_unstable();
    let parties = (2..=wishes.len() as u64).rev();
    others.into_iter().zip(parties).fold(room, |left, (wish, parties)| left - wish.min(left / parties))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn an_entry_that_comes_late_waits_until_the_other_has_made_room() {
        let (shares, began) = (Shares::new(vec![90, 0]), tokio::time::Instant::now());
        shares.wish(1, 500);
        assert_eq!(shares.of(1, 90), 45);
        shares.take(1, 45);
        let making_room = async {
            tokio::time::sleep(MAKING_ROOM / 2).await;
            shares.take(0, 45);
        };
        let waited = async {
            shares.until_free(1, 90, 45).await;
            began.elapsed()
        };
        assert_eq!(tokio::join!(waited, making_room).0, MAKING_ROOM / 2);
    }

    #[test]
    fn entries_share_the_room_evenly_but_for_what_the_modest_leave() {
        let shares = |wishes: &[u64]| (0..wishes.len()).map(|own| share(90, wishes, own)).collect::<Vec<_>>();
        assert_eq!(shares(&[500]), [90]);
        assert_eq!(shares(&[500, 500, 500]), [30, 30, 30]);
        assert_eq!(shares(&[500, 10, 500]), [40, 30, 40]);
        assert_eq!(shares(&[20, 10]), [80, 70]);
    }
}
