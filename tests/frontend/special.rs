//! Clips in the place of films.

use standin::Content;
use standin::harness::Port;
use standin::media_server::{DEFAULT_LIBRARY, Flavour, Item, Policy};

use crate::rig::{Rig, follow, link, refusal, send, served, target};

const OPEN: &str = "SpecialMedias: [{ key: Maintenance, mediaPath: special/soon.mp4, from: '00:00' }]";
const CLOSED: &str = "SpecialMedias: [{ key: Maintenance, mediaPath: special/soon.mp4, days: [2001-01-01] }]";
const ON_FAILURE: &str = "SpecialMedias:
  - { key: MediaMissing, mediaPath: missing.mp4 }
  - { key: UpstreamFailed, mediaPath: failed.mp4 }";

#[tokio::test]
async fn a_viewing_keeps_what_it_began_with_when_a_window_opens_or_closes() {
    let rig = Rig::with(Flavour::Emby49, CLOSED);
    let ask = async |session: &str, range: &str| {
        let path = format!("{}&PlaySessionId={session}", rig.server.stream_path(&rig.film, &rig.alice));
        target(&send(rig.request(&path).header("range", format!("bytes={range}"))).await)
    };
    assert_eq!(ask("early", "0-").await, "Film.mkv");
    rig.reload(OPEN);
    assert_eq!(ask("during", "0-").await, "special/soon.mp4");
    assert_eq!([ask("early", "5000-").await, ask("early", "0-").await], ["Film.mkv"; 2]);
    assert_eq!(ask("begun-elsewhere", "5000-").await, "Film.mkv");
    rig.reload(CLOSED);
    assert_eq!([ask("during", "5000-").await, ask("during", "-100").await], ["special/soon.mp4"; 2]);
    assert_eq!(ask("late", "0-").await, "Film.mkv");
}

#[tokio::test]
async fn a_window_goes_by_the_time_zone() {
    let hour = |offset| jiff::tz::offset(8).to_datetime(jiff::Timestamp::now()).hour() + offset;
    let (from, to) = (hour(23) % 24, hour(2) % 24);
    let window = format!("SpecialMedias: [{{ key: A, mediaPath: a.mp4, from: '{from}:00', to: '{to}:00' }}]");
    for (zone, played) in [("Asia/Shanghai", "a.mp4"), ("UTC", "Film.mkv")] {
        let rig = Rig::with(Flavour::Emby49, &format!("{window}\nTimeZone: {zone}"));
        assert_eq!(target(&rig.play(&rig.film).await), played);
    }
}

#[tokio::test]
async fn downloads_audio_transcodes_and_refused_callers_never_get_a_clip() {
    let rig = Rig::with(Flavour::Jellyfin12, OPEN);
    let (id, song) = (&rig.film.id, rig.server.add(Item::audio("/media/Song.flac")));
    assert_eq!(target(&rig.play(&rig.film).await), "special/soon.mp4");
    for route in ["Download", "File"] {
        assert_eq!(target(&rig.get_as(&rig.alice, &format!("/Items/{id}/{route}")).await), "Film.mkv");
    }
    for (agent, played) in [
        ("Infuse-Download/8", "Film.mkv"),
        ("Infuse-Direct/8", "special/soon.mp4"),
        ("Infuse-Library/8", "Film.mkv"),
    ] {
        assert_eq!(target(&send(rig.playing(&rig.film).header("user-agent", agent)).await), played);
    }
    assert_eq!(target(&rig.play(&song).await), "Song.flac");
    assert_eq!(served(&rig.get_as(&rig.alice, &format!("/Videos/{id}/stream.ts")).await), "transcode");
    assert_eq!(refusal(&rig.get(&rig.film.stream_path()).await), 401);
}

#[tokio::test]
async fn an_item_that_is_gone_plays_the_clip_and_a_hidden_one_does_not() {
    for rig in Rig::each(ON_FAILURE) {
        let gone = rig.server.add(Item::movie("/media/Gone.mkv"));
        rig.server.remove(&gone);
        let seek = || send(rig.playing(&gone).header("range", "bytes=5000-"));
        assert_eq!(target(&rig.play(&gone).await), "missing.mp4");
        assert_eq!(target(&seek().await), "missing.mp4");
        assert_eq!(refusal(&rig.get_as(&rig.alice, &format!("/Items/{}/Download", gone.id)).await), 404);
        let bob = rig.server.add_user_with("bob", Policy::hiding(DEFAULT_LIBRARY));
        assert_eq!(refusal(&rig.get_as(&bob, &rig.film.stream_path()).await), 404);
    }
}

#[tokio::test]
async fn a_film_that_vanishes_in_the_middle_is_not_continued_with_the_clip() {
    let rig = Rig::with(Flavour::Emby49, ON_FAILURE);
    rig.server.remove(&rig.film);
    assert_eq!(refusal(&send(rig.playing(&rig.film).header("range", "bytes=5000-")).await), 404);
    assert_eq!(target(&rig.play(&rig.film).await), "missing.mp4");
}

#[tokio::test]
async fn clips_set_on_the_frontend_play_when_only_the_backend_sees_the_fault() {
    let rig = Rig::with(Flavour::Emby49, ON_FAILURE);
    let (backend, dead) = (rig.start_backend(), Port::reserve());
    let strm = rig.server.add(Item::strm("/lib/a.strm", dead.url() + "/a.mkv"));
    for (seed, item, clip) in [(1, &rig.film, "missing.mp4"), (2, &strm, "failed.mp4")] {
        Content::seeded(seed, 1000).write_to(backend.dir().join(clip));
        Content::seeded(seed, 1000).assert_whole(&follow(&rig.play(item).await).await.bytes().await.unwrap());
    }
    let file = rig.get_as(&rig.alice, &format!("/Items/{}/File", rig.film.id)).await;
    assert_eq!(link(&file).claims.fallbacks, Default::default());
    assert_eq!(follow(&file).await.status(), 404);
}
