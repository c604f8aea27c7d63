use super::*;

const SECRET: &str = "Encipher: 0012345678901234567\n";

const PILIPILI_FRONTEND: &str = r#"# 前端的配置文件，包含服务器地址和密钥
LogLevel: "INFO"
Encipher: "0123456789abcdef"
StreamSourceType: "backend"
Emby:
  url: "127.0.0.1"
  port: "8096"
  apiKey: "key"
Frontend:
  symlinkBasePath: ""
Backend:
  url: "https://stream.example/stream"
  storageBasePath: "/mnt/anime"
PlayURLMaxAliveTime: 21600
server:
  PORT: 60001
SpecialMedias:
  - key: "MediaMissing"
    name: "Default media for missing cases"
    mediaPath: "specialMedia/mediaMissing"
    itemId: "mediaMissing-item-id"
    mediaSourceID: "mediaMissing-media-source-id"
  - key: "October1"
    mediaPath: ""
"#;

fn with_environment(yaml: &str, variables: &[(&str, &str)]) -> Result<Settings, String> {
    Settings::parse(yaml.as_bytes(), &variables.iter().copied().collect(), Role::Backend)
        .map_err(|e| e.to_string())
}

fn refusal(yaml: &str) -> String {
    with_environment(yaml, &[]).unwrap_err()
}

#[test]
fn pilipilis_frontend_file_loads_however_it_was_saved() {
    let marked = format!("\u{feff}{}", PILIPILI_FRONTEND.replace('\n', "\r\n"));
    let saved: [Vec<u8>; 4] = [
        PILIPILI_FRONTEND.into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.into(),
        encoding_rs::GBK.encode(PILIPILI_FRONTEND).0.into(),
    ];
    for bytes in saved {
        let settings = Settings::parse(&bytes, &Environment::default(), Role::Frontend).unwrap();
        assert_eq!(settings.emby.base_url().unwrap().as_str(), "http://127.0.0.1:8096");
        assert_eq!(settings.server.port, Some(60001));
        assert_eq!(
            settings.map_path(&settings.backend, "/mnt/anime/a/b.mkv").unwrap().to_string(),
            "a/b.mkv"
        );
        assert_eq!(settings.special_medias[1].media_path, None);
    }
}

#[test]
fn pilipilis_backend_file_loads() {
    let yaml =
        format!("LogLevel: info\n{SECRET}StorageBasePath: \"/mnt/anime/\"\nServer:\n  port: \"60002\"\n");
    let settings = with_environment(&yaml, &[]).unwrap();
    assert_eq!(settings.storage_base_path.unwrap().to_str(), Some("/mnt/anime"));
    assert_eq!(settings.encipher.expose(), "0012345678901234567");
}

#[test]
fn a_file_pasted_from_a_web_page_loads() {
    let yaml = format!("```yaml\n{SECRET}Server：\n\u{a0}\u{a0}port:\u{a0}81\nStorageBasePath：/a：b\n```\n");
    let settings = with_environment(&yaml, &[]).unwrap();
    assert_eq!(settings.server.port, Some(81));
    assert_eq!(settings.storage_base_path.unwrap().to_str(), Some("/a：b"));
}

#[test]
fn a_guessed_code_page_is_told_unless_only_comments_depend_on_it() {
    let warnings = |value: &str| {
        let yaml = format!("{SECRET}StorageBasePath: {value} # 这是一个中文注释，说明电影的位置\n");
        let bytes = encoding_rs::GBK.encode(&yaml).0;
        Settings::parse(&bytes, &Environment::default(), Role::Backend).unwrap().warnings.join("")
    };
    assert_eq!(warnings("/films"), "");
    assert!(warnings("/电影").starts_with("line 2 is not UTF-8 and was read as GBK"));
}

#[test]
fn a_port_in_the_url_wins_even_if_it_is_the_default() {
    let settings =
        with_environment(&format!("{SECRET}Emby: {{ url: 'https://tv.test:443/', port: 8096 }}"), &[]);
    assert_eq!(settings.unwrap().emby.base_url().unwrap().as_str(), "https://tv.test");
}

#[test]
fn errors_name_the_line_the_key_and_the_fix() {
    for (yaml, message) in [
        ("Server:\n  prot: 1", "line 3: Server.prot is not a setting; did you mean `port`?"),
        ("Server:\n  port: 99999", "line 3: Server.port must be a whole number from 0 to 65535"),
        ("Cache: { maxBytes: lots }", "line 2: Cache.maxBytes is not a size"),
        ("LogLevel: loud", "line 2: LogLevel must be one of DEBUG"),
        ("StorageBasePath: “/mnt”", "line 2: a value is in curly quotes"),
        ("ENCIPHER: x", "line 2: Encipher is set twice"),
        ("Sources:\n- name: a\n  type: webdav", "line 3: Sources[0].url is needed"),
        ("Sources:\n- type: disk", "line 3: Sources[0] needs `name`"),
        ("Frontend:\n  symlinkBasePath: \"Y:\\Media\"", "line 3: not valid YAML"),
    ] {
        let refusal = refusal(&format!("{SECRET}{yaml}"));
        assert!(refusal.starts_with(message), "{refusal}");
    }
}

