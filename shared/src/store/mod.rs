//! State that several processes may have to agree on.

pub struct Store;
