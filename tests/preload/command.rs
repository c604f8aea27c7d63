//! `reelgate preload`.

use std::fs;
use std::time::Duration;

use standin::harness::{Launch, Process, SECRET, Signal, eventually_blocking};
use standin::slow_fs::{Call, SlowFs};

use crate::fixtures::*;
use crate::test_backend::BINARY;

fn command(settings: &str) -> Launch {
    Launch::new(BINARY, "preload").settings(format!("Encipher: {SECRET}\n{settings}"))
}

fn preloaded_by(command: &Launch) -> Vec<String> {
    preloaded_names(&command.dir().join("reelgate"))
}

#[track_caller]
fn assert_says(output: &str, text: &str) {
    assert!(output.contains(text), "no {text:?} in:\n{output}");
}

#[test]
fn it_prints_the_space_needed_first_and_a_second_run_reads_nothing() {
    let films = Films::new();
    let (_, _, disk) = (films.put("a.mkv"), films.put("b/b.mp4"), SlowFs::mount(films.root()));
    let command = command(&settings(disk.path(), ""));
    let output = command.run().success().stdout;
    assert!(output.starts_with("Room needed: about 673.12 KiB for 2 files, of 9.00 GiB"), "{output}");
    assert_says(&output, "To read: 640.00 KiB from 2 files.\nPreloaded 2 files.");
    assert_eq!(preloaded_by(&command), ["a.mkv", "b.mp4"]);

    disk.reset_counts();
    assert_says(&command.run().success().stdout, "Preloaded 0 files.");
    assert_eq!(disk.calls_of(Call::Open), 0);
}

#[test]
fn it_reports_what_does_not_fit() {
    let films = Films::new();
    (1..=5).for_each(|hours| drop(films.put_aged(&format!("{hours}.mkv"), LENGTH, hours)));
    let command = command(&(settings(films.root(), "maxFiles: 4") + "Cache: { maxBytes: 1MiB }"));
    let output = command.run().success().stdout;
    assert_says(&output, "Left out by maxFiles: 1 file,");
    assert_says(&output, "Left out for lack of room: 2 files. All would take 1.31 MiB");
    assert_eq!(preloaded_by(&command), ["1.mkv", "2.mkv"]);
}

fn resumes_after(signal: Signal) -> String {
    let films = Films::new();
    (0..40).for_each(|number| drop(films.put_aged(&format!("{number}.mkv"), 2 * LENGTH, 1)));
    let disk = SlowFs::mount(films.root());
    let command = command(&settings(disk.path(), "").replace(&HEAD.to_string(), "1MiB"));
    disk.delay_each_call(Duration::from_millis(20));
    let first = Process::spawn(&mut command.to_command());
    eventually_blocking("some are saved", || !preloaded_by(&command).is_empty());
    first.signal(signal);
    assert!(!first.wait().success());

    let left = 40 - preloaded_by(&command).len();
    disk.release();
    assert_says(&command.run().success().stdout, &format!("Preloaded {left} files."));
    assert_eq!(preloaded_by(&command).len(), 40);
    first.log()
}

#[test]
fn it_resumes_after_ctrl_c() {
    assert_says(&resumes_after(Signal::INT), "interrupted; run it again to continue");
}

#[test]
fn it_resumes_after_being_killed() {
    resumes_after(Signal::KILL);
}

#[tokio::test]
async fn beside_a_backend_it_says_that_the_backend_preloads() {
    let films = Films::new();
    let backend = start(&settings(films.root(), ""), &[]).await;
    assert_says(&backend.run("preload", [""; 0]).failure().stderr, "A running backend preloads by itself");
}

#[test]
fn an_empty_folder_is_accepted_only_with_allow_empty() {
    let films = Films::new();
    films.put("a.mkv");
    let command = command(&settings(films.root(), ""));
    command.run().success();
    fs::remove_file(films.path("a.mkv")).unwrap();
    assert_says(&command.run().failure().stderr, "suddenly empty");
    assert_eq!(preloaded_by(&command), ["a.mkv"]);
    let command = command.arg("--allow-empty");
    command.run().success();
    assert_eq!(preloaded_by(&command), [""; 0]);
}

#[test]
fn bad_settings_get_an_error_that_names_the_cause() {
    let films = Films::new();
    let good = settings(films.root(), "");
    for (settings, cause) in [
        (String::new(), "Preload is not set"),
        (good.clone() + "Cache: { enabled: false }", "Cache.enabled is false"),
        (good.clone() + "Cache: { dir: $DIR/config.yaml }", "Cache.dir cannot be used"),
        (
            good.replace("path: disk,", "path: $DIR/other,"),
            "lies in neither StorageBasePath nor a disk source",
        ),
        (good.replace("path: disk,", "path: disk/typo,"), "disk/typo: there is no such file"),
    ] {
        assert_says(&command(&settings).run().failure().stderr, cause);
    }
}
