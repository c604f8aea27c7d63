//! What a request needs to know of preloading: which files it covers, and how to play one from a sleeping disk.

mod cached_then_disk;
mod confinement;
mod events;
mod file;
mod rule;
mod rules;
mod spin_up;

pub(super) use self::cached_then_disk::CachedThenDisk;
pub use self::confinement::{film_id, relative_to};
pub use self::events::{Batch, ChangedPaths, FileEvent, SETTLE_TIME};
pub use self::file::has_same_bytes;
pub use self::rule::{Rule, Sizes, is_subtitle};
pub use self::rules::Rules;
