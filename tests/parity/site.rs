//! A media server, a provider and both roles of Reelgate, on one clock.

use std::cell::{Cell, OnceCell};
use std::net::Ipv4Addr;
use std::time::Duration;

use standin::Content;
use standin::harness::{Launch, Reelgate, SECRET, client};
use standin::media_server::{Added, Flavour, Item, MediaServer, User};
use standin::upstream::Upstream;

use crate::BINARY;
use crate::clock::Clock;
use crate::device::Device;
use crate::shipped::{self, Install, Sites};

const FILE_BYTES: u64 = 3000;

/// The address that a player was given.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Entrance {
    MediaServer,
    Frontend,
    Nginx,
}

/// What a viewer picks in an app.
pub struct Title {
    pub added: Added,
    /// The bytes of the picked version come first. A player that names no version may get another's.
    pub originals: Vec<Content>,
}

pub struct Site {
    pub server: MediaServer,
    pub provider: Upstream,
    pub alice: User,
    pub frontend: Reelgate,
    pub backend: Reelgate,
    behind_nginx: OnceCell<(Sites, Reelgate)>,
    clock: Clock,
    last_address: Cell<u32>,
}

impl Site {
    pub fn start(flavour: Flavour) -> Self {
        Self::with(flavour, "")
    }

    /// `more` is added to the frontend's settings. In it, `$PROVIDER` stands for the provider's URL.
    pub fn with(flavour: Flavour, more: &str) -> Self {
        println!("{flavour:?}");
        let (server, provider, clock) = (MediaServer::start(flavour), Upstream::start(), Clock::new());
        let settings =
            format!("Encipher: {SECRET}\nStorageBasePath: $DIR/media\nCache: {{ dir: $DIR/cache }}");
        let backend = clock.govern(Launch::new(BINARY, "backend")).settings(settings);
        std::fs::create_dir(backend.dir().join("media")).unwrap();
        let backend = backend.start();
        let more = more.replace("$PROVIDER", &provider.url());
        let frontend = start_frontend(&clock, &server, &backend, &backend.url(), &more);
        Self {
            alice: server.add_user("alice"),
            server,
            provider,
            frontend,
            backend,
            behind_nginx: OnceCell::new(),
            clock,
            last_address: Cell::new(Ipv4Addr::new(127, 1, 0, 0).to_bits()),
        }
    }

    /// The shipped sites for both roles, with a frontend whose links lead through them.
    fn start_nginx(&self) -> (Sites, Reelgate) {
        let install = Install::new(&["frontend", "backend"]);
        let public_url = install.url().replace("127.0.0.1", "stream.example.com");
        let frontend = start_frontend(&self.clock, &self.server, &self.backend, &public_url, "");
        let sites = install
            .upstream(shipped::Upstream::MediaServer, &[self.server.addr()])
            .upstream(shipped::Upstream::Frontend, &[frontend.addr()])
            .upstream(shipped::Upstream::Backend, &[self.backend.addr()]);
        (sites.start(), frontend)
    }

    /// Each home has a loopback address of its own, so no header has to claim one.
    pub fn new_address(&self) -> Ipv4Addr {
        self.last_address.set(self.last_address.get() + 1);
        Ipv4Addr::from_bits(self.last_address.get())
    }

    /// A device at a new address, where nobody has signed in.
    pub fn device(&self, entrance: Entrance) -> Device {
        let origin = match entrance {
            Entrance::MediaServer => self.server.url(),
            Entrance::Frontend => self.frontend.url(),
            Entrance::Nginx => {
                self.behind_nginx.get_or_init(|| self.start_nginx()).0.url_of("media.example.com")
            }
        };
        Device::new(origin, self.provider.url(), self.server.flavour(), self.new_address())
    }

    pub async fn sign_in(&self, entrance: Entrance, user: &User) -> Device {
        self.device(entrance).signed_in(user).await
    }

    /// Lets time pass for Reelgate.
    pub async fn wait(&self, span: Duration) {
        if span.is_zero() {
            return;
        }
        self.clock.advance(span);
        // A request wakes each process, which then closes the connections that have been idle for too long.
        let second_frontend = self.behind_nginx.get().map(|(_, frontend)| frontend);
        for process in [&self.backend, &self.frontend].into_iter().chain(second_frontend) {
            client().get(process.url() + "/_reelgate/health").send().await.unwrap();
        }
    }

    /// Writes the file that the media server calls `/media/{name}`.
    pub fn write(&self, name: &str) -> Content {
        let file = self.backend.dir().join("media").join(name);
        if !file.exists() {
            content_of(name).write_to(file);
        }
        content_of(name)
    }

    /// Adds an item whose media has these bytes.
    pub fn add(&self, item: Item, content: Content) -> Title {
        Title { added: self.server.add(item.content(content.clone())), originals: vec![content] }
    }

    /// Adds a file below `/media`.
    pub fn file(&self, name: &str, describe: impl FnOnce(String) -> Item) -> Title {
        self.add(describe(format!("/media/{name}")), self.write(name))
    }

    pub fn film(&self, name: &str) -> Title {
        self.file(name, Item::movie)
    }

    /// Adds a narrower version of a film, and picks it.
    pub fn version(&self, of: &Title, name: &str) -> Title {
        let content = self.write(name);
        let item = Item::movie(format!("/media/{name}")).width(1280).content(content.clone());
        let mut added = of.added.clone();
        added.source_id = self.server.add_version(&of.added, item).source_id;
        Title { added, originals: vec![content, of.originals[0].clone()] }
    }

    /// Adds a file that lies at the provider.
    pub fn remote(&self, path: &str, describe: impl FnOnce(String) -> Item) -> Title {
        self.add(describe(self.provider.put(path, content_of(path))), content_of(path))
    }
}

/// Bytes that no other name has.
pub fn content_of(name: &str) -> Content {
    let seed = name.bytes().fold(0_u64, |seed, byte| seed.wrapping_mul(131).wrapping_add(byte.into()));
    Content::seeded(seed, FILE_BYTES)
}

fn start_frontend(
    clock: &Clock,
    server: &MediaServer,
    backend: &Reelgate,
    public_url: &str,
    more: &str,
) -> Reelgate {
    let (server_url, internal_url) = (server.url(), backend.url());
    let settings = format!(
        "Encipher: {SECRET}\nServer: {{ trustedProxies: [127.0.0.1] }}\nEmby: {{ url: '{server_url}' }}\n\
         Backend: {{ url: '{public_url}/stream', internalUrl: '{internal_url}/stream', storageBasePath: /media }}\n{more}\n"
    );
    clock.govern(Launch::new(BINARY, "frontend")).settings(settings).start()
}
