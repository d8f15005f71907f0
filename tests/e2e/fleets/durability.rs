//! Enrolments, names, codes and bans outlast the process, a copy of the store, and a repair.

use rustix::process::Signal;
use serde_json::json;

use super::app::{App, expect_waiting};
use super::authority::{CLIENT_CA, TLS, start_trusting};
use super::bans::Banned;
use super::client::{Credential, Dialect, Route, absent};
use super::{AWKWARD_NAME, admin, open};
use crate::gcm;
use crate::harness::{Channel, Redis, Server, eventually, eventually_eq, rouse};
use crate::secrets::secrets;

const EMBEDDED: &str = "store = 'embedded'";

/// A server that has stored one of everything.
struct Stocked {
    server: Server,
    banned: Vec<Banned>,
    keyed: Credential,
    certified: (Credential, Route),
    replaced: Credential,
    /// Of the channel whose name is `AWKWARD_NAME`.
    named: String,
    spent_code: Route,
    voided_code: Route,
    unused_code: Route,
}

fn settings(store: &str) -> String {
    format!("{store}\n{}{}", secrets("1"), open(CLIENT_CA))
}

impl Stocked {
    fn new(store: &str) -> Self {
        let (server, authority) = start_trusting(TLS, &settings(store));
        let banned = Banned::of_every_kind(&server, &server, Some(&authority));
        let keyed = Dialect::WebPush.enrol(&server, &Route::terminals()).leave();
        let certificate = authority.issue("certified").route();
        let certified = (absent(&server, Dialect::Notify, &certificate).0, certificate);
        let (replaced, _) = absent(&server, Dialect::Channel, &Route::named(&server, AWKWARD_NAME));
        let spent_code = Route::named(&server, AWKWARD_NAME);
        let named = App::new(&server, &spent_code).leave();
        // A code is spent once its device has come back with the credential that it was given.
        Channel::returning(&server, &named).leave();
        let [voided_code, unused_code] = [(); 2].map(|()| Route::named(&server, "unused"));
        Self { server, banned, keyed, certified, replaced, named, spent_code, voided_code, unused_code }
    }

    fn stop(&mut self) {
        self.server.signal(Signal::INT);
        eventually("the server has stopped", || self.server.exit_status().is_some());
    }

    #[track_caller]
    fn run_store(&self, arguments: [&str; 3]) {
        let output = rouse(self.server.folder.path()).arg("store").args(arguments).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    fn restart_on(&mut self, store: &str) {
        self.server.configure(&settings(store));
        self.server.restart();
    }

    /// Leaves all as it was.
    #[track_caller]
    fn expect_intact(&self) {
        let server = &self.server;
        // Only the banned terminals have mail, and each copy counts as 64 bytes more than its payload.
        let usage = || {
            let fleet = admin::fleet(server, "terminals");
            json!([fleet["devices"], fleet["banned"], fleet["stored_bytes"].as_u64() > Some(9 * 64)])
        };
        eventually_eq(usage, json!([12, 9, true]));
        self.banned.iter().for_each(|device| device.expect_refusal(server));
        assert_eq!(self.keyed.sign_in(server, &Route::bare()).leave().report(server)["fleet"], "terminals");

        let (certified, certificate) = &self.certified;
        certified.expect_refusal(server, &Route::bare(), "certificate_required");
        assert_eq!(Dialect::Notify.obtain(server, certificate).unwrap().id(server), certified.id(server));

        self.replaced.expect_refusal(server, &Route::bare(), "superseded");
        for code in [&self.spent_code, &self.voided_code] {
            Dialect::Channel.expect_refusal(server, code, "code_spent");
        }
        assert_eq!(admin::listed(server, "name=%3DT", "name"), [AWKWARD_NAME]);
        gcm::post(server, &format!("/devices/{AWKWARD_NAME}"), "by name", json!({}));
        expect_waiting(server, &self.named, &["by name"]);
    }

    /// Uses the code that was left, and lifts the bans.
    #[track_caller]
    fn finish(self) {
        let client = Dialect::Channel.enrol(&self.server, &self.unused_code);
        assert_eq!(client.credential.report(&self.server)["name"], "unused");
        self.banned.iter().for_each(|device| device.expect_return(&self.server));
        eventually_eq(|| admin::fleet(&self.server, "terminals")["stored_bytes"].take(), 0);
    }
}

#[test]
fn all_outlasts_a_kill_and_a_stop() {
    let mut stocked = Stocked::new("");
    stocked.server.restart();
    stocked.expect_intact();
    stocked.stop();
    stocked.server.restart();
    stocked.expect_intact();
    stocked.finish();
}

#[test]
fn all_is_in_a_backup_and_in_a_repaired_store() {
    let mut stocked = Stocked::new(EMBEDDED);
    for [command, from, to] in [["copy", "rouse-data", "backup"], ["repair", "backup", "repaired"]] {
        // A kill could lose the acks of the last check.
        if command == "copy" {
            stocked.server.kill()
        } else {
            stocked.stop()
        }
        stocked.run_store([command, from, to]);
        stocked.restart_on(&format!("{EMBEDDED}\ndata_dir = '{to}'"));
        stocked.expect_intact();
    }
    stocked.finish();
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn all_is_copied_to_redis_and_back() {
    let (mut stocked, redis) = (Stocked::new(EMBEDDED), Redis::start(""));
    stocked.stop();
    stocked.run_store(["copy", "rouse-data", &redis.url()]);
    stocked.restart_on(&format!("store = '{}'\nredis.lease = '2s'", redis.url()));
    stocked.expect_intact();
    stocked.stop();
    stocked.run_store(["copy", &redis.url(), "back"]);
    stocked.restart_on(&format!("{EMBEDDED}\ndata_dir = 'back'"));
    stocked.expect_intact();
    stocked.finish();
}
