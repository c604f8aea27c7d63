//! A frontend and two backends on three hosts, and a backend that dies in mid-film.

use std::io::Read;
use std::process::{Command, Stdio};

use standin::harness::{Content, Launch, Reelgate, SECRET, eventually_blocking, ffmpeg, require, run};
use standin::media_server::{Flavour, MediaServer};

use crate::BINARY;
use crate::catalogue::{Catalogue, LONG_FILM_BYTES};
use crate::namespace::{Host, TEST_HOST, in_own_network};

const WATCHED_BYTES: u64 = 8 << 20;

struct Network {
    url: String,
    content: Content,
    /// The backend that the film starts on.
    first: usize,
    backends: [Reelgate; 2],
    _frontend: Reelgate,
    hosts: [Host; 3],
    _catalogue: Catalogue,
}

impl Network {
    fn start() -> Self {
        let server = MediaServer::start_at(Flavour::Emby49, (TEST_HOST, 8096).into()).unwrap();
        let (catalogue, content) = (Catalogue::of(server), Content::seeded(7, LONG_FILM_BYTES));
        let hosts = [2, 3, 4].map(Host::new);
        let start_on = |host: &Host, role, settings: String| {
            Launch::new(BINARY, role)
                .settings(settings)
                .prefix(host.prefix())
                .listen(host.address(60000))
                .start()
        };
        let backends = [0, 1].map(|index| start_on(&hosts[index], "backend", catalogue.backend_settings()));
        let mut settings =
            format!("Encipher: {SECRET}\nEmby: {{ url: '{}' }}\nBackends:\n", catalogue.server.url());
        for url in backends.iter().map(Reelgate::url) {
            settings += &format!("  - {{ url: '{url}/stream', storageBasePath: /library }}\n");
        }
        let frontend = start_on(&hosts[2], "frontend", settings);
        let url = frontend.url() + &catalogue.stream_path(&catalogue.add("a.mkv", &content));
        let first = chosen(&url, &backends).unwrap();
        Self { url, content, first, backends, _frontend: frontend, hosts, _catalogue: catalogue }
    }

    /// A player that, after any break, asks the frontend for the rest.
    fn play_with_curl(&self, fail: impl FnOnce()) {
        let player = |from: usize| {
            let mut player = curl(&self.url);
            player.args(["--location", "--fail", "--range", &format!("{from}-")]);
            // Gives up on a host that says nothing.
            player.args(["--connect-timeout", "2", "--speed-limit", "1", "--speed-time", "3"]);
            player
        };
        let mut played = watch(&mut player(0), fail);
        assert!(played.len() < self.content.len() as usize, "the film was over before the failure");
        eventually_blocking("the film has played to its end", || {
            let attempt = player(played.len()).output().unwrap();
            played.extend(attempt.stdout);
            attempt.status.success()
        });
        self.assert_finished_on_the_other_backend(&played);
    }

    fn assert_finished_on_the_other_backend(&self, played: &[u8]) {
        self.content.assert_whole(played);
        self.backends[1 - self.first].wait_for_log("a.mkv");
    }
}

fn curl(url: &str) -> Command {
    let mut curl = Command::new(require("curl"));
    curl.args(["--disable", "--silent", "--noproxy", "*", url]);
    curl
}

/// Which backend the frontend sends the viewer to now.
fn chosen(url: &str, backends: &[Reelgate]) -> Option<usize> {
    let link = run(curl(url).args(["--write-out", "%{redirect_url}"])).stdout;
    backends.iter().position(|backend| link.starts_with(&backend.url()))
}

/// All that a player writes out, with `fail` called while it waits in mid-film for us to read on.
fn watch(player: &mut Command, fail: impl FnOnce()) -> Vec<u8> {
    let mut player = player.stdout(Stdio::piped()).spawn().unwrap();
    let (mut output, mut played) = (player.stdout.take().unwrap(), Vec::new());
    output.by_ref().take(WATCHED_BYTES).read_to_end(&mut played).unwrap();
    fail();
    output.read_to_end(&mut played).unwrap();
    player.wait().unwrap();
    played
}

#[test]
fn a_player_gets_every_byte_though_its_backend_is_killed() {
    in_own_network("failover::a_player_gets_every_byte_though_its_backend_is_killed", || {
        let network = Network::start();
        network.play_with_curl(|| network.backends[network.first].kill());
    });
}

#[test]
fn a_player_gets_every_byte_though_its_backends_host_goes_silent() {
    in_own_network("failover::a_player_gets_every_byte_though_its_backends_host_goes_silent", || {
        let network = Network::start();
        network.play_with_curl(|| network.hosts[network.first].unplug());
    });
}

/// ffmpeg goes back to the frontend only once, so the frontend must have noticed by then.
#[test]
fn ffmpeg_reconnects_by_itself_to_the_other_backend() {
    in_own_network("failover::ffmpeg_reconnects_by_itself_to_the_other_backend", || {
        let network = Network::start();
        let mut player = ffmpeg::command();
        player.args("-reconnect 1 -f data -raw_packet_size 65536 -i".split(' ')).arg(&network.url);
        let played = watch(player.args("-map 0 -c copy -f data -".split(' ')), || {
            network.backends[network.first].kill();
            let has_noticed = || chosen(&network.url, &network.backends) == Some(1 - network.first);
            eventually_blocking("the frontend has noticed", has_noticed);
        });
        network.assert_finished_on_the_other_backend(&played);
    });
}
