//! Several sites on one port, their logs, and their upstreams from Consul.

use std::fs;

use standin::harness::{Port, eventually_blocking, run};
use standin::media_server::{Flavour, MediaServer};

use crate::shipped::{self, Install, Sites, Upstream};

/// A media server behind media.example.com, and another in the backend's place behind stream.example.com.
fn two_services() -> (Sites, [MediaServer; 2]) {
    let servers = [Flavour::Jellyfin12, Flavour::Emby49].map(MediaServer::start);
    let sites = Install::new(&["frontend", "backend", "default"])
        .upstream(Upstream::MediaServer, &[servers[0].addr()])
        .upstream(Upstream::Backend, &[servers[1].addr()])
        .start();
    (sites, servers)
}

fn curl(sites: &Sites, args: &[&str]) -> String {
    run(sites.curl().args(args)).success().stdout
}

#[test]
fn each_server_name_gets_its_service_over_both_http_versions() {
    let (sites, _servers) = two_services();
    for (name, answer) in
        [("media.example.com", "\"Jellyfin Server\""), ("stream.example.com", "Emby Server")]
    {
        for version in ["1.1", "2"] {
            let (flag, url) = (format!("--http{version}"), sites.url_of(name) + "/System/Ping");
            assert_eq!(curl(&sites, &[&flag, "-w", " %{http_version}", &url]), format!("{answer} {version}"));
        }
    }
}

#[test]
fn an_unknown_name_gets_neither_a_certificate_nor_a_service() {
    let (sites, servers) = two_services();
    for name in ["127.0.0.1", "other.example.com"] {
        let refused = run(sites.curl().arg("--insecure").arg(sites.url_of(name))).failure();
        assert!(refused.stderr.contains("unrecognized name"), "{}", refused.stderr);
        let page = curl(&sites, &["--include", &sites.url_of(name).replace("https", "http")]);
        assert!(page.starts_with("HTTP/1.1 404") && !page.contains("nginx/"), "{page}");
    }
    assert_eq!(servers.map(|server| server.request_count()), [0, 0]);
}

#[test]
fn plain_http_on_the_tls_port_is_redirected_with_its_port_and_query() {
    let (sites, _servers) = two_services();
    let secure = sites.url_of("media.example.com") + "/Videos/a%20b/stream?Static=true";
    let plain = secure.replace("https", "http");
    let told = curl(&sites, &["-o", "/dev/null", "-w", "%{http_code} %{redirect_url}", &plain]);
    assert_eq!(told, format!("307 {secure}"));
}

#[test]
fn no_log_holds_a_link_or_a_token_even_when_the_upstream_is_down() {
    let (server, down) = (MediaServer::start(Flavour::Emby49), Port::reserve());
    let sites = Install::new(&["frontend", "backend", "default"])
        .upstream(Upstream::MediaServer, &[server.addr()])
        .upstream(Upstream::Frontend, &[down.addr()])
        .upstream(Upstream::Backend, &[down.addr()])
        .start();
    let [media, stream] = ["media.example.com", "stream.example.com"].map(|name| sites.url_of(name));
    let link = "/stream/v1/play.1.1.HIDDEN/pHIDDEN/HIDDEN/a.mkv";
    let requests = [
        (format!("{media}/System/Ping?api_key=HIDDEN"), "/System/Ping HTTP/2.0\" 200"),
        (format!("{media}/Videos/12/stream?api_key=HIDDEN"), "/Videos/12/stream HTTP/2.0\" 502"),
        (format!("{media}/Videos/13/stream%3Fapi_key=HIDDEN"), "/Videos/13/stream HTTP/2.0\" 502"),
        (format!("{stream}{link}"), "/stream/v1/- HTTP/2.0\" 502"),
        (format!("{stream}/u/HIDDEN"), "/u/- HTTP/2.0\" 502"),
        (format!("{stream}/stream?path=a.mkv&signature=HIDDEN"), "/stream HTTP/2.0\" 502"),
        (stream.replace("https", "http") + link, "/stream/v1/- HTTP/1.1\" 307"),
        (format!("http://{}{link}", sites.port().addr()), "HTTP/1.1\" 404"),
    ];
    for (url, logged) in requests {
        curl(&sites, &["--referer", "https://media.example.com/web/?api_key=HIDDEN", &url]);
        eventually_blocking(&format!("{logged} is logged"), || sites.access_log().contains(logged));
    }
    assert!(!sites.logs().contains("HIDDEN"), "{}", sites.logs());
}

/// Expands the few template actions that the file uses, as consul-template would.
fn render(template: &str, instances: impl Fn(&str) -> Vec<std::net::SocketAddr>) -> String {
    let mut parts = template.split("\n{{- range service \"");
    let mut rendered = parts.next().unwrap().to_owned();
    for part in parts {
        let (service, rest) = part.split_once("\" }}").unwrap();
        let (each, rest) = rest.split_once("\n{{- else }}").unwrap();
        let (otherwise, rest) = rest.split_once("\n{{- end }}").unwrap();
        let instances = instances(service);
        for instance in &instances {
            let line = each.replace("{{ .Address }}", &instance.ip().to_string());
            rendered += &line.replace("{{ .Port }}", &instance.port().to_string());
        }
        rendered.extend([if instances.is_empty() { otherwise } else { "" }, rest]);
    }
    rendered
}

#[test]
fn the_consul_template_serves_with_several_instances_and_with_none() {
    let frontends = [(); 2].map(|()| MediaServer::start(Flavour::Emby49));
    let upstreams = render(&shipped::text("nginx/upstreams.conf.ctmpl"), |service| match service {
        "reelgate-frontend" => frontends.iter().map(|frontend| frontend.addr()).collect(),
        _ => Vec::new(),
    });
    let install = Install::new(&["frontend", "backend", "status"]);
    fs::write(install.file("upstreams.conf"), upstreams).unwrap();
    let sites = install.start();
    let status = |path| curl(&sites, &["-o", "/dev/null", "-w", "%{http_code}", &(sites.url() + path)]);
    assert_eq!(["/Items", "/Items", "/System/Ping"].map(status), ["401", "401", "502"]);
    assert_eq!(frontends.map(|frontend| frontend.request_count()), [1, 1]);
}
