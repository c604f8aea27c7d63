//! Items and requests that a simple model of the media server gets wrong.

use serde_json::json;
use standin::Content;
use standin::harness::ffmpeg;
use standin::media_server::{Flavour, Item, Policy, User};

use crate::clock::MINUTE;
use crate::device::{Sender, assert_original, assert_refused};
use crate::players::{ANDROID_AUTO, EMBY_APP_FILM, EMBYCON, MPV_SHIM, WEB_DOWNLOAD, WEB_FILM, WEB_MUSIC};
use crate::samples::{padded, playlist, strm, unprobed_strm};
use crate::script::{Preparation, Route, Script};
use crate::site::{Entrance, Site, Title, content_of};

/// The latest of each server.
const LATEST: [Flavour; 2] = [Flavour::Emby49, Flavour::Jellyfin12];

/// The original plays without Reelgate, and through it comes from `sender`.
pub async fn assert_plays(site: &Site, script: Script, title: &Title, sender: Sender) {
    let device = site.sign_in(Entrance::MediaServer, &site.alice).await;
    let direct = script.play(site, &device, title).await.expect("it does not play without Reelgate");
    assert!(direct.is_original_of(title), "without Reelgate it gets {direct:?}");
    let device = site.sign_in(Entrance::Frontend, &site.alice).await;
    assert_original(&script.play(site, &device, title).await, title, sender);
}

async fn assert_converted(site: &Site, script: Script, title: &Title) {
    for entrance in [Entrance::MediaServer, Entrance::Frontend] {
        let device = site.sign_in(entrance, &site.alice).await;
        assert!(script.play(site, &device, title).await.unwrap().is_conversion(), "{entrance:?}");
    }
}

/// The user gets the original for this path from the media server, and through Reelgate from the backend.
async fn assert_redirected(site: &Site, user: &User, path: &str, title: &Title) {
    println!("{path}");
    for (entrance, sender) in
        [(Entrance::MediaServer, Sender::MediaServer), (Entrance::Frontend, Sender::Backend)]
    {
        let mut device = site.device(entrance);
        device.token.clone_from(&user.token);
        assert_original(&device.fetch(path).await, title, sender);
    }
}

#[tokio::test]
async fn an_item_with_no_media_sources_is_redirected_if_mapped_and_else_passed_on() {
    for flavour in LATEST {
        let site = Site::start(flavour);
        for title in [site.file("Book.epub", Item::book), site.file("Photo.jpg", Item::photo)] {
            for route in ["Download", "File"] {
                assert_redirected(&site, &site.alice, &format!("/Items/{}/{route}", title.added.id), &title)
                    .await;
            }
        }
        let unmapped = site.add(Item::book("/elsewhere/Comic.cbz"), "pages".into());
        assert_plays(&site, WEB_DOWNLOAD.with_header(), &unmapped, Sender::MediaServer).await;
    }
}

#[tokio::test]
async fn a_book_in_a_hidden_library_is_refused() {
    for flavour in LATEST {
        let site = Site::start(flavour);
        let book = site.file("Book.epub", |path| Item::book(path).library("Adults"));
        let child = site.server.add_user_with("child", Policy::hiding("Adults"));
        let device = site.sign_in(Entrance::Frontend, &child).await;
        assert_refused(&WEB_DOWNLOAD.play(&site, &device, &book).await, 404);
    }
}

#[tokio::test]
async fn universal_audio_is_redirected_if_a_listed_pair_has_its_container_and_codec() {
    let site = Site::start(Flavour::Jellyfin12);
    for script in [WEB_MUSIC, ANDROID_AUTO] {
        assert_converted(&site, script, &site.file("Alac.m4a", |path| Item::audio(path).codec("alac"))).await;
        for name in ["Aac.m4a", "Tale.m4b", "Song.mp3"] {
            assert_plays(&site, script, &site.file(name, Item::audio), Sender::Backend).await;
        }
    }
}

