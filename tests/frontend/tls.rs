//! TLS on both sides of the frontend, and hosts that have no CA certificates.

use std::process::Command;

use standin::harness::{Content, Launch, Nginx, SECRET, client, require, run};
use standin::media_server::{Flavour, Item, MediaServer};

use crate::rig::{BINARY, Rig, follow, send};

#[test]
fn an_http2_player_reaches_an_https_server_and_an_http_backend_is_warned_of_at_start() {
    let folder = tempfile::tempdir().unwrap();
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=test \
                   -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1 -keyout key -out cert";
    run(Command::new(require("openssl")).current_dir(&folder).args(request.split_whitespace())).success();
    let [cert, key] = ["cert", "key"].map(|name| folder.path().join(name).display().to_string());
    let server = MediaServer::start(Flavour::Jellyfin12);
    let stream = server.stream_path(&server.add(Item::movie("/media/Film.mkv")), &server.add_user("alice"));
    let nginx = Nginx::start(&format!(
        "server {{ listen 127.0.0.1:$PORT ssl; ssl_certificate {cert}; ssl_certificate_key {key};
                   location / {{ proxy_pass {}; }} }}",
        server.url()
    ));
    let settings = format!(
        "Encipher: {SECRET}\nServer: {{ tls: {{ cert: {cert}, key: {key} }} }}
Emby: {{ url: 'https://{}' }}\nBackend: {{ url: '{}', storageBasePath: /media }}",
        nginx.port().addr(),
        server.url()
    );
    let launch = Launch::new(BINARY, "frontend").settings(settings).env("SSL_CERT_FILE", &cert);
    let frontend = launch.without_health_probe().start();
    frontend.wait_for_log("Backend.url is http but the frontend serves https");

    let fetch = |path: &str| {
        let mut curl = Command::new(require("curl"));
        curl.args([
            "-sSi",
            "--http2",
            "--noproxy",
            "*",
            "--cacert",
            &cert,
            "-H",
            "cookie: a=1",
            "-H",
            "cookie: b=2",
        ]);
        run(curl.arg(format!("https://{}{path}", frontend.addr()))).success().stdout
    };
    assert!(fetch(&stream).starts_with("HTTP/2 302"));
    let page = fetch("/web/");
    assert!(page.starts_with("HTTP/2 200") && page.ends_with("Web app</title>"), "{page}");
    let passed = &server.requests_to("/web/")[0];
    assert_eq!(
        (passed.header("cookie"), passed.header("x-forwarded-proto")),
        (Some("a=1; b=2"), Some("https"))
    );
}

#[tokio::test]
async fn both_roles_play_from_a_local_disk_with_no_ca_certificates() {
    let rig = Rig::start(Flavour::Emby49);
    let emby = format!("Emby: {{ url: '{}', apiKey: {} }}", rig.server.url(), rig.server.api_key());
    let launch = |command: &str, more: &str| {
        Launch::new(BINARY, command)
            .settings(format!("Encipher: {SECRET}\nStorageBasePath: $DIR\n{more}"))
            .env("SSL_CERT_FILE", "$DIR/absent.pem")
            .env("SSL_CERT_DIR", "$DIR/absent")
    };
    let backend = launch("backend", "").port(&rig.backend_port).start();
    let both = launch("run", &format!("{emby}\nBackend: {{ storageBasePath: /media }}")).start();
    let content = Content::seeded(1, 100_000);
    content.write_to(backend.dir().join("Film.mkv"));
    content.write_to(both.dir().join("Film.mkv"));
    for frontend in [&rig.frontend, &both] {
        let redirect =
            send(client().get(frontend.url() + &rig.server.stream_path(&rig.film, &rig.alice))).await;
        content.assert_whole(&follow(&redirect).await.bytes().await.unwrap());
    }
    both.run("check", [""; 0]).success();
}