#[test]
fn no_error_shows_a_secret() {
    for (yaml, cause) in [
        ("Encipher: hunter2", "line 1: Encipher is shorter than 16 bytes"),
        ("Encipher: vPQC5LWCN2CW2opz", "published sample secret"),
        ("Encipher:hunter2", "`key: value`"),
        ("Emby: {apiKey:hunter2}", "did you mean `apiKey`"),
        ("Emby: {apiKey: a,hunter2}", "a key with no value"),
        ("Emby: {url: 'http://me:hunter2@tv.test'}", "must not hold credentials"),
        ("Encipher: \"hunter2", "not valid YAML"),
        ("Encipher: *hunter2", "not valid YAML"),
        ("Encipher: !!int hunter2", "not valid YAML"),
        ("Admin:\n  token: !hunter2\n\nLogLevel: INFO", "line 2: a value that begins with `!` or `&`"),
        ("Admin:\n  token: &hunter2\n\nLogLevel: INFO", "line 2: a value that begins with `!` or `&`"),
    ] {
        let refusal = refusal(yaml);
        assert!(
            refusal.contains(cause) && !refusal.contains("hunter2") && !refusal.contains("vPQC"),
            "{refusal}"
        );
    }
}

#[test]
fn any_key_can_come_from_the_environment_and_any_secret_from_a_file() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "a secret kept in a file\r\n").unwrap();
    let path = file.path().to_str().unwrap();
    let settings = with_environment(
        &format!(
            "{SECRET}Emby: {{ apiKeyFile: '{path}' }}\nSources: [{{ name: a, type: openlist, url: a.test }}]"
        ),
        &[
            ("REELGATE_ENCIPHER_FILE", path),
            ("REELGATE_BACKEND_STORAGE_BASE_PATH", "/mnt"),
            ("REELGATE_SOURCES_0_TOKEN", "token"),
            ("REELGATE_SOURCES_1", "{ name: b, type: disk, path: /b }"),
            ("REELGATE_LIBRARY_CLIENTS", "192.0.2.0/24, ::1"),
            ("REELGATE_NONSENSE", "1"),
        ],
    )
    .unwrap();
    assert_eq!(settings.encipher.expose(), "a secret kept in a file");
    assert_eq!(settings.emby.api_key, Some(settings.encipher));
    assert_eq!(settings.backend.storage_base_path.unwrap().as_str(), "/mnt");
    assert_eq!((&settings.sources[0].token, &*settings.sources[1].name), (&Some("token".into()), "b"));
    assert!(settings.library.clients.contains([192, 0, 2, 1].into()));
    assert_eq!(settings.warnings, ["environment variable REELGATE_NONSENSE names no setting and is ignored"]);
}

#[test]
fn streamcaches_variables_work() {
    let variables = [
        ("CACHE_MAX_BYTES", "2000000"),
        ("CACHE_LOW_WATERMARK_BYTES", "1500000"),
        ("CACHE_JANITOR_INTERVAL", "5"),
        ("CACHE_REVALIDATE_INTERVAL", "6"),
        ("RANGE_TEE_THRESHOLD", "7"),
        ("PROGRESS_FLUSH_BYTES", "8192"),
        ("FOLLOWER_WAIT_MAX", "9"),
        ("FOLLOWER_POLL_MS", "50"),
        ("ALLOWED_HOSTS", "a.test, *.b.test c.test:81"),
    ];
    let Settings { cache, upstreams, warnings, .. } = with_environment(SECRET, &variables).unwrap();
    let sizes = [cache.max_bytes, cache.low_watermark(), cache.whole_file_threshold, cache.flush_bytes];
    assert_eq!(sizes, [2_000_000, 1_500_000, 7, 8192].map(Size));
    assert_eq!(
        [cache.janitor_interval, cache.revalidate_interval, upstreams.wait_timeout],
        [5, 6, 9].map(Seconds::new)
    );
    let allowed = [("a.test", 80), ("x.b.test", 80), ("xb.test", 80), ("c.test", 81), ("c.test", 80)];
    assert_eq!(
        allowed.map(|(host, port)| upstreams.allowed_hosts.contains(host, port)),
        [true, true, false, true, false]
    );
    assert!(warnings.is_empty());
    let refusal = with_environment(SECRET, &[("CACHE_MAX_BYTES", "big")]).unwrap_err();
    assert!(
        refusal.starts_with("environment variable CACHE_MAX_BYTES: Cache.maxBytes is not a size"),
        "{refusal}"
    );
}