#[tokio::test]
async fn universal_audio_is_redirected_wherever_emby_would_send_the_original() {
    let site = Site::start(Flavour::Emby49);
    let song = site.file("Song.flac", Item::audio);
    for query in ["", "Container=flac&MaxSampleRate=48000", "Container=FLAC,MP3&MaxSampleRate=22050"] {
        assert_redirected(&site, &site.alice, &format!("/Audio/{}/universal?{query}", song.added.id), &song)
            .await;
    }
}

#[tokio::test]
async fn universal_audio_on_jellyfin_is_redirected_only_within_its_limits() {
    let site = Site::start(Flavour::Jellyfin12);
    let song = site.file("Song.flac", Item::audio);
    let path = |query| format!("/Audio/{}/universal?{query}", song.added.id);
    let device = site.sign_in(Entrance::Frontend, &site.alice).await;
    for query in [
        "",
        "Container=flac&MaxAudioSampleRate=22050",
        "Container=flac&MaxAudioChannels=1",
        "Container=flac&MaxAudioBitDepth=8",
        "Container=flac&MaxStreamingBitrate=64000",
    ] {
        assert!(device.fetch(&path(query)).await.unwrap().is_conversion(), "{query}");
    }
    let within = path("Container=flac&MaxAudioSampleRate=48000&MaxAudioChannels=2&MaxAudioBitDepth=24");
    assert_redirected(&site, &site.alice, &within, &song).await;
}

#[tokio::test]
async fn an_unprobed_strm_is_offered_as_the_original_and_an_unfit_probed_one_is_transcoded() {
    for flavour in Flavour::EMBY {
        let site = Site::start(flavour);
        let hevc = site.remote("/Hevc.mkv", |url| strm(&site, url).codec("hevc").probed());
        assert_converted(&site, EMBY_APP_FILM, &hevc).await;
        let direct = site.sign_in(Entrance::MediaServer, &site.alice).await;
        assert!(EMBY_APP_FILM.play(&site, &direct, &unprobed_strm(&site)).await.unwrap().is_conversion());

        let device = site.sign_in(Entrance::Frontend, &site.alice).await;
        for title in [unprobed_strm(&site), site.file("Target.mkv", |path| strm(&site, path))] {
            assert_original(&EMBY_APP_FILM.play(&site, &device, &title).await, &title, Sender::Backend);
        }
    }
}

#[tokio::test]
async fn a_player_that_switches_the_direct_methods_off_gets_a_transcode_of_an_unprobed_strm() {
    let site = Site::start(Flavour::Emby49);
    for entrance in [Entrance::MediaServer, Entrance::Frontend] {
        let device = site.sign_in(entrance, &site.alice).await;
        assert!(
            EMBY_APP_FILM.start_transcoded(&device, &unprobed_strm(&site)).await.unwrap().is_conversion()
        );
    }
}

#[tokio::test]
async fn embycon_plays_an_unprobed_strm() {
    let site = Site::start(Flavour::Emby49);
    for (entrance, sender) in
        [(Entrance::MediaServer, Sender::Provider), (Entrance::Frontend, Sender::Backend)]
    {
        let (device, title) = (site.sign_in(entrance, &site.alice).await, unprobed_strm(&site));
        assert_original(&EMBYCON.play(&site, &device, &title).await, &title, sender);
    }
}

#[tokio::test]
async fn forced_direct_play_gives_a_url_where_emby_gave_none() {
    let site = Site::with(Flavour::Emby49, "Frontend: { forceDirectPlay: true }");
    let device = site.sign_in(Entrance::Frontend, &site.alice).await;
    for (script, title) in
        [(EMBY_APP_FILM, site.film("Film.mkv")), (EMBYCON, site.file("Song.flac", Item::audio))]
    {
        assert_original(&script.start_transcoded(&device, &title).await, &title, Sender::Backend);
    }
}

