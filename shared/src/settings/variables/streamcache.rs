//! streamcache's environment variables.

/// It sets no key, because our readers do not poll.
pub const IGNORED_VARIABLE: &str = "FOLLOWER_POLL_MS";

/// Each variable with the key that it sets.
pub const VARIABLES: [(&str, &str); 8] = [
    ("CACHE_MAX_BYTES", "Cache_maxBytes"),
    ("CACHE_LOW_WATERMARK_BYTES", "Cache_lowWatermarkBytes"),
    ("CACHE_JANITOR_INTERVAL", "Cache_janitorInterval"),
    ("CACHE_REVALIDATE_INTERVAL", "Cache_revalidateInterval"),
    ("RANGE_TEE_THRESHOLD", "Cache_wholeFileThreshold"),
    ("PROGRESS_FLUSH_BYTES", "Cache_flushBytes"),
    ("FOLLOWER_WAIT_MAX", "Upstreams_waitTimeout"),
    ("ALLOWED_HOSTS", "Upstreams_allowedHosts"),
];
