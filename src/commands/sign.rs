//! `reelgate sign`: prints a link, for tests and for sharing one file.

use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use shared::link::{Claims, Purpose, Target, ViewerId};
use shared::paths::TargetPath;
use shared::remote::{self, RemoteUrl};
use shared::settings::{BaseUrl, Role, Seconds, Settings};

#[derive(clap::Args)]
pub struct Args {
    /// The settings file
    config: PathBuf,
    /// A path relative to the backend, or an http(s) URL
    target: OsString,
    /// How long the link lives, such as 90 or 2h [default: PlayURLMaxAliveTime]
    #[arg(long, value_name = "SECONDS")]
    ttl: Option<Seconds>,
    /// The backend's URL [default: Backend.url, else this host's]
    #[arg(long, value_name = "URL")]
    base: Option<BaseUrl>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let settings = super::load_settings(Some(&args.config), Role::Tool)?;
    let target = target(&args.target, &settings).context("TARGET cannot be used")?;
    let life = args.ttl.unwrap_or(settings.link_life).0;
    ensure!(!life.is_zero(), "--ttl must be more than 0");
    let base = args.base.as_ref().or(settings.backend_nodes()[0].url.as_ref());
    let base = base.map_or_else(|| settings.local_url(), BaseUrl::to_string);
    let keys = settings.keyring();
    let claims = Claims::new(Purpose::Play, ViewerId::nobody(), life);
    let link = keys.sign(&base, &claims, &keys.encode(&target, &target.file_name()));
    Ok(writeln!(std::io::stdout(), "{link}")?)
}

fn target(argument: &OsStr, settings: &Settings) -> anyhow::Result<Target> {
    if let Some(url) = argument.to_str().filter(|text| remote::is_http(text)) {
        return Ok(Target::Remote(RemoteUrl::parse(url)?.into()));
    }
    // An absolute path under the root is accepted too, because that is what a shell completes.
    let below_root =
        settings.storage_base_path.as_ref().and_then(|root| Path::new(argument).strip_prefix(root).ok());
    let path = TargetPath::new(below_root.map_or(argument, Path::as_os_str).as_bytes())?;
    ensure!(!path.is_root(), "it names no file");
    Ok(Target::Path(path))
}
