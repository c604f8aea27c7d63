//! Stand-in media servers and providers for Reelgate's tests, benchmarks and demo.
