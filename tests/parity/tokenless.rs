//! Jellyfin's players that send no token with a stream: what admits them, and what does not.

use standin::media_server::{Flavour, Item, Policy, User};

use crate::clock::{DAY, HOUR, MINUTE};
use crate::device::{Device, Sender, assert_original, assert_refused};
use crate::items::assert_plays;
use crate::players::{
    ANDROID_TV_EXTERNAL, ANDROID_TV_FILM, FINDROID_DOWNLOAD, FINDROID_FILM, JELLYCON, KODI_LIBRARY_SONG,
    SWIFTFIN_FILM,
};
use crate::samples::{episode, second_part};
use crate::script::{Script, Stream};
use crate::site::{Entrance, Site, Title};

/// A film that Alice has started through the frontend.
struct Viewing {
    site: Site,
    script: Script,
    film: Title,
    device: Device,
    stream: Stream,
}

impl Viewing {
    async fn start(script: Script) -> Self {
        let site = Site::start(Flavour::Jellyfin12);
        site.server.enable_compression();
        let (film, device) = (site.film("Film.mkv"), site.sign_in(Entrance::Frontend, &site.alice).await);
        let stream = script.choose(&device, &film).await.unwrap();
        assert_original(&script.start(&device, &stream).await, &film, Sender::Backend);
        Self { site, script, film, device, stream }
    }

    async fn report_progress(&self) {
        self.stream.report(&self.device, "/Progress").await.unwrap();
    }

    async fn assert_goes_on(&self) {
        assert_original(&self.script.open(&self.device, &self.stream).await, &self.film, Sender::Backend);
    }

    async fn assert_closed(&self) {
        assert_refused(&self.script.open(&self.device, &self.stream).await, 401);
    }

    /// Another device at the same address.
    async fn housemate(&self, user: &User) -> Device {
        let mut device = self.site.device(Entrance::Frontend);
        device.move_to(self.device.address);
        device.signed_in(user).await
    }
}

#[tokio::test]
async fn findroid_starts_the_next_episode_44_minutes_after_its_playback_info() {
    let site = Site::start(Flavour::Jellyfin12);
    let (current, next) = (episode(&site, 1), episode(&site, 2));
    for (entrance, sender) in
        [(Entrance::MediaServer, Sender::MediaServer), (Entrance::Frontend, Sender::Backend)]
    {
        let phone = site.sign_in(entrance, &site.alice).await;
        let playing = FINDROID_FILM.choose(&phone, &current).await.unwrap();
        assert_original(&FINDROID_FILM.start(&phone, &playing).await, &current, sender);
        let queued = FINDROID_FILM.choose(&phone, &next).await.unwrap();
        FINDROID_FILM.wait(&site, &phone).await;
        playing.report(&phone, "/Stopped").await.unwrap();
        assert_original(&FINDROID_FILM.start(&phone, &queued).await, &next, sender);
    }
}

#[tokio::test]
async fn jellycon_plays_from_its_queue_and_findroid_downloads_later() {
    let site = Site::start(Flavour::Jellyfin1010);
    for script in [JELLYCON, FINDROID_DOWNLOAD] {
        assert_plays(&site, script, &site.film("Film.mkv"), Sender::Backend).await;
        assert_plays(&site, script, &site.version(&site.film("Two.mkv"), "Two - 720p.mkv"), Sender::Backend)
            .await;
    }
}

#[tokio::test]
async fn android_tv_starts_an_external_player() {
    for flavour in Flavour::JELLYFIN {
        let site = Site::start(flavour);
        let first = site.film("Two.mkv");
        assert_plays(&site, ANDROID_TV_EXTERNAL, &first, Sender::Backend).await;
        assert_plays(&site, ANDROID_TV_EXTERNAL, &site.version(&first, "Two - 720p.mkv"), Sender::Backend)
            .await;
    }
}

#[tokio::test]
async fn each_way_to_read_one_item_admits_the_device() {
    let site = Site::start(Flavour::Jellyfin1011);
    site.server.enable_compression();
    for entrance in [Entrance::Frontend, Entrance::Nginx] {
        let (film, tv) = (site.film("Film.mkv"), site.sign_in(entrance, &site.alice).await);
        tv.get(&format!("/emby/items/{}?userId={}", film.added.dashed_id(), tv.user_id)).await.unwrap();
        assert_original(&tv.fetch_as(&film.added.stream_path(), false, false).await, &film, Sender::Backend);
    }
}

