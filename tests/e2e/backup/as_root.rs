//! The `rouse store` commands, run by root on a data directory that belongs to the service's user.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};

use super::EMBEDDED;
use crate::commands::failure;
use crate::harness::{Browser, Mode, Server};

const ROOT: u32 = 0;
const SERVICE: u32 = 65_534;

/// A killed server with one waiting message, whose data directory belongs to [`SERVICE`]. Also returns the device's
/// uaid.
fn stopped_service() -> (Server, String) {
    assert!(rustix::process::geteuid().is_root(), "this test needs root");
    let mut server = Server::start(Mode::ANY, EMBEDDED);
    let (uaid, path) = Browser::absent(&server);
    server.http().push_all(&path, "", &["kept"]);
    server.kill();
    set_mode(server.folder.path(), 0o755);
    give_to_service(&server.path("rouse-data"));
    (server, uaid)
}

fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

/// `path` and everything below it.
fn tree(path: &Path) -> Vec<PathBuf> {
    let mut paths = vec![path.to_owned()];
    if path.symlink_metadata().unwrap().is_dir() {
        for entry in fs::read_dir(path).unwrap() {
            paths.extend(tree(&entry.unwrap().path()));
        }
    }
    paths
}

fn give_to_service(path: &Path) {
    for path in tree(path) {
        lchown(path, Some(SERVICE), Some(SERVICE)).unwrap();
    }
}

#[track_caller]
fn expect_owner(server: &Server, name: &str, owner: u32) {
    for path in tree(&server.path(name)) {
        let found = path.symlink_metadata().unwrap();
        assert_eq!((found.uid(), found.gid()), (owner, owner), "{}", path.display());
    }
}

#[track_caller]
fn run(server: &Server, command: &str, arguments: &[&str]) {
    let output = server.store_command(command).args(arguments).output().unwrap();
    assert!(output.status.success(), "{command} {arguments:?}: {}", String::from_utf8_lossy(&output.stderr));
}

#[test]
#[ignore = "needs root"]
fn every_file_in_a_data_directory_stays_its_owners() {
    // With the second mode the service's user cannot reach its directory by the path, as with a container's volume.
    for parent_mode in [0o755, 0o700] {
        let (mut server, uaid) = stopped_service();
        set_mode(server.folder.path(), parent_mode);

        run(&server, "backup", &["roots-backup"]);
        run(&server, "copy", &["store", "roots-copy"]);
        run(&server, "repair", &["store", "roots-repair"]);
        run(&server, "forget-secret", &[]);
        expect_owner(&server, "rouse-data", SERVICE);
        for name in ["roots-backup", "roots-copy", "roots-repair"] {
            expect_owner(&server, name, ROOT);
        }

        let filled = ["backup", "copy", "repair", "restored"];
        for name in filled {
            fs::create_dir(server.path(name)).unwrap();
            give_to_service(&server.path(name));
        }
        run(&server, "backup", &["backup"]);
        run(&server, "copy", &["store", "copy"]);
        run(&server, "repair", &["store", "repair"]);
        run(&server, "copy", &["roots-copy", "restored"]);
        expect_owner(&server, "rouse-data", SERVICE);
        for name in filled {
            expect_owner(&server, name, SERVICE);
            server.configure(&format!("{EMBEDDED}\ndata_dir = '{name}'"));
            server.restart();
            assert_eq!(Browser::returning(&server, &uaid).take(1), ["kept"], "{name}");
        }
    }
}

#[test]
#[ignore = "needs root"]
fn a_repair_as_the_owner_does_not_take_a_file_of_roots_for_lost() {
    let (server, _) = stopped_service();
    lchown(server.path("rouse-data/secret"), Some(ROOT), Some(ROOT)).unwrap();
    fs::create_dir(server.path("repair")).unwrap();
    give_to_service(&server.path("repair"));
    let error = failure(server.store_command("repair").args(["store", "repair"]));
    assert!(error.contains("may not read rouse-data/secret"), "{error}");
}

#[test]
#[ignore = "needs root"]
fn a_link_that_the_owner_made_gives_no_access_to_roots_files() {
    let (server, _) = stopped_service();
    let private = server.path("private");
    fs::write(&private, "root's").unwrap();
    set_mode(&private, 0o600);
    let link = |target: &Path, name: &str| {
        _ = fs::remove_file(server.path(name));
        symlink(target, server.path(name)).unwrap();
        give_to_service(&server.path(name));
    };

    link(&private, "rouse-data/secret");
    for arguments in [&["backup", "backup"][..], &["repair", "store", "repair"], &["copy", "store", "copy"]] {
        let error = failure(&mut server.tool(&[&["store"], arguments].concat()));
        assert!(error.contains("rouse-data/secret"), "{error}");
        assert!(!server.path(arguments[0]).join("secret").exists(), "{arguments:?}");
    }

    // Opening the store writes this file.
    link(&private, "rouse-data/watermark");
    let error = failure(&mut server.store_command("forget-secret"));
    assert!(error.contains("Permission denied"), "{error}");
    assert_eq!(fs::read_to_string(&private).unwrap(), "root's");
    expect_owner(&server, "private", ROOT);

    fs::create_dir(server.path("roots")).unwrap();
    link(&server.path("roots"), "target");
    let error = failure(server.store_command("backup").arg("target"));
    assert!(error.contains("target is a symbolic link of user 65534"), "{error}");
    assert_eq!(fs::read_dir(server.path("roots")).unwrap().count(), 0);
}

#[test]
#[ignore = "needs root"]
fn a_store_of_roots_in_another_users_directory_is_used_as_root() {
    let (server, _) = stopped_service();
    for path in &tree(&server.path("rouse-data"))[1..] {
        lchown(path, Some(ROOT), Some(ROOT)).unwrap();
    }
    run(&server, "backup", &["backup"]);
    run(&server, "copy", &["store", "copy"]);
    let secret = |name| fs::read(server.path(name).join("secret")).unwrap();
    assert_eq!([secret("backup"), secret("copy")], [secret("rouse-data"), secret("rouse-data")]);
}

#[test]
#[ignore = "needs root"]
fn a_backup_may_go_behind_a_users_link_to_a_directory_of_their_own() {
    let (server, _) = stopped_service();
    fs::create_dir(server.path("backups")).unwrap();
    symlink("backups", server.path("link")).unwrap();
    give_to_service(&server.path("backups"));
    give_to_service(&server.path("link"));
    run(&server, "backup", &["link/today"]);
    assert!(server.path("backups/today/secret").exists());
}
