//! Runs Reelgate and its peers in turn, and prints each result beside its target. `docs/benchmarks.md` has the
//! method.
//!
//! A wrong response panics, which fails its group and the run. A missed target is only reported.

#[cfg(target_os = "linux")]
mod suite;

#[cfg(target_os = "linux")]
fn main() -> std::process::ExitCode {
    suite::main()
}

#[cfg(not(target_os = "linux"))]
fn main() {
    eprintln!("The benchmarks pin processes to cores and read /proc, so they run only on Linux.");
}
