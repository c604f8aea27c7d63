//! Every player with every kind of item on every server: straight at it, through the frontend, and through nginx.

use std::collections::{BTreeMap, BTreeSet};
use std::{env, fs, thread};

use reqwest::Url;
use standin::media_server::Flavour;

use crate::device::{Device, Failure, Outcome, Sender};
use crate::players::{PLAYERS, Player};
use crate::samples::{Medium, SAMPLES, Sample, Storage};
use crate::script::{Script, Stream};
use crate::shipped;
use crate::site::{Entrance, Site, Title};

const DOC: &str = "docs/playback.md";
const TABLE_HEAD: &str =
    "| Player | Server | A film is | A song is | A download is |\n|---|---|---|---|---|\n";
const REWRITE_VARIABLE: &str = "REWRITE_DOCS";
/// What a stranger cannot know.
const SECRET_PARAMS: [&str; 3] = ["apikey", "api_key", "playsessionid"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Activity {
    Film,
    Music,
    Download,
}

/// One player's one activity on one server.
struct Run<'a> {
    site: &'a Site,
    player: &'static Player,
    activity: Activity,
    script: Script,
}

/// How one sample played through one entrance.
struct Play {
    title: Title,
    outcome: Outcome,
    fell_back: bool,
    token_carrier: &'static str,
    admits_stranger: bool,
}

/// A cell that is wrong.
struct Difference {
    problem: String,
    sample: &'static str,
    player: String,
    flavour: Flavour,
    entrance: Entrance,
}

#[derive(Default)]
struct Findings {
    cells: usize,
    differences: Vec<Difference>,
    /// The cells of the manual's table, by player and activity.
    table: BTreeMap<(&'static str, Activity), String>,
}

impl Run<'_> {
    fn takes(&self, sample: &Sample) -> bool {
        match (self.activity, sample.medium) {
            (Activity::Film, medium) => medium == Medium::Video,
            (Activity::Music, medium) => medium == Medium::Audio,
            // A playlist is no file to keep.
            (Activity::Download, _) if sample.storage == Storage::StrmPlaylist => false,
            (Activity::Download, Medium::Video) => self.player.film.is_some(),
            (Activity::Download, Medium::Audio) => self.player.music.is_some(),
            (Activity::Download, Medium::Document) => {
                self.player.film.is_some() && self.player.music.is_some()
            }
        }
    }

    /// Each run has a new device at a new address, so that it gains nothing from an earlier one.
    async fn play_all(&self, entrance: Entrance, samples: &[&Sample], stranger: &Device) -> Vec<Play> {
        let device = self.site.sign_in(entrance, &self.site.alice).await;
        let mut chosen = Vec::new();
        for sample in samples {
            let title = (sample.add)(self.site);
            chosen.push((self.script.choose(&device, &title).await, title));
        }
        self.script.wait(self.site, &device).await;
        let mut plays = Vec::new();
        for (stream, title) in chosen {
            let mut outcome = match &stream {
                Ok(stream) => self.script.start(&device, stream).await,
                Err(failure) => Err(failure.clone()),
            };
            let fell_back = outcome.is_err() && self.script.falls_back;
            if fell_back {
                outcome = self.script.start_transcoded(&device, &title).await;
            }
            let token_carrier = match &stream {
                _ if self.script.token_in_header => "token in a header",
                Ok(stream) if stream.url.contains(&device.token) => "token in the query",
                _ => "no token",
            };
            let admits_stranger = match &stream {
                Ok(stream) if entrance != Entrance::MediaServer => admits(stranger, stream).await,
                _ => false,
            };
            self.site.server.remove(&title.added);
            plays.push(Play { title, outcome, fell_back, token_carrier, admits_stranger });
        }
        plays
    }

