use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use tempfile::TempDir;

use super::{Mode, Server};

pub const HOUR: i64 = 3600;
pub const DAY: i64 = 24 * HOUR;

/// `preload/calendar.rs`, built once for each run of the tests.
static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
    let folder = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let (built, library) =
        (folder.path().join("built"), Path::new(env!("CARGO_TARGET_TMPDIR")).join("calendar.so"));
    let mut rustc = Command::new("rustc");
    rustc.args(["--edition=2024", "--crate-type=cdylib", "-Dwarnings", "-o"]).arg(&built);
    rustc.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/e2e/harness/preload/calendar.rs"));
    assert!(rustc.status().unwrap().success());
    std::fs::rename(built, &library).unwrap();
    library
});

/// A calendar that the test sets, for the processes that it is given to.
pub struct Calendar(TempDir);

impl Calendar {
    pub fn wrong_by(seconds: i64) -> Self {
        let calendar = Self(TempDir::new().unwrap());
        calendar.set_wrong_by(seconds);
        calendar
    }

    pub fn set_wrong_by(&self, seconds: i64) {
        let draft = self.0.path().join("draft");
        std::os::unix::fs::symlink(seconds.to_string(), &draft).unwrap();
        std::fs::rename(draft, self.0.path().join("error")).unwrap();
    }

    pub fn variables(&self) -> Vec<(&'static str, PathBuf)> {
        vec![("LD_PRELOAD", LIBRARY.clone()), ("CALENDAR_ERROR", self.0.path().join("error"))]
    }

    pub fn start(&self, settings: &str) -> Server {
        let mut server = Server::prepare(Mode::ANY);
        server.configure(settings);
        self.restart(&mut server);
        server
    }

    pub fn restart(&self, server: &mut Server) {
        server.kill();
        let mut command = server.command();
        command.envs(self.variables());
        server.launch(command);
    }
}
