//! Clients that stop reading, never finish their request, or take every file descriptor.

use standin::harness::{Launch, eventually};
use standin::upstream::Upstream;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpSocket, TcpStream};

use crate::campaign::Campaign;
use crate::film::Film;
use crate::storm::ResourceUse;
use crate::test_backend::{BINARY, MIB, TestBackend};
use crate::viewers::{Allowed, Viewers, assert_all_play, assert_caches, within_size};

const DESCRIPTORS: usize = 64;

/// Sends `text` and reads nothing.
async fn send_without_reading(backend: &TestBackend, text: &str) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    let mut stream = socket.connect(backend.addr()).await.unwrap();
    stream.write_all(text.as_bytes()).await.unwrap();
    stream
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn stalled_clients_delay_nobody_and_are_disconnected() {
    let mut campaign = Campaign::begin("slow clients");
    let backend = TestBackend::start("Cache: { maxBytes: 24MiB }\nServer: { sendTimeout: 8s }");
    let (idle, upstream) = (ResourceUse::of(&backend).await, Upstream::start());
    // Longer than a socket's buffers, so that no response to a stalled client ends.
    let mut films = Film::remote(&backend, &upstream, &mut campaign.random, &[20, 30]);
    films.push(Film::local(&backend, "local.mkv", 20 * MIB));
    let mut stalled = Vec::new();
    within_size(&backend.cache_dir(), 24 * MIB, async {
        let viewers = Viewers::start(&mut campaign, &films, 2);
        for round in 0..campaign.short_or_long(24, 400) {
            let (path, start) =
                (campaign.pick(&films).link.replace(&backend.url(), ""), campaign.random.u64(..8 * MIB));
            let request = format!("GET {path} HTTP/1.1\r\nHost: a\r\nRange: bytes={start}-\r\n\r\n");
            let half = &request[..campaign.random.usize(..request.len())];
            match round % 4 {
                0 => {
                    drop(send_without_reading(&backend, &request).await);
                    campaign.count("clients that left at once", 1);
                }
                1 => {
                    // Only the long form has the time to see the backend hang up on them.
                    stalled.extend(
                        campaign.short_or_long(None, Some(send_without_reading(&backend, half).await)),
                    );
                    campaign.count("clients with half a request", 1);
                }
                _ => {
                    stalled.push(send_without_reading(&backend, &request).await);
                    campaign.count("clients that read nothing", 1);
                }
            }
            viewers.wait_until_each_is_served(1).await;
        }
        assert_all_play(&mut campaign, &films).await;
        viewers.finish(&mut campaign, Allowed::Nothing).await;
    })
    .await;
    idle.wait_until_back_to(&campaign, &backend, &upstream).await;
    drop(stalled);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn the_backend_recovers_from_running_out_of_descriptors() {
    let mut campaign = Campaign::begin("no descriptors");
    let launch = Launch::new(BINARY, "backend").prefix(["prlimit", &format!("--nofile={DESCRIPTORS}")]);
    let (backend, upstream) = (TestBackend::launch(launch, "Cache: { maxBytes: 12MiB }"), Upstream::start());
    let mut films = Film::remote(&backend, &upstream, &mut campaign.random, &[2, 5, 9]);
    films.push(Film::local(&backend, "local.mkv", 3 * MIB));
    within_size(&backend.cache_dir(), 12 * MIB, async {
        for _ in 0..campaign.short_or_long(2, 25) {
            let (viewers, mut idle_connections) = (Viewers::start(&mut campaign, &films, 6), Vec::new());
            viewers.wait_until_each_is_served(1).await;
            for _ in 0..DESCRIPTORS {
                idle_connections.push(send_without_reading(&backend, "").await);
                campaign.pause(0..30).await;
            }
            eventually("none is left", async || backend.usage().open_fds >= DESCRIPTORS).await;
            campaign.count("shortages", 1);
            while idle_connections.pop().is_some() {
                campaign.pause(0..30).await;
            }
            viewers.wait_until_each_is_served(1).await;
            viewers.finish(&mut campaign, Allowed::Failures).await;
            eventually("there are enough again", async || backend.usage().open_fds < DESCRIPTORS / 2).await;
            assert_all_play(&mut campaign, &films).await;
        }
        assert_caches(&mut campaign, &backend, &films[0]).await;
    })
    .await;
}
