//! Another program at work in the cache's folder, and a disk that fills.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;

use standin::harness::{Launch, eventually, require, run};
use standin::upstream::Upstream;

use crate::audience::{Allowed, Audience, assert_all_play, assert_caches, within_size};
use crate::campaign::Campaign;
use crate::film::Film;
use crate::rig::{BINARY, MIB, Rig, files_below};

const SIZES: [u64; 4] = [2, 3, 4, 6];

fn records(rig: &Rig) -> Vec<(PathBuf, u64)> {
    files_below(&rig.cache_dir()).into_iter().filter(|(path, _)| path.ends_with("record")).collect()
}

fn cut(path: &Path, length: u64) -> io::Result<()> {
    let file = File::options().write(true).open(path)?;
    file.set_len(length.min(file.metadata()?.len()))
}

fn flip_a_bit(path: &Path, at: u64, bit: u8) -> io::Result<()> {
    let mut bytes = fs::read(path)?;
    bytes.get_mut(at as usize).into_iter().for_each(|byte| *byte ^= 1 << bit);
    fs::write(path, bytes)
}

/// Does one kind of harm to one file, unless the backend removes that first.
fn harm(campaign: &mut Campaign, rig: &Rig) {
    let (kind, records) = (campaign.random.u8(..16), records(rig));
    let files = if kind < 10 { rig.pieces() } else { records.clone() };
    if files.is_empty() {
        return;
    }
    let (path, length) = campaign.pick(&files);
    let at = campaign.random.u64(..(*length).max(1));
    let (what, done) = match kind {
        0..6 => ("pieces cut", cut(path, at)),
        6..9 => ("pieces deleted", fs::remove_file(path)),
        9 => ("folders deleted", fs::remove_dir_all(path.parent().unwrap())),
        10 => ("records deleted", fs::remove_file(path)),
        11 => ("records cut", cut(path, at)),
        12 | 13 => ("records with a flipped bit", flip_a_bit(path, at, campaign.random.u8(..8))),
        14 => (
            "records mixed up",
            fs::read(&campaign.pick(&records).0).and_then(|other| fs::write(path, other)),
        ),
        _ => ("caches deleted", fs::remove_dir_all(rig.cache_dir())),
    };
    campaign.count(what, done.is_ok().into());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn while_stopped() {
    let mut campaign = Campaign::begin("damage while stopped");
    let (rig, upstream) = (Rig::start(""), Upstream::start());
    let films = Film::remote(&rig, &upstream, &mut campaign.random, &SIZES);
    assert_all_play(&mut campaign, &films).await;
    for _ in 0..campaign.size(5, 100) {
        rig.wait_until_cached(films.iter().map(|film| film.latest().len()).sum()).await;
        assert!(rig.terminate().success());
        for _ in 0..campaign.random.u8(1..5) {
            harm(&mut campaign, &rig);
        }
        rig.restart();
        let audience = Audience::gather(&mut campaign, &films, 3);
        assert_all_play(&mut campaign, &films).await;
        audience.leave(&mut campaign, Allowed::Nothing).await;
    }
}

async fn while_running(name: &'static str, settings: &str, allowed: Allowed) {
    let mut campaign = Campaign::begin(name);
    let (rig, upstream) =
        (Rig::start(&format!("Cache: {{ maxBytes: 12MiB }}\n{settings}")), Upstream::start());
    let films = Film::remote(&rig, &upstream, &mut campaign.random, &SIZES);
    within_size(&rig.cache_dir(), 12 * MIB, async {
        for _ in 0..campaign.size(2, 40) {
            let audience = Audience::gather(&mut campaign, &films, 4);
            for _ in 0..25 {
                audience.is_served(1).await;
                campaign.pause(0..80).await;
                harm(&mut campaign, &rig);
            }
            audience.leave(&mut campaign, allowed).await;
            assert_all_play(&mut campaign, &films).await;
        }
        assert_caches(&mut campaign, &rig, &films[0]).await;
    })
    .await;
    rig.restart();
    assert_all_play(&mut campaign, &films).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn while_running_with_copies() {
    while_running("damage while running, copies", "Server: { sendfile: false }", Allowed::Nothing).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn while_running_with_sendfile() {
    while_running("damage while running, sendfile", "", Allowed::ZeroedPages).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_full_disk_fails_no_request_and_is_used_again() {
    let mut campaign = Campaign::begin("full disk");
    let launch = Launch::new(BINARY, "backend");
    let folder = launch.dir().join("reelgate");
    fs::create_dir(&folder).unwrap();
    // In a mount namespace of its own, which takes the small disk away with the process.
    let script = format!("mount -t tmpfs -o size=10m,nr_inodes=200 none {} && exec \"$@\"", folder.display());
    run(Command::new(require("unshare")).args(["-rm", "true"])).success();
    let rig = Rig::launch(launch.prefix(["unshare", "-rm", "sh", "-c", &script, "sh"]), "");
    let ballast = PathBuf::from(format!("/proc/{}/root{}/ballast", rig.pid(), folder.display()));
    let upstream = Upstream::start();
    for round in 0..campaign.size(2, 16) {
        let films = Film::remote(&rig, &upstream, &mut campaign.random, &SIZES);
        let audience = Audience::gather(&mut campaign, &films, 4);
        // Another program takes whatever is free: blocks in one round, and inodes in the next.
        let (filling, mut names) = (vec![1; if round % 2 == 0 { MIB as usize } else { 0 }], 0..);
        for _ in 0..20 {
            fs::create_dir(&ballast).unwrap_or_default();
            while fs::write(ballast.join(names.next().unwrap().to_string()), &filling).is_ok() {}
            audience.is_served(2).await;
            campaign.pause(0..100).await;
        }
        campaign.count("fillings", 1);
        audience.leave(&mut campaign, Allowed::Nothing).await;
        assert_all_play(&mut campaign, &films).await;
        fs::remove_dir_all(&ballast).unwrap_or_default();
        assert_caches(&mut campaign, &rig, &films[0]).await;
    }
    eventually("the cause is told", async || rig.log().contains("its disk is full")).await;
}