#[tokio::test]
async fn a_strm_that_turns_out_to_be_a_playlist_plays() {
    for (flavour, script) in
        [(Flavour::Jellyfin12, MPV_SHIM), (Flavour::Jellyfin12, WEB_FILM), (Flavour::Emby49, EMBYCON)]
    {
        let site = Site::start(flavour);
        for entrance in [Entrance::MediaServer, Entrance::Frontend] {
            let device = site.sign_in(entrance, &site.alice).await;
            for (path, is_probed) in
                [("/youtube/direct/abc", true), ("/dl/e1.mkv", true), ("/dl/e2.mkv", false)]
            {
                let title = playlist(&site, path, is_probed);
                let outcome = script.play(&site, &device, &title).await;
                let plays =
                    outcome.as_ref().is_ok_and(|media| media.is_original_of(&title) || media.is_conversion());
                assert!(plays, "{path} through {entrance:?}: {outcome:?}");
            }
        }
    }
}

#[tokio::test]
async fn an_unprobed_playlist_that_names_its_parts_by_relative_urls_plays() {
    let site = Site::start(Flavour::Emby49);
    let (text, part) = ("#EXTM3U\n#EXTINF:3,\n0.ts\n", content_of("0.ts"));
    site.provider.put("/watch/0.ts", part.clone());
    let url = site.provider.put("/watch/1", text);
    for url in [site.provider.redirect("/youtube/direct/abc", &url), url] {
        let add = || Title {
            added: site.server.add(strm(&site, url.clone()).format("hls").content(Content::from(text))),
            originals: vec![part.clone()],
        };
        for entrance in [Entrance::MediaServer, Entrance::Frontend] {
            let (device, title) = (site.sign_in(entrance, &site.alice).await, add());
            assert_original(&EMBYCON.play(&site, &device, &title).await, &title, Sender::Provider);
            assert!(EMBY_APP_FILM.play(&site, &device, &add()).await.unwrap().is_conversion());
        }
    }
}

/// The link behind a strm can change after the server has probed it.
#[tokio::test]
async fn a_strm_that_was_probed_as_a_file_and_now_leads_to_a_playlist_plays() {
    let site = Site::start(Flavour::Emby49);
    let title = playlist(&site, "/dl/e1.mkv", true);
    let text =
        site.device(Entrance::MediaServer).get_without_token(&site.provider.url_of("/hls/index.m3u8")).await;
    let item = strm(&site, site.provider.url_of("/dl/e1.mkv")).probed().content(text.bytes().await.unwrap());
    site.server.replace(&title.added, item);
    assert_plays(&site, EMBY_APP_FILM, &title, Sender::Provider).await;
}

#[tokio::test]
async fn an_api_key_plays_a_second_version() {
    for flavour in Flavour::ALL {
        let site = Site::start(flavour);
        let second = site.version(&site.film("Two.mkv"), "Two - 720p.mkv");
        let key = User { token: site.server.api_key().to_owned(), ..site.alice.clone() };
        assert_redirected(&site, &key, &second.added.stream_path(), &second).await;
        // On Jellyfin a version's source id is also the id of its own item.
        if flavour == Flavour::Jellyfin12 {
            let own_path = second.added.stream_path().replace(&second.added.id, &second.added.source_id);
            assert_redirected(&site, &key, &own_path, &second).await;
        }
    }
}

#[tokio::test]
async fn with_no_source_id_the_items_own_file_plays_after_another_version_was_resumed() {
    let site = Site::start(Flavour::Jellyfin12);
    let first = site.film("Two.mkv");
    let second = site.version(&first, "Two - 720p.mkv");
    assert_plays(&site, WEB_FILM, &second, Sender::Backend).await;
    site.wait(MINUTE).await;
    let device = site.sign_in(Entrance::MediaServer, &site.alice).await;
    let item = device.get(&format!("/Items/{}", first.added.id)).await.unwrap();
    assert_eq!(item["MediaSources"][0]["Id"], second.added.source_id);
    for path in ["/Videos/ID/stream?Static=true", "/Items/ID/Download", "/Items/ID/File"] {
        assert_redirected(&site, &site.alice, &path.replace("ID", &first.added.id), &first).await;
    }
}

#[tokio::test]
async fn a_user_who_may_download_but_not_play_downloads() {
    for flavour in LATEST {
        let site = Site::start(flavour);
        let film = site.film("Film.mkv");
        let download = format!("/Items/{}/Download", film.added.id);
        let bob = site.server.add_user_with("bob", Policy { playback: false, ..Policy::default() });
        let carol = site.server.add_user_with("carol", Policy { download: false, ..Policy::default() });
        assert_refused(&site.sign_in(Entrance::Frontend, &carol).await.fetch(&download).await, 403);
        assert_redirected(&site, &bob, &download, &film).await;
        assert_refused(
            &site.sign_in(Entrance::Frontend, &bob).await.fetch(&film.added.stream_path()).await,
            403,
        );
    }
}

