//! A PiliPili link of our making opens its own path, and nothing makes it open another.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use shared::link::{LinkError, Target, pilipili};
use shared::paths::TargetPath;
use shared::time::UnixTime;

use super::link::{OURS, THEIRS};
use super::{fields, tampered};

pub fn check(input: &[u8]) {
    let (now, expires) = (UnixTime::from_secs(8), UnixTime::from_secs(9));
    let enveloped = format!("path=a&signature={}", STANDARD.encode(input));
    for query in [String::from_utf8_lossy(input).into_owned(), enveloped] {
        assert!(pilipili::verify(&OURS, &query, now).is_err(), "a link was forged from nothing");
    }

    let [path, item, edit] = fields(input);
    let Ok(path) = TargetPath::new(path) else { return };
    let text = pilipili::sign(&OURS, "", &path, &String::from_utf8_lossy(item), "", expires);
    let query = text.strip_prefix('?').expect("it has a query");
    let link = pilipili::verify(&OURS, query, now).expect("our own link is refused");
    assert_eq!(link.target, Target::Path(path));
    assert_eq!(pilipili::verify(&OURS, query, expires), Err(LinkError::Expired));
    assert_eq!(pilipili::verify(&THEIRS, query, now), Err(LinkError::Forged));
    if let Some(Ok(other)) = tampered(query, edit).map(|query| pilipili::verify(&OURS, &query, now)) {
        assert_eq!(other, link, "an edit changed what a link grants");
    }
}