    async fn compare(&self, strangers: &[Device], findings: &mut Findings) {
        let samples: Vec<&Sample> = SAMPLES.iter().filter(|sample| self.takes(sample)).collect();
        let direct = self.play_all(Entrance::MediaServer, &samples, &strangers[0]).await;
        let mut note = |entrance, sample: &Sample, problem: Option<String>| {
            let (player, flavour) =
                (format!("{} ({:?})", self.player.name, self.activity), self.site.server.flavour());
            findings.cells += 1;
            let difference =
                problem.map(|problem| Difference { problem, sample: sample.name, player, flavour, entrance });
            findings.differences.extend(difference);
        };
        for (sample, play) in samples.iter().zip(&direct) {
            let is_right = gives_media(play) || self.cannot_play_without_reelgate(sample, &play.outcome);
            note(
                Entrance::MediaServer,
                sample,
                (!is_right).then(|| format!("the model gets {:?}", play.outcome)),
            );
        }
        for (entrance, stranger) in [Entrance::Frontend, Entrance::Nginx].into_iter().zip(strangers) {
            let through = self.play_all(entrance, &samples, stranger).await;
            for ((sample, direct), through) in samples.iter().zip(&direct).zip(&through) {
                note(entrance, sample, self.problem(sample, direct, through));
            }
        }
        // The test fails unless each original comes from the backend, and each conversion from the media server.
        let Ok(plainest) = &direct[0].outcome else { return };
        let is_original = !plainest.is_conversion();
        let cell =
            format!("{}; {}", if is_original { "redirected" } else { "passed on" }, direct[0].token_carrier);
        findings.table.insert((self.player.name, self.activity), cell);
    }

    /// The known faults of players and servers. Any other failure without Reelgate is a fault of the model.
    fn cannot_play_without_reelgate(&self, sample: &Sample, outcome: &Outcome) -> bool {
        let (flavour, is_download) = (self.site.server.flavour(), self.activity == Activity::Download);
        let rejects_paths = matches!(flavour, Flavour::Jellyfin1011 | Flavour::Jellyfin12);
        let is_strm = !matches!(sample.storage, Storage::File | Storage::MediaServer);
        match outcome {
            _ if sample.storage == Storage::StrmPath && rejects_paths => true,
            // Jellyfin's `Download` and `File` give a strm's text.
            Ok(media) => {
                is_strm && flavour.is_jellyfin() && media.url.path().to_lowercase().starts_with("/items/")
            }
            Err(Failure::LocalFile) => sample.storage == Storage::StrmPath || sample.name == "ISO",
            Err(Failure::Status(400)) => is_download && sample.storage == Storage::MediaServer,
            // Feishin's `api_key` is no token there.
            Err(Failure::Status(401)) => {
                is_download && self.player.name == "Feishin" && flavour == Flavour::Jellyfin12
            }
            // JellyCon takes a source id for an item id.
            Err(Failure::Status(404)) => {
                self.player.name == "JellyCon" && sample.storage == Storage::MediaServer
            }
            Err(_) => false,
        }
    }

    fn problem(&self, sample: &Sample, direct: &Play, through: &Play) -> Option<String> {
        if through.admits_stranger {
            return Some("a stranger is admitted".to_owned());
        }
        let is_file = !matches!(sample.storage, Storage::StrmPlaylist | Storage::MediaServer);
        let got = match &through.outcome {
            Ok(got) => got,
            Err(failure) => return gives_media(direct).then(|| format!("fails with {failure:?}")),
        };
        let is_original = got.is_original_of(&through.title);
        if is_original && is_file && got.sender != Sender::Backend {
            return Some(format!("the original comes from the {:?}", got.sender));
        }
        let wanted = direct.outcome.as_ref().ok();
        let is_same = wanted.is_some_and(|wanted| wanted.bytes == got.bytes);
        // Emby transcodes an unprobed strm only because it does not know the format yet.
        let is_needless = sample.is_unprobed() && self.site.server.flavour().is_emby();
        if is_needless && is_file && got.is_conversion() {
            return Some("an unprobed strm is sent to the transcoder".to_owned());
        }
        let may_improve = is_needless || direct.fell_back || !gives_media(direct);
        let is_better = may_improve && is_original || !gives_media(direct) && got.is_conversion();
        (!is_same && !is_better).then(|| format!("gets {got:?}, and other bytes without Reelgate"))
    }
}

fn gives_media(play: &Play) -> bool {
    play.outcome.as_ref().is_ok_and(|media| media.is_conversion() || media.is_original_of(&play.title))
}

