//! The unit and its drop-in, as systemd's own analyser reads them.

use std::fs;
use std::process::Command;

use standin::harness::{Finished, SECRET, require, run};
use tempfile::TempDir;

use crate::{BINARY, shipped};

/// The analyser scores from 0, fully confined, to 100. A unit with no sandbox gets over 90.
const MOST_EXPOSURE: &str = "--threshold=25";

fn installed(with_mount: bool) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let unit = shipped::text("systemd/reelgate@.service").replace("/usr/local/bin/reelgate", BINARY);
    fs::write(folder.path().join("reelgate@.service"), unit).unwrap();
    if with_mount {
        let drop_ins = folder.path().join("reelgate@backend.service.d");
        fs::create_dir(&drop_ins).unwrap();
        fs::copy(shipped::path("systemd/mount.conf"), drop_ins.join("mount.conf")).unwrap();
    }
    folder
}

fn analyse(folder: &TempDir, args: &[&str]) -> Finished {
    run(Command::new(require("systemd-analyze"))
        .args(args)
        .arg(folder.path().join("reelgate@backend.service")))
}

#[test]
fn the_unit_verifies_without_a_warning_with_and_without_the_mount() {
    for with_mount in [false, true] {
        // An unknown key is only a warning, and other units of this machine may have their own.
        let output = analyse(&installed(with_mount), &["verify"]).success().output();
        assert!(!output.contains("reelgate"), "{output}");
    }
}

#[test]
fn the_unit_is_confined_unless_it_must_mount() {
    let security = ["security", "--offline=true", MOST_EXPOSURE];
    analyse(&installed(false), &security).success();
    analyse(&installed(true), &security).failure();
}

#[test]
fn a_reload_is_refused_for_settings_that_only_another_role_could_use() {
    let (folder, unit) = (tempfile::tempdir().unwrap(), shipped::text("systemd/reelgate@.service"));
    let line =
        unit.lines().find_map(|line| line.strip_prefix("ExecReload=/usr/local/bin/reelgate ")).unwrap();
    let check = |instance: &str| {
        fs::write(folder.path().join(format!("{instance}.yaml")), format!("Encipher: {SECRET}")).unwrap();
        let line = line.replace("%i", instance).replace("/etc/reelgate/", "");
        run(Command::new(BINARY).args(line.split(' ')).current_dir(&folder))
    };
    check("backend").success();
    for instance in ["frontend", "run"] {
        assert!(check(instance).failure().stderr.contains("Emby.url"), "{instance}");
    }
}
