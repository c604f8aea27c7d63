//! Clients that stop reading, never finish asking, or take every file descriptor.

use standin::harness::{Launch, eventually};
use standin::upstream::Upstream;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpSocket, TcpStream};

use crate::audience::{Allowed, Audience, assert_all_play, assert_caches, within_size};
use crate::campaign::Campaign;
use crate::film::Film;
use crate::rig::{BINARY, MIB, Rig};
use crate::storm::Load;

const DESCRIPTORS: usize = 64;

/// Sends `text` and reads nothing.
async fn say(rig: &Rig, text: &str) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    let mut stream = socket.connect(rig.addr()).await.unwrap();
    stream.write_all(text.as_bytes()).await.unwrap();
    stream
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn the_slow_and_the_absent_hold_up_nobody_and_are_let_go() {
    let mut campaign = Campaign::begin("slow clients");
    let rig = Rig::start("Cache: { maxBytes: 24MiB }\nServer: { sendTimeout: 8s }");
    let (idle, upstream) = (Load::of(&rig).await, Upstream::start());
    // Longer than a socket's buffers, so that no response to a stalled client ends.
    let mut films = Film::remote(&rig, &upstream, &mut campaign.random, &[20, 30]);
    films.push(Film::local(&rig, "local.mkv", 20 * MIB));
    let mut stalled = Vec::new();
    within_size(&rig.cache_dir(), 24 * MIB, async {
        let audience = Audience::gather(&mut campaign, &films, 2);
        for _ in 0..campaign.size(24, 400) {
            let (path, start) =
                (campaign.pick(&films).link.replace(&rig.url(), ""), campaign.random.u64(..8 * MIB));
            let request = format!("GET {path} HTTP/1.1\r\nHost: a\r\nRange: bytes={start}-\r\n\r\n");
            let half = &request[..campaign.random.usize(..request.len())];
            match campaign.random.u8(..4) {
                0 => {
                    drop(say(&rig, &request).await);
                    campaign.count("clients that left at once", 1);
                }
                1 => {
                    // Only the long form has the time to see the backend hang up on them.
                    stalled.extend(campaign.size(None, Some(say(&rig, half).await)));
                    campaign.count("clients with half a request", 1);
                }
                _ => {
                    stalled.push(say(&rig, &request).await);
                    campaign.count("clients that read nothing", 1);
                }
            }
            audience.is_served(1).await;
        }
        assert_all_play(&mut campaign, &films).await;
        audience.leave(&mut campaign, Allowed::Nothing).await;
    })
    .await;
    idle.is_regained(&campaign, &rig, &upstream).await;
    drop(stalled);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn running_out_of_descriptors_passes() {
    let mut campaign = Campaign::begin("no descriptors");
    let launch = Launch::new(BINARY, "backend").prefix(["prlimit", &format!("--nofile={DESCRIPTORS}")]);
    let (rig, upstream) = (Rig::launch(launch, "Cache: { maxBytes: 12MiB }"), Upstream::start());
    let mut films = Film::remote(&rig, &upstream, &mut campaign.random, &[2, 5, 9]);
    films.push(Film::local(&rig, "local.mkv", 3 * MIB));
    within_size(&rig.cache_dir(), 12 * MIB, async {
        for _ in 0..campaign.size(2, 25) {
            let (audience, mut hogs) = (Audience::gather(&mut campaign, &films, 6), Vec::new());
            audience.is_served(6).await;
            for _ in 0..DESCRIPTORS {
                hogs.push(say(&rig, "").await);
                campaign.pause(0..30).await;
            }
            eventually("none is left", async || rig.usage().open_fds >= DESCRIPTORS).await;
            campaign.count("shortages", 1);
            while hogs.pop().is_some() {
                campaign.pause(0..30).await;
            }
            audience.is_served(6).await;
            audience.leave(&mut campaign, Allowed::Failures).await;
            eventually("there are enough again", async || rig.usage().open_fds < DESCRIPTORS / 2).await;
            assert_all_play(&mut campaign, &films).await;
        }
        assert_caches(&mut campaign, &rig, &films[0]).await;
    })
    .await;
}
