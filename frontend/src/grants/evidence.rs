//! How long evidence counts. It does no I/O.

use std::time::Duration;

use shared::time::UnixTime;

/// How long after the last evidence a viewing that has started may still seek, so that it survives a pause.
const STARTED_LIFE: Duration = Duration::from_secs(6 * 3600);
/// How long a silent device counts as signed in where it was last seen. Kodi can be idle for weeks.
const STATIONARY_LIFE: Duration = Duration::from_secs(30 * 86400);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// The device was given this play session, or has asked about or reported this item.
    Item,
    /// The device is signed in at this address. That opens only songs.
    SignIn,
}

/// The latest signed-in request of one kind. A request with no token is never evidence.
#[derive(Debug, Clone, Copy)]
pub struct Evidence {
    pub kind: Kind,
    pub seen: UnixTime,
    /// For an item, its viewing has started. For a sign-in, the device has not been seen elsewhere since.
    pub is_ongoing: bool,
}

impl Kind {
    /// `lifetime` is `Frontend.grantLifetime`.
    pub fn longest_life(self, lifetime: Duration) -> Duration {
        match self {
            _ if lifetime.is_zero() => Duration::ZERO,
            Self::Item => lifetime.max(STARTED_LIFE),
            Self::SignIn => lifetime.max(STATIONARY_LIFE),
        }
    }
}

impl Evidence {
    /// Until when it counts, or `None` if it does not count now.
    pub fn counts_until(self, lifetime: Duration, now: UnixTime) -> Option<UnixTime> {
        let life = if self.is_ongoing { self.kind.longest_life(lifetime) } else { lifetime };
        let end = self.seen + life;
        (!life.is_zero() && now < end).then_some(end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: u64 = 3600;

    #[test]
    fn evidence_ends_a_fixed_time_after_it_was_seen() {
        for (kind, is_ongoing, lifetime, end) in [
            (Kind::Item, false, 300, 300),
            (Kind::Item, true, 300, 6 * HOUR),
            (Kind::Item, true, 9 * HOUR, 9 * HOUR),
            (Kind::SignIn, false, 6 * HOUR, 6 * HOUR),
            (Kind::SignIn, true, 6 * HOUR, 30 * 24 * HOUR),
        ] {
            let evidence = Evidence { kind, seen: UnixTime::from_secs(1000), is_ongoing };
            let at =
                |age| evidence.counts_until(Duration::from_secs(lifetime), UnixTime::from_secs(1000 + age));
            assert_eq!([at(end - 1), at(end)], [Some(UnixTime::from_secs(1000 + end)), None], "{evidence:?}");
            assert_eq!(evidence.counts_until(Duration::ZERO, UnixTime::from_secs(999)), None);
        }
    }
}
