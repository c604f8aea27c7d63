//! `kill -9` during `library sync`.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use shared::link::{Keyring, Target};
use shared::remote::RemoteUrl;
use standin::Content;
use standin::harness::{Launch, Process, SECRET};
use standin::openlist::{OpenList, TOKEN};

use crate::campaign::Campaign;
use crate::film::Film;
use crate::test_backend::{BINARY, TestBackend, files_below};
use crate::viewers::assert_all_play;

const FILMS: u64 = 300;
/// How many of them each round replaces with others.
const REPLACED_EACH_ROUND: u64 = 100;
const HALF_DONE: &str = "kills that left the tree half done";

fn stem(number: u64) -> String {
    format!("drive/{}/{number}", number / 50)
}

fn content(number: u64) -> Content {
    Content::seeded(number, 9999)
}

/// The numbers of the strm files, each of which must hold a whole link to its own film.
fn exported(folder: &Path) -> BTreeSet<u64> {
    let keys = Keyring::new(SECRET, []);
    let files = files_below(folder).into_iter().map(|(path, _)| path);
    let number_of = |path: std::path::PathBuf| {
        let number = path.file_prefix().unwrap().to_str().unwrap().parse().unwrap();
        let link = RemoteUrl::parse(fs::read_to_string(&path).unwrap().trim()).ok();
        let target = link.and_then(|link| keys.library_link(&link)).map(|link| link.target);
        let wanted = Target::Path(format!("cloud/{}.mkv", stem(number)).parse().unwrap());
        assert_eq!(target, Some(wanted), "in {}", path.display());
        number
    };
    files.filter(|path| path.extension().is_some_and(|ending| ending == "strm")).map(number_of).collect()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn kills_leave_whole_files_and_the_next_sync_ends_the_work() {
    let mut campaign = Campaign::begin("kills while syncing");
    let openlist = OpenList::start();
    let sources =
        format!("Sources: [{{ name: cloud, type: openlist, url: '{}', token: {TOKEN} }}]", openlist.url());
    let backend = TestBackend::start(&sources);
    let library = format!("Library: {{ url: '{}/stream', strmDir: $DIR/strm }}", backend.url());
    let sync = Launch::new(BINARY, "library sync --allow-empty")
        .settings(format!("Encipher: {SECRET}\n{sources}\n{library}"));
    let folder = sync.dir().join("strm");
    let strm = |number| folder.join(format!("cloud/{}.mkv.strm", stem(number)));
    let put = |number| openlist.put(&format!("/{}.mkv", stem(number)), content(number));
    (0..FILMS).for_each(put);
    let began = Instant::now();
    sync.run().success();
    let mut usual = began.elapsed();
    let mut wanted = 0..FILMS;
    let mut rounds = 0;
    // A sync that ends before its kill does not count.
    while campaign.needs_more("kills", campaign.short_or_long(3, 60), rounds)
        || campaign.needs_more(HALF_DONE, campaign.short_or_long(1, 10), rounds)
    {
        rounds += 1;
        let before = wanted.clone();
        wanted = before.start + REPLACED_EACH_ROUND..before.end + REPLACED_EACH_ROUND;
        (before.end..wanted.end).for_each(put);
        (before.start..wanted.start).for_each(|number| openlist.remove(&format!("/{}.mkv", stem(number))));

        let process = Process::spawn(&mut sync.to_command());
        if campaign.random.bool() {
            tokio::time::sleep(usual.mul_f64(campaign.random.f64())).await;
        } else {
            // Writing takes so little of the time that a random moment would rarely fall within it.
            let new_file = strm(campaign.random.u64(before.end..wanted.end));
            while !new_file.exists() && process.is_running() {
                std::thread::sleep(Duration::from_micros(200));
            }
        }
        process.kill();
        let was_killed = u64::from(process.wait().code().is_none());
        campaign.count("kills", was_killed);

        let left = exported(&folder);
        assert!((wanted.start..before.end).all(|number| left.contains(&number)), "a film was lost: {left:?}");
        let is_half_done = [&before, &wanted].iter().all(|&all| !left.iter().copied().eq(all.clone()));
        campaign.count(HALF_DONE, is_half_done.into());

        let began = Instant::now();
        sync.run().success();
        usual = began.elapsed();
        assert_eq!(exported(&folder), wanted.clone().collect());
        assert_eq!(files_below(&folder).len() as u64, FILMS, "something was left over");
        let number = campaign.random.u64(wanted.clone());
        let link = fs::read_to_string(strm(number)).unwrap().trim().to_owned();
        assert_all_play(&mut campaign, &[Film::new(&stem(number), link, content(number))]).await;
    }
}
