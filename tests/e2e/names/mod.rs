//! Holds the binary to the names that users rely on, which `tests/fixtures/names/` lists.
//!
//! A test fails if a listed name is missing, and also if the binary has one that is not listed. To list new names, run
//! `SAVE_FIXTURES=1 cargo test --test e2e names::`, which never removes one.

mod commands;
mod metrics;
mod routes;
mod settings;

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use crate::harness::{Mode, Server, fixtures, private_address, rouse};
use crate::{gcm, secrets, wakeup_proxy};

const FLEET_KEY: &str = "a-key-of-the-terminals";

/// A file of names, one a line, after a comment that gives their form.
struct List {
    path: PathBuf,
    comment: String,
    names: BTreeSet<String>,
}

impl List {
    fn read(file: &str) -> Self {
        let path = fixtures::path("names").join(file);
        let text = fs::read_to_string(&path).unwrap();
        let (comment, names): (Vec<_>, Vec<_>) = text.lines().partition(|line| line.starts_with('#'));
        Self { path, comment: comment.join("\n"), names: names.into_iter().map(String::from).collect() }
    }

    /// Expects the binary to have exactly the listed names.
    #[track_caller]
    fn check(&self, found: &BTreeSet<String>) {
        let path = self.path.display();
        let (lost, new) = (lines(self.names.difference(found)), lines(found.difference(&self.names)));
        let mut complaints = String::new();
        if !lost.is_empty() {
            complaints += &format!("The binary has lost these names of {path}. Bring them back:\n{lost}");
        }
        if fixtures::is_saving() {
            fs::write(&self.path, format!("{}\n{}", self.comment, lines(self.names.union(found)))).unwrap();
        } else if !new.is_empty() {
            complaints +=
                &format!("These names are new. Add them to {path}, as SAVE_FIXTURES=1 does:\n{new}");
        }
        assert!(complaints.is_empty(), "{complaints}");
    }
}

fn lines<'a>(names: impl Iterator<Item = &'a String>) -> String {
    names.map(|name| format!("{name}\n")).collect()
}

/// What `rouse` prints for these arguments, or `None` if it fails.
fn output_of(arguments: &[&str]) -> Option<String> {
    let output = rouse(&std::env::temp_dir()).args(arguments).output().unwrap();
    output.status.success().then(|| String::from_utf8(output.stdout).unwrap())
}

/// Each long-running command, with every optional part turned on.
struct Daemons {
    server: Server,
    relay: Server,
    proxy: Server,
}

impl Daemons {
    fn start() -> Self {
        let proxy = wakeup_proxy::proxy("tls_listen = '127.0.0.1:0'");
        let mut relay = Server::prepare(Mode { tls: true, ..Mode::ANY });
        relay.relay("");
        let relay_list = format!("['tls://{}']", relay.address);
        let settings = [
            "store = 'embedded'\n",
            &secrets::secrets("21"),
            &format!("udp_push.listen = '{}'\n", private_address()),
            "monitor = {listen = '127.0.0.1:0', users = [{name = 'ops', password = 'ops'}]}\n",
            "[channel]\nservices = ['CHAT']\nca = 'cert.pem'\n",
            &format!("inbound_relays = {relay_list}\noutbound_routers = {relay_list}\n"),
            &gcm::settings(""),
            &wakeup_proxy::network(7, &proxy.url(), ""),
            &format!("[[fleets]]\nname = 'terminals'\nkeys = ['{FLEET_KEY}']\n"),
            "max_devices = 1000\nmax_stored = '1MiB'\nmax_rate = 1000\n",
        ];
        let mut server = Server::prepare(Mode::ANY);
        server.configure(&settings.concat());
        let mut command = server.command();
        command.args(["--tls-listen", "127.0.0.1:0"]);
        server.launch(command);
        Self { server, relay, proxy }
    }
}
