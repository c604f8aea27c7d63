//! Which backends the frontend could send an item to, and so which of them must be able to play it.

use shared::link::{Keyring, Target};
use shared::remote::RemoteUrl;
use shared::settings::{BackendNode, LinkFormat, Settings};

use super::node::Node;

/// A backend of the settings, with those of its addresses at which links work.
pub struct Route<'a> {
    pub written: &'a BackendNode,
    pub working: Vec<Node>,
}

pub type Targets<'a> = Vec<(&'a Route<'a>, Target)>;

/// Only the backends with the deepest `storageBasePath` are expected to hold the file.
pub fn for_path<'a>(routes: &'a [Route<'a>], settings: &Settings, path: &str) -> Targets<'a> {
    let depth = |route: &Route| {
        let base = route.written.storage_base_path.as_ref().filter(|base| base.strip(path).is_some());
        base.map_or(0, |base| base.depth())
    };
    let deepest = routes.iter().map(depth).max();
    let closest = routes.iter().filter(|route| Some(depth(route)) == deepest);
    closest.filter_map(|route| Some((route, Target::Path(settings.map_path(route.written, path)?)))).collect()
}

/// One of our own library links stands for its target, on the backend that it names if there is one.
pub fn for_url<'a>(routes: &'a [Route<'a>], keys: &Keyring, url: Box<RemoteUrl>) -> Targets<'a> {
    let is_named = |route: &Route| {
        let mut bases = route.written.url.iter().chain(&route.written.internal_url);
        bases.any(|base| url.url.as_str().starts_with(&format!("{base}/")))
    };
    let any_is_named = routes.iter().any(is_named);
    let able = routes.iter().filter(|route| route.written.link_format == LinkFormat::Reelgate);
    let target = keys.library_link(&url).map_or_else(|| Target::Remote(url.clone()), |link| link.target);
    able.filter(|route| !any_is_named || is_named(route)).map(|route| (route, target.clone())).collect()
}
