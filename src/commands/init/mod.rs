//! `reelgate init`: writes settings with a fresh secret, from the media server's own library folders.
//!
//! On a terminal it asks for what the flags do not give. Elsewhere the flags alone decide.

mod plan;

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use dialoguer::{Confirm, Input, Password};
use shared::media_server::Client;
use shared::paths::ServerPrefix;
use shared::settings::{BaseUrl, Environment, Secret, Settings};
use shared::{client, files};

use self::plan::{Folder, Plan, SettingsFile};

/// The files hold the secret and the API key.
const OWNER_ONLY: u32 = 0o600;
const TIMEOUT: Duration = Duration::from_secs(20);

#[derive(clap::Args)]
pub struct Args {
    /// The media server, such as http://127.0.0.1:8096
    #[arg(long, value_name = "URL")]
    server: Option<BaseUrl>,
    /// An API key from the media server's dashboard
    #[arg(long, value_name = "KEY", env = "REELGATE_EMBY_APIKEY", hide_env_values = true)]
    api_key: Option<String>,
    /// Write a frontend and backend pair, with the backend as viewers reach it
    #[arg(long, value_name = "URL")]
    backend_url: Option<BaseUrl>,
    /// Where the backend finds a folder of the media server's, if not at the same path; may be repeated
    #[arg(long, value_name = "THEIRS=OURS")]
    map: Vec<Mapping>,
    /// Take this library folder and do not ask the media server; may be repeated
    #[arg(long, value_name = "PATH")]
    folder: Vec<ServerPrefix>,
    /// Where to write the files
    #[arg(long, value_name = "DIR", default_value = ".")]
    dir: PathBuf,
    /// Replace files that exist
    #[arg(long)]
    force: bool,
    /// Ask nothing, even on a terminal
    #[arg(long)]
    no_prompt: bool,
}

#[derive(Clone)]
struct Mapping {
    on_server: ServerPrefix,
    on_backend: PathBuf,
}

impl FromStr for Mapping {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let at = text.find("=/").filter(|&at| at > 0);
        let at = at.ok_or(r"write both folders in full, as in 'D:\Films=/mnt/films'")?;
        Ok(Self { on_server: text[..at].parse()?, on_backend: text[at + 1..].into() })
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let plan = args.plan().await?;
    let files = plan.files();
    for SettingsFile { name, role, text, .. } in &files {
        Settings::parse(text.as_bytes(), &Environment::default(), *role)
            .with_context(|| format!("{name} would not load"))?;
        args.confirm_writing(&args.dir.join(name))?;
    }
    std::fs::create_dir_all(&args.dir).with_context(|| format!("cannot make {}", args.dir.display()))?;
    for SettingsFile { name, text, .. } in &files {
        let path = args.dir.join(name);
        files::replace(&path, text.as_bytes(), OWNER_ONLY)
            .with_context(|| format!("cannot write {}", path.display()))?;
        println!("Wrote {}", path.display());
    }
    for SettingsFile { name, command, .. } in &files {
        let path = args.dir.join(name);
        let host = if files.len() > 1 { format!(", on the {command}'s host") } else { String::new() };
        println!("\nNext{host}:\n  reelgate check {0}\n  reelgate {command} {0}", path.display());
    }
    Ok(())
}

impl Args {
    fn may_ask(&self) -> bool {
        !self.no_prompt && io::stdin().is_terminal() && io::stderr().is_terminal()
    }

    async fn plan(&self) -> anyhow::Result<Plan> {
        let server = match &self.server {
            Some(server) => server.clone(),
            None if self.may_ask() => ask_url("The address of Emby or Jellyfin", "http://127.0.0.1:8096")?,
            None => bail!("give the media server's address with --server, such as http://127.0.0.1:8096"),
        };
        let api_key = match self.api_key.as_deref().map(str::trim).filter(|key| !key.is_empty()) {
            None if self.folder.is_empty() && self.may_ask() => {
                Some(Password::new().with_prompt("An API key from its dashboard").interact()?.trim().into())
            }
            given => given.map(Secret::from),
        };
        let on_server = if self.folder.is_empty() {
            library_folders(&server, api_key.as_ref()).await?
        } else {
            self.folder.clone()
        };
        let backend_url = self.backend_url()?;
        Ok(Plan {
            folders: self.folders(on_server)?,
            server,
            api_key,
            backend_url,
            secret: files::random_hex(32),
        })
    }

