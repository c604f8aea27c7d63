//! Settings, links, paths, strm parsing and HTTP serving for both Reelgate roles.
