//! Reads and writes the files in `tests/fixtures`, whose `README.md` says what each holds and how to make more.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::{Mode, Server};

pub fn path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

pub fn is_saving() -> bool {
    std::env::var_os("SAVE_FIXTURES").is_some()
}

/// Archives `data` and `notes.json` from the server's folder, if fixtures are being saved.
pub fn save(server: &Server, name: &str, data: &str) {
    if is_saving() {
        let mut tar = Command::new("tar");
        tar.args(["--sparse", "--owner=0", "--group=0", "--numeric-owner", "-czf"]);
        tar.arg(path(&format!("{name}-new.tar.gz"))).args([data, "notes.json"]);
        assert!(tar.current_dir(&server.folder).status().unwrap().success());
    }
}

/// For each archive whose name starts with `name`, a server that has yet to start, with the archive unpacked in its folder.
pub fn unpacked(name: &str) -> Vec<Server> {
    let archives = fs::read_dir(path("")).unwrap().map(Result::unwrap);
    let unpack = |archive: fs::DirEntry| {
        let (server, mut tar) = (Server::prepare(Mode::ANY), Command::new("tar"));
        assert!(tar.arg("-xzf").arg(archive.path()).current_dir(&server.folder).status().unwrap().success());
        server
    };
    let is_wanted = |archive: &fs::DirEntry| archive.file_name().to_str().unwrap().starts_with(name);
    let servers = Vec::from_iter(archives.filter(is_wanted).map(unpack));
    assert!(!servers.is_empty());
    servers
}
