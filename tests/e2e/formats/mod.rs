//! What each release has stored, handed out or said on a link is still understood. `tests/fixtures/README.md` says
//! which fixture has which format, and how it was made.

mod check;
mod fill;
mod links;
mod notes;

use std::fs;

use rustix::process::Signal;

use self::fill::fill;
use self::notes::{Notes, seconds_now};
use crate::harness::fixtures::{is_saving, save, unpacked};
use crate::harness::{Calendar, Mode, Redis, Server};

const EMBEDDED: &str = "store = 'embedded'";

/// A fixture's notes, and a calendar that is set back to just after it was made, so that nothing in it ever expires.
fn notes_and_calendar(server: &Server) -> (Notes, Calendar) {
    let notes: Notes = serde_json::from_slice(&fs::read(server.path("notes.json")).unwrap()).unwrap();
    let calendar = Calendar::wrong_by(notes.made_at + 60 - seconds_now());
    (notes, calendar)
}

fn check_directory(mut server: Server) {
    let (notes, calendar) = notes_and_calendar(&server);
    check::check(&mut server, EMBEDDED, &notes, &calendar);
}

#[test]
fn every_stopped_server_s_data_directory_opens_whole() {
    let mut own = Server::prepare(Mode::ANY);
    fill(&mut own, EMBEDDED, Signal::TERM);
    save(&own, "whole-stopped", "rouse-data");
    for server in unpacked("whole-stopped").into_iter().chain([own]) {
        check_directory(server);
    }
}

#[test]
fn every_killed_server_s_data_directory_opens_whole() {
    if is_saving() {
        let mut own = Server::prepare(Mode::ANY);
        fill(&mut own, EMBEDDED, Signal::KILL);
        save(&own, "whole-killed", "rouse-data");
    }
    for server in unpacked("whole-killed") {
        check_directory(server);
    }
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn every_redis_snapshot_opens_whole() {
    let flags = |server: &Server| format!("--appendonly no --dir {}", server.folder.path().display());
    if is_saving() {
        let mut own = Server::prepare(Mode::ANY);
        let redis = Redis::start(&flags(&own));
        fill(&mut own, &redis.settings(""), Signal::TERM);
        assert_eq!(redis.ask("SAVE"), "OK");
        save(&own, "whole-redis", "dump.rdb");
    }
    for mut server in unpacked("whole-redis") {
        let (notes, calendar) = notes_and_calendar(&server);
        let redis = Redis::with_variables(&flags(&server), calendar.variables());
        check::check(&mut server, &redis.settings(""), &notes, &calendar);
    }
}
