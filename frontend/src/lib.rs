//! The Reelgate frontend: checks a viewer and redirects to a signed link.
