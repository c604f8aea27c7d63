//! Linux namespaces, so that a test changes nothing on the machine that runs it.

use std::env;
use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;

use standin::harness::{Process, require, run};

const INSIDE: &str = "DEPLOY_TEST_HAS_ITS_OWN_NETWORK";

/// The test's own address in its network, which has no route out.
pub const TEST_HOST: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);

/// The start of a command that runs a program in a new namespace, with the rights to set it up.
pub fn unshare(kind: &'static str) -> Vec<&'static str> {
    let mut words = vec!["unshare", kind];
    if !rustix::process::geteuid().is_root() {
        words.extend(["--user", "--map-current-user", "--keep-caps"]);
    }
    words
}

/// Runs the test called `name` again, in a network namespace with a bridge, and `scenario` only there.
pub fn in_own_network(name: &str, scenario: impl FnOnce()) {
    if env::var_os(INSIDE).is_some() {
        ip(&[], "link set lo up");
        ip(&[], "link add name lan up type bridge");
        ip(&[], &format!("address add {TEST_HOST}/24 dev lan"));
        return scenario();
    }
    let mut again = command(&unshare("--net"));
    again.arg(env::current_exe().unwrap()).args(["--exact", name]).env(INSIDE, "1");
    let output = run(&mut again).success().stdout;
    assert!(output.contains(" 1 passed;"), "no test is called {name}:\n{output}");
}

/// A host on the bridge: a network namespace that lasts as long as this does.
pub struct Host {
    number: u8,
    enter: String,
    _holder: Process,
}

impl Host {
    pub fn new(number: u8) -> Self {
        assert!(env::var_os(INSIDE).is_some(), "a host must not join the machine's own network");
        let holder = Process::spawn(&mut command(&["unshare", "--net", "sleep", "600"]));
        let (pid, ours) = (holder.pid(), fs::read_link("/proc/self/ns/net").unwrap());
        let namespace = format!("/proc/{pid}/ns/net");
        holder.wait_until("it has a namespace", || fs::read_link(&namespace).is_ok_and(|its| its != ours));
        let host = Self { number, enter: format!("--net={namespace}"), _holder: holder };
        ip(&[], &format!("link add name host{number} up master lan type veth peer name eth0 netns {pid}"));
        ip(&host.prefix(), &format!("address add {}/24 dev eth0", host.address(0).ip()));
        ip(&host.prefix(), "link set eth0 up");
        host
    }

    pub fn address(&self, port: u16) -> SocketAddr {
        ([10, 0, 0, self.number], port).into()
    }

    /// The start of a command that runs a program on this host.
    pub fn prefix(&self) -> [&str; 2] {
        ["nsenter", &self.enter]
    }

    /// From now on it answers nothing, not even with a reset.
    pub fn unplug(&self) {
        ip(&[], &format!("link set host{} nomaster", self.number));
    }
}

fn command(words: &[impl AsRef<str>]) -> Command {
    let mut command = Command::new(require(words[0].as_ref()));
    command.args(words[1..].iter().map(AsRef::as_ref));
    command
}

fn ip(prefix: &[&str], arguments: &str) {
    let program = require("ip");
    run(command(&[prefix, &[program.to_str().unwrap()]].concat()).args(arguments.split(' '))).success();
}
