//! Finding servers by DNS SRV.