/// Whether somebody at another address gets anything for the same URL without its secrets.
async fn admits(stranger: &Device, stream: &Stream) -> bool {
    if !stream.url.starts_with('/') {
        return false;
    }
    let mut url = Url::parse(&format!("{}{}", stranger.origin, stream.url)).unwrap();
    let mut params: Vec<_> = url.query_pairs().into_owned().collect();
    params.retain(|(name, _)| !SECRET_PARAMS.contains(&name.to_lowercase().as_str()));
    url.query_pairs_mut().clear().extend_pairs(params);
    !stranger.get_without_token(url.as_str()).await.status().is_client_error()
}

#[tokio::main(flavor = "current_thread")]
async fn examine(flavour: Flavour) -> Findings {
    let (site, mut findings) = (Site::start(flavour), Findings::default());
    let strangers = [Entrance::Frontend, Entrance::Nginx].map(|entrance| site.device(entrance));
    for player in PLAYERS.iter().filter(|player| player.flavours.contains(&flavour)) {
        let scripts = [
            (Activity::Film, player.film),
            (Activity::Music, player.music),
            (Activity::Download, player.download),
        ];
        for (activity, script) in scripts {
            let Some(script) = script else { continue };
            Run { site: &site, player, activity, script }.compare(&strangers, &mut findings).await;
        }
    }
    findings
}

fn joined<T: ToString>(values: impl Iterator<Item = T>) -> String {
    Vec::from_iter(values.map(|value| value.to_string()).collect::<BTreeSet<_>>()).join(", ")
}

/// By problem, with one line for all the samples that have it for the same players, servers and entrances.
fn report(differences: &[&Difference]) -> String {
    let mut cells: BTreeMap<_, Vec<&Difference>> = BTreeMap::new();
    for difference in differences {
        cells.entry((&difference.problem, difference.sample)).or_default().push(difference);
    }
    let mut groups: BTreeMap<_, Vec<&str>> = BTreeMap::new();
    for ((problem, sample), cells) in cells {
        let players = joined(cells.iter().map(|cell| &cell.player));
        let servers = joined(cells.iter().map(|cell| format!("{:?}", cell.flavour)));
        let entrances = joined(cells.iter().map(|cell| format!("{:?}", cell.entrance)));
        groups
            .entry((problem, format!("{players}\n    on {servers}, through {entrances}")))
            .or_default()
            .push(sample);
    }
    let line = |((problem, who), samples): ((&String, String), Vec<&str>)| {
        format!("{problem}: {}\n    for {who}\n", samples.join("; "))
    };
    groups.into_iter().map(line).collect()
}

fn table(findings: &[Findings]) -> String {
    let row = |player: &Player| {
        let cells = [Activity::Film, Activity::Music, Activity::Download].map(|activity| {
            let cell = joined(findings.iter().filter_map(|found| found.table.get(&(player.name, activity))));
            if cell.is_empty() { "–".to_owned() } else { cell }
        });
        let server = if player.flavours[0].is_emby() { "Emby" } else { "Jellyfin" };
        format!("| {} | {server} | {} |\n", player.name, cells.join(" | "))
    };
    TABLE_HEAD.to_owned() + &PLAYERS.iter().map(row).collect::<String>()
}

fn check_manual(table: &str) {
    let manual = shipped::text(DOC);
    let start = manual.find(TABLE_HEAD).expect("the manual has no table of players");
    let rows = manual[start..].split_inclusive('\n').take_while(|line| line.starts_with('|'));
    let written: String = rows.collect();
    if env::var_os(REWRITE_VARIABLE).is_some() {
        fs::write(shipped::path(DOC), manual.replace(&written, table)).unwrap();
    } else {
        assert!(written == table, "{DOC} should have this table; {REWRITE_VARIABLE}=1 writes it:\n{table}");
    }
}

#[test]
fn every_player_gets_the_same_bytes_with_and_without_reelgate() {
    let threads = Flavour::ALL.map(|flavour| thread::spawn(move || examine(flavour)));
    let findings = threads.map(|thread| thread.join().unwrap());
    check_manual(&table(&findings));
    let differences: Vec<_> = findings.iter().flat_map(|found| &found.differences).collect();
    let cells: usize = findings.iter().map(|found| found.cells).sum();
    assert!(
        differences.is_empty(),
        "{} of {cells} cells are wrong:\n{}",
        differences.len(),
        report(&differences)
    );
}
