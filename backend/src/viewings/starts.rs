//! What each start of a viewing got, the film or a clip, so that its player goes on with the same file.
//!
//! A start is known by when its link was issued. A seek may come with a later link, and belongs to the last start
//! before that. So one viewer can be in the film on one device and in a clip on another.

use std::collections::BTreeMap;

use shared::paths::TargetPath;
use shared::time::UnixTime;

const MAX_STARTS: usize = 8;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Content {
    Film,
    Clip(TargetPath),
}

#[derive(Default)]
pub struct Starts(BTreeMap<UnixTime, Content>);

impl Starts {
    /// What a request must go on with. `None` for a new start. Players read the first bytes again with the link
    /// that they have, so that is none.
    pub fn content(&self, issued: UnixTime, is_from_first_byte: bool) -> Option<Content> {
        if is_from_first_byte {
            return self.0.get(&issued).cloned();
        }
        Some(self.0.range(..=issued).next_back().map_or(Content::Film, |(_, content)| content.clone()))
    }

    pub fn info(&mut self, issued: UnixTime, content: Content) {
        self.0.insert(issued, content);
        if self.0.len() > MAX_STARTS {
            self.0.pop_first();
        }
    }

    pub fn has_clip(&self) -> bool {
        self.0.values().any(|content| *content != Content::Film)
    }
}
