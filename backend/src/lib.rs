//! The Reelgate backend: verifies a link and streams the bytes.
