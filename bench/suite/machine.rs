//! The two cores, the disk and the page cache.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use rustix::fs::{Advice, fadvise};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use standin::harness::{require, run};
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};

/// Not named `REELGATE_…`, which the product would take for a setting.
const BINARY_VARIABLE: &str = "BENCH_BINARY";

struct Cores {
    server: usize,
    load: usize,
}

static CORES: LazyLock<Cores> = LazyLock::new(|| {
    let allowed = sched_getaffinity(None).expect("cannot read the allowed cores");
    let mut cores = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core));
    // Neighbouring numbers are often two threads of one core, and so are 0 and half the count.
    let (server, load) = cores.next().zip(cores.next_back()).expect("the benchmarks need two cores");
    Cores { server, load }
});

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().enable_all().build().expect("cannot start a runtime"));

/// Pins this program, and so its stand-ins and load generators, to the load core. Lifts the limit on open files.
pub fn prepare() {
    pin_to(CORES.load);
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).expect("cannot raise the file limit");
}

/// Processes that `start` starts inherit the server core, with all their threads and children.
pub fn on_server_core<T>(start: impl FnOnce() -> T) -> T {
    struct Return;
    impl Drop for Return {
        fn drop(&mut self) {
            pin_to(CORES.load);
        }
    }
    let _even_after_a_panic = Return;
    pin_to(CORES.server);
    start()
}

fn pin_to(core: usize) {
    let mut set = CpuSet::new();
    set.set(core);
    sched_setaffinity(None, &set).expect("cannot pin to a core");
}

pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    RUNTIME.block_on(future)
}

/// The Reelgate under test.
pub fn binary() -> PathBuf {
    std::env::var_os(BINARY_VARIABLE).map_or(env!("CARGO_BIN_EXE_reelgate").into(), PathBuf::from)
}

/// A temporary folder in cargo's target folder, because `/tmp` is often in memory.
pub fn temp_dir() -> TempDir {
    let parent = env!("CARGO_TARGET_TMPDIR");
    let folder = fs::create_dir_all(parent).and_then(|()| TempDir::with_prefix_in("bench-", parent));
    folder.unwrap_or_else(|error| panic!("cannot make a folder in {parent}: {error}"))
}

/// Writes out what is pending on the folder's disk, so that this does not happen during a trial.
pub fn flush(folder: &Path) {
    rustix::fs::syncfs(File::open(folder).expect("cannot open a folder")).expect("cannot flush the disk");
}

/// Takes a file that has been flushed out of the page cache.
pub fn drop_pages(path: &Path) {
    let file = File::open(path).expect("cannot open a film");
    fadvise(file, 0, None, Advice::DontNeed).expect("cannot drop a film's pages");
}

/// The value after `name:` in a file of `/proc`.
pub fn proc_value(path: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(path).ok()?;
    let mut pairs = text.lines().filter_map(|line| line.split_once(':'));
    pairs.find(|(key, _)| key.trim() == name).map(|(_, value)| value.trim().to_owned())
}

/// The hardware and the versions, to stand above the tables.
pub fn describe() -> String {
    let version = |program: PathBuf, flag| {
        let output = run(Command::new(program).arg(flag)).success().output();
        output.lines().next().unwrap_or_default().replace("nginx version: nginx/", "nginx ")
    };
    let processor = proc_value("/proc/cpuinfo", "model name").unwrap_or(std::env::consts::ARCH.to_owned());
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let versions = [
        version(binary(), "--version"),
        version(require("nginx"), "-v"),
        version(require("rclone"), "--version"),
    ];
    let build = if cfg!(debug_assertions) { " The benchmark program is a debug build." } else { "" };
    format!("{processor}, Linux {}; {}.{build}", kernel.trim(), versions.join(", "))
}
