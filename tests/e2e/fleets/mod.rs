//! Private fleets: who may sign in, what the operator sees, and what a back end can do with names.

mod admin;
mod app;
mod authority;
mod bans;
mod certificates;
mod client;
mod cluster;
mod codes;
mod durability;
mod events;
mod inventory;
mod joining;
mod keys;
mod names;
mod permissions;
mod quotas;
mod recall;
mod secrecy;
mod settings;
mod status;
mod strangers;
mod topics;
mod trace;
mod upgrade;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

pub use self::admin::issue_code;
use crate::gcm;
use crate::harness::{Mode, Server};

const TERMINALS_KEY: &str = "terminals-key.0123456789_~";
const KIOSKS_KEY: &str = "kiosks-key.0123456789_~";

/// A name with all that JSON, XML, a URL or a spreadsheet could trip over.
const AWKWARD_NAME: &str = "=T/1 <a b=\"c\">&amp;'\\%2F?#+]]>é😀";

/// GCM's two senders, and the fleets `kiosks` and `terminals`. `terminals` goes on with the latter's table.
fn tables(access: &str, terminals: &str) -> String {
    gcm::settings(&format!(
        "[access]\n{access}\n\
         [[fleets]]\nname = 'kiosks'\nkeys = ['{KIOSKS_KEY}']\n\
         [[fleets]]\nname = 'terminals'\nkeys = ['{TERMINALS_KEY}']\n{terminals}\n"
    ))
}

/// The settings of a server that takes anonymous devices too.
fn open(terminals: &str) -> String {
    tables("", terminals)
}

/// The settings of a server that takes only its fleets' devices.
fn closed(terminals: &str) -> String {
    tables("anonymous = false", terminals)
}

fn start(settings: &str) -> Server {
    Server::start(Mode::ANY, settings)
}

fn percent_encoded(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}