#[test]
fn deep_nesting_and_alias_bombs_are_refused() {
    assert!(refusal(&format!("a: {}{}", "[".repeat(40), "]".repeat(40))).contains("nest deeper than 16"));
    let levels = (1..12).map(|n| format!("a{n}: &a{n} [{}]\n", vec![format!("*a{}", n - 1); 9].join(",")));
    assert!(refusal(&format!("a0: &a0 x\n{}", levels.collect::<String>())).contains("too many values"));
}

fn with_torbox_key(yaml: &str, variables: &[(&str, &str)]) -> Result<Settings, String> {
    let environment = variables.iter().copied().chain([("TORBOX_API_KEY", "key")]).collect();
    let yaml = format!("Encipher: 0123456789abcdef\n{yaml}");
    Settings::parse(yaml.as_bytes(), &environment, Role::Backend).map_err(|error| error.to_string())
}

#[test]
fn the_torbox_key_alone_gives_strm_files_in_the_torbox_folder() {
    let Settings { library, sources, .. } = with_torbox_key("", &[]).unwrap();
    assert_eq!((library.strm_dir, library.top_folders), ("./torbox".parse().ok(), false));
    assert_eq!((sources[0].layout, sources[0].metadata), (Some(Layout::Flat), Some(false)));
}

#[test]
fn torbox_media_centers_variables_combine_as_they_do_there() {
    let instant = [("MOUNT_REFRESH_TIME", "instant"), ("ENABLE_METADATA", "TRUE"), ("RAW_MODE", "True")];
    let (raw, searching) =
        (with_torbox_key("", &instant).unwrap(), with_torbox_key("", &instant[..2]).unwrap());
    assert_eq!((raw.sources[0].metadata, raw.library.refresh_interval), (Some(false), Seconds::new(360)));
    assert_eq!(searching.library.refresh_interval, Seconds::hours(2));
    let fuse = with_torbox_key("", &[("MOUNT_METHOD", "fuse"), ("MOUNT_PATH", "/t")]).unwrap().library;
    assert_eq!((fuse.mount, fuse.allow_other, fuse.strm_dir), ("/t".parse().ok(), true, None));
    assert!(with_torbox_key("", &[("MOUNT_METHOD", "nfs")]).unwrap_err().contains("MOUNT_METHOD"));
}

#[test]
fn a_source_inside_its_own_export_is_refused() {
    for export in ["mount: /srv", "strmDir: /srv", "strmDir: /srv/films"] {
        let yaml = format!("Sources: [{{name: films, type: disk, path: /srv/films}}]\nLibrary: {{{export}}}");
        assert!(with_torbox_key(&yaml, &[]).unwrap_err().contains("Sources[0].path"), "{export}");
    }
}

#[test]
fn a_plain_scalar_keeps_its_text() {
    let long = "1234567890".repeat(5);
    for text in [
        "0012", "1e3", "1e999", "0x10", "0o7", "1_000", "+1", "-0", "1.50", ".inf", ".NaN", "true", "No",
        &long,
    ] {
        let yaml = format!(
            "# 电影\n{SECRET}Emby: {{ srv: &same {text} , apiKey: *same }}\nUpstreams:\n  userAgent: {text} # 注释"
        );
        let Settings { emby, upstreams, .. } = with_environment(&yaml, &[]).unwrap();
        assert_eq!(
            [&emby.srv.unwrap(), emby.api_key.unwrap().expose(), &upstreams.user_agent.unwrap()],
            [text; 3]
        );
    }
}

#[test]
fn text_that_was_saved_in_a_wrong_encoding_still_loads() {
    let garbled: String = "电影".bytes().map(char::from).collect();
    let yaml = format!("# {garbled}\u{1b}\n{SECRET}Emby: {{ srv: {garbled} }}");
    assert_eq!(with_environment(&yaml, &[]).unwrap().emby.srv, Some(garbled));
}

#[test]
fn a_merged_key_gives_way_in_any_letter_case_and_a_repeated_one_is_refused() {
    let yaml =
        format!("{SECRET}Preload:\n- &first {{ path: /a, maxFiles: 7 }}\n- {{ <<: *first, PATH: /b }}");
    let second = &with_environment(&yaml, &[]).unwrap().preload[1];
    assert_eq!((&*second.path, second.max_files), ("/b", 7));
    assert!(refusal(&format!("{SECRET}{SECRET}")).starts_with("line 2: Encipher is set twice"));
    assert!(refusal(&format!("{SECRET}---\n{SECRET}")).starts_with("line 3: a second YAML document"));
}

#[test]
fn this_hosts_url_is_one_that_reaches_the_listener() {
    for (host, url) in
        [("0.0.0.0", "127.0.0.1"), ("::", "127.0.0.1"), ("::1", "[::1]"), ("192.0.2.1", "192.0.2.1")]
    {
        let settings = with_environment(SECRET, &[("REELGATE_SERVER_HOST", host)]).unwrap();
        assert_eq!(settings.local_url(), format!("http://{url}:60002/stream"));
    }
}
