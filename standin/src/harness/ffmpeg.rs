//! Real films made by ffmpeg, and checksums of what ffmpeg decodes from them.

use std::ffi::OsStr;
use std::fs;
use std::path::Path;
use std::process::Command;

use super::process::prefixed;
use super::{require, run};

const FRAMES_PER_SECOND: u32 = 10;
const COMPARED_FRAMES: usize = 5;

/// `ffmpeg`, quiet but for errors and with no proxy, to add arguments to.
pub fn command() -> Command {
    let mut command = prefixed(&[], &require("ffmpeg"));
    command.args(["-nostdin", "-v", "error", "-y"]);
    command
}

/// Writes a small H.264 film whose frames all differ, with a key frame each second, and makes its folders.
///
/// The extension picks the container. An `.mp4` has its `moov` at the end, and an `.mkv` its cues.
pub fn make_film(path: impl AsRef<Path>, seconds: u32) {
    make_film_with(path, seconds, &[]);
}

/// A film padded to a steady bitrate, for when its size matters: 8,000 kbit/s gives 1 MB a second.
pub fn make_film_at_bitrate(path: impl AsRef<Path>, seconds: u32, kbit_per_second: u32) {
    let rate = format!("{kbit_per_second}k");
    let steady =
        ["-b:v", &rate, "-minrate", &rate, "-maxrate", &rate, "-bufsize", &rate, "-x264-params", "filler=1"];
    make_film_with(path, seconds, &steady);
}

/// [`make_film`] with further output options, such as `["-movflags", "+faststart"]`.
pub fn make_film_with(path: impl AsRef<Path>, seconds: u32, options: &[&str]) {
    let path = std::path::absolute(path).expect("the film has no path");
    path.parent().map_or(Ok(()), fs::create_dir_all).expect("cannot make the film's folder");
    let source = format!("testsrc2=size=320x180:rate={FRAMES_PER_SECOND}:duration={seconds}");
    let mut command = command();
    command.args([
        "-f",
        "lavfi",
        "-i",
        &source,
        "-c:v",
        "libx264",
        "-preset",
        "ultrafast",
        "-pix_fmt",
        "yuv420p",
    ]);
    run(command.args(["-threads", "1", "-g", &FRAMES_PER_SECOND.to_string()]).args(options).arg(path))
        .success();
}

/// The checksums of five frames that ffmpeg decodes after seeking in a path or URL. Any decoding error panics.
#[track_caller]
pub fn frames_at(input: impl AsRef<OsStr>, seconds: f64) -> Vec<String> {
    frames_at_with(input, seconds, &[])
}

/// [`frames_at`] with input options, such as `["-headers", "X-Emby-Token: …"]`.
#[track_caller]
pub fn frames_at_with(input: impl AsRef<OsStr>, seconds: f64, options: &[&str]) -> Vec<String> {
    let mut command = command();
    command
        .args(["-xerror", "-threads", "1", "-ss", &seconds.to_string()])
        .args(options)
        .arg("-i")
        .arg(input);
    command.args(["-map", "0:v:0", "-frames:v", &COMPARED_FRAMES.to_string(), "-f", "framemd5", "-"]);
    let finished = run(&mut command).success();
    let frames = finished.stdout.lines().filter(|line| !line.starts_with('#'));
    let sums: Vec<String> =
        frames.filter_map(|line| Some(line.rsplit_once(',')?.1.trim().to_owned())).collect();
    assert_eq!(sums.len(), COMPARED_FRAMES, "too few frames at {seconds} s:\n{}", finished.output());
    sums
}

/// The length in seconds that ffprobe finds for a path or URL.
#[track_caller]
pub fn duration(input: impl AsRef<OsStr>) -> f64 {
    let mut command = prefixed(&[], &require("ffprobe"));
    command.args(["-v", "error", "-show_entries", "format=duration", "-of", "csv=p=0"]).arg(input);
    run(&mut command).success().stdout.trim().parse().expect("ffprobe found no duration")
}