    fn backend_url(&self) -> anyhow::Result<Option<BaseUrl>> {
        if self.backend_url.is_some() || !self.may_ask() {
            return Ok(self.backend_url.clone());
        }
        if !Confirm::new()
            .with_prompt("Will the films be served from another host?")
            .default(false)
            .interact()?
        {
            return Ok(None);
        }
        ask_url("That host as viewers reach it, such as https://stream.example/stream", "").map(Some)
    }

    fn folders(&self, on_server: Vec<ServerPrefix>) -> anyhow::Result<Vec<Folder>> {
        for Mapping { on_server: prefix, .. } in &self.map {
            let used = on_server.iter().any(|folder| prefix.strip(folder.as_str()).is_some());
            let known = || on_server.iter().map(ServerPrefix::as_str).collect::<Vec<_>>().join(", ");
            ensure!(used, "--map {} matches none of the library folders: {}", prefix.as_str(), known());
        }
        let folders = on_server
            .into_iter()
            .map(|on_server| Ok(Folder { on_backend: self.backend_path(on_server.as_str())?, on_server }));
        folders.collect()
    }

    /// Where the backend finds one of the media server's folders.
    fn backend_path(&self, on_server: &str) -> anyhow::Result<String> {
        let mapped = self.map.iter().filter_map(|rule| Some((rule, rule.on_server.strip(on_server)?)));
        if let Some((rule, rest)) = mapped.max_by_key(|(rule, _)| rule.on_server.depth()) {
            let path: PathBuf = rule.on_backend.join(rest.as_path()).components().collect();
            return Ok(path.display().to_string());
        }
        let is_local = |path: &str| path.starts_with('/') && !path.starts_with("//");
        if !self.may_ask() {
            ensure!(
                is_local(on_server),
                "say where the backend finds {on_server}, with --map '{on_server}=/its/path'"
            );
            return Ok(on_server.to_owned());
        }
        let mut prompt =
            Input::new().with_prompt(format!("Where the backend finds {}", on_server.escape_debug()));
        if is_local(on_server) {
            prompt = prompt.default(on_server.to_owned());
        }
        let check = |path: &String| is_local(path).then_some(()).ok_or("write a path that begins with /");
        Ok(prompt.validate_with(check).interact_text()?)
    }

    fn confirm_writing(&self, path: &Path) -> anyhow::Result<()> {
        let prompt =
            Confirm::new().with_prompt(format!("Replace {} and its secret?", path.display())).default(false);
        let allowed =
            self.force || path.symlink_metadata().is_err() || (self.may_ask() && prompt.interact()?);
        ensure!(
            allowed,
            "{} exists, so nothing was written; pass --force to replace it, or another --dir",
            path.display()
        );
        Ok(())
    }
}

fn ask_url(label: &str, default: &str) -> anyhow::Result<BaseUrl> {
    let mut prompt = Input::new().with_prompt(label);
    if !default.is_empty() {
        prompt = prompt.default(default.to_owned());
    }
    let check =
        |text: &String| text.parse::<BaseUrl>().map(drop).map_err(|problem| format!("that {problem}"));
    prompt.validate_with(check).interact_text()?.parse().map_err(anyhow::Error::msg)
}

async fn library_folders(server: &BaseUrl, api_key: Option<&Secret>) -> anyhow::Result<Vec<ServerPrefix>> {
    let api_key =
        api_key.context("give an API key with --api-key, or name the library folders with --folder")?;
    let http = client::builder().timeout(TIMEOUT).build()?;
    let connected = Client::connect(http, server.url()).await;
    let client = connected.map_err(|error| anyhow!("{server} {error}; check --server"))?;
    let libraries = client.libraries(api_key.expose()).await;
    let libraries = libraries.map_err(|error| anyhow!("{server} {error}; check --api-key"))?;
    let media = libraries.into_iter().filter(|library| library.holds_media());
    let folders: Vec<_> = media.flat_map(|library| library.locations).map(ServerPrefix::new).collect();
    ensure!(
        !folders.is_empty(),
        "{server} has no library folders; add a library there, or name one with --folder"
    );
    Ok(plan::outermost(folders))
}