#[tokio::test]
async fn an_external_subtitle_of_a_strm_comes_from_the_servers_subtitle_route() {
    for flavour in Flavour::ALL {
        let site = Site::start(flavour);
        let title = site.remote("/Cloud.mkv", |url| strm(&site, url).probed().subtitle("/media/Cloud.srt"));
        let device = site.sign_in(Entrance::Frontend, &site.alice).await;
        let source = WEB_FILM.choose(&device, &title).await.unwrap().source;
        let subtitle = &source["MediaStreams"][2];
        let media = device.fetch_as(subtitle["DeliveryUrl"].as_str().unwrap(), false, false).await.unwrap();
        let route = format!("/Videos/{}/{}/Subtitles/2/", title.added.id, title.added.source_id);
        assert!(media.url.path().starts_with(&route), "{}", media.url);
        assert_ne!(subtitle["IsExternalUrl"], json!(true));
    }
}

#[tokio::test]
async fn real_ffmpeg_plays_a_strm_however_long_its_url_and_its_name() {
    let site = Site::start(Flavour::Emby49);
    let file = site.frontend.dir().join("Film.mkv");
    ffmpeg::make_film(&file, 2);
    let bytes = std::fs::read(&file).unwrap();
    let url = site.provider.put("/Film.mkv", bytes.clone());
    let frames = ffmpeg::frames_at(&file, 1.0);
    assert_eq!(ffmpeg::frames_at(padded(&url, 3000), 1.0), frames);
    let unmapped = |name: &str, url_bytes| Item::strm(format!("/lib/{name}.strm"), padded(&url, url_bytes));
    for (item, is_redirected) in [
        (unmapped("Film", 3000), true),
        (unmapped(&"雾".repeat(80), 2500), true),
        (strm(&site, padded(&url, 7000)), true),
        (unmapped("Film", 7000), false),
    ] {
        let title = site.add(item.probed(), bytes.clone().into());
        let through = site.frontend.url() + &site.server.stream_path(&title.added, &site.alice);
        assert_eq!(ffmpeg::frames_at(through, 1.0), frames);
        assert_eq!(site.server.requests_to("/Videos/").is_empty(), is_redirected);
    }
}

#[tokio::test]
async fn an_encoded_path_in_a_strm_plays_and_a_file_with_that_very_name_wins() {
    for flavour in [Flavour::Emby49, Flavour::Jellyfin1010] {
        let site = Site::start(flavour);
        site.write("a b.mkv");
        for (text, name) in [("/media/a%20b.mkv", "a%20b.mkv"), ("/media/%E9%9B%BE/e1.mkv", "雾/e1.mkv")] {
            let title = site.add(strm(&site, text.to_owned()).probed(), site.write(name));
            assert_redirected(&site, &site.alice, &title.added.stream_path(), &title).await;
        }
    }
}

#[tokio::test]
async fn a_path_map_from_a_url_maps_the_strm_urls_under_it() {
    const STREAM: Script =
        Script::new(Preparation::Nothing, |_| Route::Built("/Videos/{id}/stream?Static=true")).with_header();
    for flavour in LATEST {
        let site = Site::with(flavour, "Frontend: { pathMap: [{ from: '$PROVIDER/old', to: moved }] }");
        let beside = site.remote("/older/e1.mkv", |url| strm(&site, url).probed());
        assert_plays(&site, STREAM, &beside, Sender::Backend).await;
        let gone = site.provider.url_of("/old/雾 1/e1.mkv") + "?sign=abc";
        let moved = site.add(strm(&site, gone).probed(), site.write("moved/雾 1/e1.mkv"));
        assert_plays(&site, STREAM, &moved, Sender::Backend).await;
        assert!(site.provider.requests_to("/old/").is_empty());
    }
}
