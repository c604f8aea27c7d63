//! Linux namespaces, so that a test changes nothing on the machine that runs it.

/// The start of a command that runs a program in a new namespace, with the rights to set it up.
pub fn unshare(kind: &'static str) -> Vec<&'static str> {
    let mut words = vec!["unshare", kind];
    if !rustix::process::geteuid().is_root() {
        words.extend(["--user", "--map-current-user", "--keep-caps"]);
    }
    words
}