#[tokio::test]
async fn an_external_player_goes_on_to_a_films_second_part() {
    let site = Site::start(Flavour::Jellyfin12);
    let first = site.film("Long - cd1.mkv");
    let second = second_part(&site, &first);
    for (entrance, sender) in
        [(Entrance::MediaServer, Sender::MediaServer), (Entrance::Frontend, Sender::Backend)]
    {
        let tv = site.sign_in(entrance, &site.alice).await;
        let parts = tv.get(&format!("/Videos/{}/AdditionalParts", first.added.id)).await.unwrap();
        assert_eq!(parts["Items"][0]["Id"], second.added.id);
        assert_original(&ANDROID_TV_EXTERNAL.play(&site, &tv, &second).await, &second, sender);
    }
}

#[tokio::test]
async fn kodi_plays_a_song_from_its_library_days_after_the_sync() {
    let site = Site::start(Flavour::Jellyfin12);
    assert_plays(&site, KODI_LIBRARY_SONG, &site.file("Song.flac", Item::audio), Sender::Backend).await;
}

#[tokio::test]
async fn a_silent_device_keeps_its_songs_only_where_it_was_last_seen() {
    let site = Site::start(Flavour::Jellyfin12);
    let song = site.file("Song.flac", Item::audio);
    let mut device = site.sign_in(Entrance::Frontend, &site.alice).await;
    let mut left_behind = site.device(Entrance::Frontend);
    left_behind.move_to(device.address);
    device.move_to(site.new_address());
    device.announce().await;
    let play = async |device: &Device| device.fetch_as(&song.added.stream_path(), false, false).await;

    site.wait(3 * DAY).await;
    assert_original(&play(&device).await, &song, Sender::Backend);
    assert_refused(&play(&left_behind).await, 401);
    site.wait(30 * DAY).await;
    assert_refused(&play(&device).await, 401);
}

#[tokio::test]
async fn being_signed_in_opens_no_video_and_no_hidden_song() {
    let site = Site::start(Flavour::Jellyfin12);
    let child = site.server.add_user_with("child", Policy::hiding("Adults"));
    let kodi = site.sign_in(Entrance::Frontend, &child).await;
    let hidden = site.file("Song.flac", |path| Item::audio(path).library("Adults"));
    for title in [site.film("Film.mkv"), hidden] {
        assert!(KODI_LIBRARY_SONG.play(&site, &kodi, &title).await.is_err());
    }
}

#[tokio::test]
async fn a_phone_goes_on_once_it_has_reported_from_its_new_address() {
    let mut viewing = Viewing::start(FINDROID_FILM).await;
    viewing.device.move_to(viewing.site.new_address());
    viewing.assert_closed().await;
    viewing.report_progress().await;
    viewing.assert_goes_on().await;
}

#[tokio::test]
async fn a_play_session_admits_from_any_address_but_only_to_its_item() {
    let mut viewing = Viewing::start(SWIFTFIN_FILM).await;
    viewing.device.move_to(viewing.site.new_address());
    let (issued, other) = (viewing.stream.play_session.as_ref().unwrap(), viewing.site.film("Other.mkv"));
    for (title, play_session) in
        [(&other, issued.as_str()), (&viewing.film, "0123456789abcdef0123456789abcdef")]
    {
        let path = format!("{}&playSessionId={play_session}", title.added.stream_path());
        assert_refused(&viewing.device.fetch_as(&path, false, false).await, 401);
    }
    viewing.assert_goes_on().await;
}

#[tokio::test]
async fn a_film_goes_on_after_a_restart_once_the_player_has_reported() {
    for script in [ANDROID_TV_FILM, SWIFTFIN_FILM] {
        let viewing = Viewing::start(script).await;
        viewing.site.frontend.restart();
        viewing.report_progress().await;
        viewing.assert_goes_on().await;
    }
}

