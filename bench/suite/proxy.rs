//! The ways to a provider's films: directly, or through one of the caching proxies.

use standin::harness::Rclone;
use standin::upstream::Upstream;
use tempfile::TempDir;

use super::machine::{self, on_server_core};
use super::servers::Server;

pub const DIRECT: &str = "direct";

#[derive(Clone, Copy)]
pub enum Route {
    Direct,
    /// With these settings.
    Reelgate(&'static str),
    Rclone,
    Nginx,
}

pub enum Proxy {
    None,
    Reelgate(Server),
    Rclone { process: Rclone, _cache: TempDir },
    Nginx { server: Server, _cache: TempDir },
}

impl Proxy {
    pub fn url(&self, provider: &Upstream, path: &str, viewer: usize) -> String {
        match self {
            Self::None => provider.url_of(path),
            Self::Reelgate(server) => server.links(&provider.url_of(path), viewer..viewer + 1).remove(0),
            Self::Rclone { process, .. } => process.url() + path,
            Self::Nginx { server, .. } => server.origin().to_owned() + path,
        }
    }

    pub fn start(route: Route, provider: &Upstream) -> Self {
        let cache = machine::temp_dir();
        let folder = cache.path().to_str().expect("the target folder's path is not UTF-8");
        match route {
            Route::Direct => Self::None,
            Route::Reelgate(settings) => Self::Reelgate(Server::reelgate("backend", settings, None)),
            Route::Rclone => {
                let url = provider.url();
                let flags = ["--http-url", &url, "--vfs-cache-mode", "full", "--cache-dir", folder];
                let process = on_server_core(|| Rclone::serve("http", ":http:", &flags));
                Self::Rclone { process, _cache: cache }
            }
            Route::Nginx => {
                let http = format!(
                    "proxy_cache_path {folder:?} keys_zone=films:1m use_temp_path=off;
                     upstream provider {{ server {}; keepalive 8; }}",
                    provider.addr()
                );
                let location = r#"
                    slice 1m;
                    proxy_cache films;
                    proxy_cache_key $uri$slice_range;
                    proxy_cache_valid 200 206 1h;
                    proxy_cache_lock on;
                    proxy_http_version 1.1;
                    proxy_set_header Connection "";
                    proxy_set_header Range $slice_range;
                    proxy_pass http://provider;"#;
                Self::Nginx { server: Server::nginx(&http, location, None), _cache: cache }
            }
        }
    }
}
