//! Several backends, and services that DNS names.

use std::fs;
use std::process::Command;

use standin::harness::{Port, Process, Signal, eventually, location, require};
use standin::media_server::{Added, Flavour, Item};
use standin::upstream::Upstream;
use tempfile::TempDir;

use crate::rig::{Rig, backend_at, send, served, target};

async fn port_for(rig: &Rig, item: &Added, client: &str) -> u16 {
    let response = send(rig.playing(item).header("x-forwarded-for", client)).await;
    reqwest::Url::parse(&location(&response)).unwrap().port().unwrap()
}

async fn ports_for(rig: &Rig, films: &[Added]) -> Vec<u16> {
    futures_util::future::join_all(films.iter().map(|film| port_for(rig, film, "203.0.113.9"))).await
}

fn add_films(rig: &Rig) -> Vec<Added> {
    (0..30).map(|number| rig.server.add(Item::movie(format!("/media/{number}.mkv")))).collect()
}

#[tokio::test]
async fn a_backend_is_chosen_by_prefix_and_client_network() {
    let ports = [(); 3].map(|()| Port::reserve());
    let [all, anime, lan] = ports.each_ref().map(|port| port.addr());
    let nodes = format!(
        "Backends:
  - {{ url: '{all}', storageBasePath: /media }}
  - {{ url: '{anime}', storageBasePath: /media/anime }}
  - {{ url: '{lan}', storageBasePath: /, clients: [192.168.0.0/16] }}"
    );
    let _backends = ports.each_ref().map(backend_at);
    let rig = Rig::with(Flavour::Emby49, &nodes);
    let [show, home] = ["/media/anime/a.mkv", "/home/a.mkv"].map(|path| rig.server.add(Item::movie(path)));
    for (item, client, node) in
        [(&rig.film, "203.0.113.9", all), (&show, "203.0.113.9", anime), (&show, "192.168.1.5", lan)]
    {
        eventually("the node is chosen", async || port_for(&rig, item, client).await == node.port()).await;
    }
    assert_eq!(target(&rig.play(&show).await), "a.mkv");
    assert_eq!(served(&rig.play(&home).await), "original");
}

#[tokio::test]
async fn a_dead_or_hung_nodes_films_move_away_and_come_back() {
    let ports = [Port::reserve(), Port::reserve()];
    let [a, b] = ports.each_ref().map(|port| port.addr());
    let backends = ports.each_ref().map(backend_at);
    let node = |name, address| format!("{{ name: {name}, url: '{address}', storageBasePath: /media }}");
    let rig = Rig::with(Flavour::Emby49, &format!("Backends: [{}, {}]", node("a", a), node("b", b)));
    let films = add_films(&rig);
    let mut spread = Vec::new();
    eventually("both nodes have films", async || {
        spread = ports_for(&rig, &films).await;
        spread.contains(&a.port()) && spread.contains(&b.port())
    })
    .await;
    let becomes = async |wanted: &[u16]| {
        eventually("the films move", async || ports_for(&rig, &films).await == wanted).await
    };

    backends[0].kill();
    becomes(&[b.port(); 30]).await;
    rig.frontend.wait_for_log("is down");
    backends[0].restart();
    becomes(&spread).await;
    backends[1].signal(Signal::STOP);
    becomes(&[a.port(); 30]).await;
    backends[1].signal(Signal::CONT);
    becomes(&spread).await;
}

#[tokio::test]
async fn a_hung_node_does_not_put_off_the_probes_of_another() {
    let (hung, healthy) = (Upstream::start(), Upstream::start());
    hung.set_latency(std::time::Duration::from_secs(600));
    healthy.intercept(|_| Some(Default::default()));
    let _rig = Rig::with(
        Flavour::Emby49,
        &format!("Backends: [{{ url: '{}' }}, {{ url: '{}' }}]", hung.url(), healthy.url()),
    );
    // In rounds, the hung one would get two tries for each one of the other's.
    eventually("the healthy one is ahead", async || healthy.request_count() > hung.request_count() + 1).await;
}

/// A real dnsmasq on loopback that knows only the `.test` records that it is given.
struct Dns {
    port: Port,
    folder: TempDir,
    process: Option<Process>,
}

impl Dns {
    fn new() -> Self {
        Self { port: Port::reserve(), folder: TempDir::new().unwrap(), process: None }
    }

    /// Each record is a service's name and its port.
    fn publish(&mut self, records: &[(&str, u16)]) {
        self.process.take().inspect(|process| process.kill());
        let mut settings = format!(
            "port={}\nlisten-address=127.0.0.1\nbind-interfaces\nno-resolv\nno-hosts\nlocal=/test/\n\
             host-record=node.test,127.0.0.1\n",
            self.port
        );
        settings.extend(
            records.iter().map(|(name, port)| format!("srv-host=_{name}._tcp.test,node.test,{port}\n")),
        );
        let file = self.folder.path().join("dnsmasq.conf");
        fs::write(&file, settings).unwrap();
        let process = Process::spawn(Command::new(require("dnsmasq")).arg("--no-daemon").arg("-C").arg(file));
        process.wait_for_port(self.port.addr());
        self.process = Some(process);
    }
}

#[tokio::test]
async fn srv_records_name_the_server_and_the_backends_and_a_changed_port_is_followed() {
    let (mut dns, ports) = (Dns::new(), [(); 4].map(|()| Port::reserve()));
    let [nowhere, a, b, c] = ports.each_ref().map(|port| port.addr().port());
    dns.publish(&[("emby", nowhere), ("stream", a), ("stream", b)]);
    let settings = format!(
        "Dns: {{ servers: ['{}'] }}
Emby: {{ url: '127.0.0.1:{nowhere}', srv: _emby._tcp.test }}
Backend: {{ url: '$BACKEND', srv: _stream._tcp.test, storageBasePath: /media }}",
        dns.port.addr()
    );
    let rig = Rig::with(Flavour::Jellyfin12, &settings);
    let (films, server) = (add_films(&rig), rig.server.addr().port());
    assert_eq!(rig.play(&rig.film).await.status(), 502);

    dns.publish(&[("emby", server), ("stream", a), ("stream", b)]);
    eventually("the server is found", async || rig.play(&rig.film).await.status() == 302).await;
    eventually("both backends are used", async || {
        let chosen = ports_for(&rig, &films).await;
        chosen.contains(&a) && chosen.contains(&b)
    })
    .await;
    dns.publish(&[("emby", server), ("stream", c)]);
    eventually("the backend has moved", async || ports_for(&rig, &films).await == [c; 30]).await;

    dns.publish(&[]);
    rig.frontend.wait_for_log("has no SRV records");
    let fresh = rig.server.add(Item::movie("/media/New.mkv"));
    assert!(location(&rig.play(&fresh).await).starts_with(&format!("http://127.0.0.1:{c}/stream/")));
}