#[tokio::test]
async fn a_film_goes_on_when_a_housemate_opens_it_and_signs_out() {
    let viewing = Viewing::start(ANDROID_TV_FILM).await;
    for user in [viewing.site.server.add_user("bob"), viewing.site.alice.clone()] {
        let tablet = viewing.housemate(&user).await;
        ANDROID_TV_FILM.play(&viewing.site, &tablet, &viewing.film).await.unwrap();
        tablet.sign_out().await;
        viewing.site.wait(MINUTE).await;
        viewing.assert_goes_on().await;
    }
}

#[tokio::test]
async fn a_film_goes_on_when_a_housemate_who_may_not_play_opens_it() {
    let viewing = Viewing::start(ANDROID_TV_FILM).await;
    let barred = viewing.site.server.add_user_with("bob", Policy { playback: false, ..Policy::default() });
    ANDROID_TV_FILM.choose(&viewing.housemate(&barred).await, &viewing.film).await.unwrap();
    viewing.assert_goes_on().await;
}

#[tokio::test]
async fn a_stranger_an_untouched_video_a_download_and_a_signed_out_token_are_refused() {
    let viewing = Viewing::start(ANDROID_TV_FILM).await;
    let Viewing { site, device, stream, film, .. } = &viewing;
    assert_refused(&ANDROID_TV_FILM.open(&site.device(Entrance::Frontend), stream).await, 401);

    let listed = site.film("Other.mkv");
    device.get(&format!("/Users/{}/Items?Fields=MediaSources", device.user_id)).await.unwrap();
    for path in [listed.added.stream_path(), format!("/Items/{}/Download", film.added.id)] {
        assert_refused(&device.fetch_as(&path, false, false).await, 401);
    }

    device.sign_out().await;
    site.wait(MINUTE).await;
    viewing.assert_closed().await;
}

#[tokio::test]
async fn a_report_admits_nobody_who_could_not_play_with_its_token() {
    let viewing = Viewing::start(ANDROID_TV_FILM).await;
    let Viewing { site, stream, .. } = &viewing;
    let mut unknown = site.device(Entrance::Frontend);
    unknown.token = "0".repeat(32);
    assert!(stream.report(&unknown, "/Progress").await.is_err());
    assert_refused(&ANDROID_TV_FILM.open(&unknown, stream).await, 401);

    let child =
        site.sign_in(Entrance::Frontend, &site.server.add_user_with("child", Policy::hiding("Films"))).await;
    stream.report(&child, "/Progress").await.unwrap();
    assert!(ANDROID_TV_FILM.open(&child, stream).await.is_err());
}

#[tokio::test]
async fn an_item_closes_within_a_day_of_the_last_signed_in_sign_however_often_it_is_used() {
    for script in [ANDROID_TV_FILM, SWIFTFIN_FILM] {
        let viewing = Viewing::start(script).await;
        for hour in 1..24 {
            viewing.site.wait(HOUR).await;
            // The device is still signed in, but is no longer concerned with this film.
            viewing.device.announce().await;
            let outcome = script.open(&viewing.device, &viewing.stream).await;
            assert!(hour > 2 || outcome.is_ok(), "a pause of {hour} hours ends the film");
        }
        viewing.assert_closed().await;
    }
}

#[tokio::test]
async fn reports_keep_an_item_open_and_open_it_again() {
    let viewing = Viewing::start(ANDROID_TV_FILM).await;
    viewing.site.wait(3 * DAY).await;
    viewing.assert_closed().await;
    for _ in 0..24 {
        viewing.report_progress().await;
        viewing.site.wait(HOUR).await;
        viewing.assert_goes_on().await;
    }
}

#[tokio::test]
async fn a_grant_lifetime_of_zero_refuses_them_all() {
    let site = Site::with(Flavour::Jellyfin12, "Frontend: { grantLifetime: 0 }");
    let (film, song) = (site.film("Film.mkv"), site.file("Song.flac", Item::audio));
    let device = site.sign_in(Entrance::Frontend, &site.alice).await;
    for (script, title) in [
        (ANDROID_TV_FILM, &film),
        (ANDROID_TV_EXTERNAL, &film),
        (SWIFTFIN_FILM, &film),
        (KODI_LIBRARY_SONG, &song),
    ] {
        let stream = script.choose(&device, title).await.unwrap();
        stream.report(&device, "").await.unwrap();
        assert_refused(&script.open(&device, &stream).await, 401);
    }
}
