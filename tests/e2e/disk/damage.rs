//! Each file in turn is damaged in each way. Either all the mail arrives, or the server names the file.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::json;
use tungstenite::Message;

use super::{files, has_mail_in_tables, run};
use crate::commands::failure;
use crate::harness::{Device, Mode, Sender, Server, eventually};

const SETTINGS: &str = "store = 'embedded'";

/// Enough to be moved to tables, and then some that stay in a journal.
const IN_TABLES: usize = 100;
const IN_ALL: usize = 110;

/// A stopped server with mail waiting, and its device's token.
fn filled() -> (Server, String) {
    let mut server = Server::start(Mode::ANY, SETTINGS);
    let (token, path) = Device::absent(&server, "user");
    let noise = |_| String::from_iter(std::iter::repeat_with(fastrand::alphanumeric).take(4000));
    let texts: Vec<_> = (0..IN_ALL).map(noise).collect();
    Sender::to(&server).send_all(&path, &texts[..IN_TABLES]);
    eventually("the mail is in a table", || has_mail_in_tables(&server));
    Sender::to(&server).send_all(&path, &texts[IN_TABLES + 1..]);
    // A clean stop would leave nothing that only a journal has.
    let watermark = || fs::read(server.path("rouse-data/watermark")).unwrap();
    let before = watermark();
    Sender::to(&server).send(&path, "last");
    eventually("the watermark has followed", || watermark() != before);
    server.kill();
    (server, token)
}

/// Says whether all the mail came, unless the server refused to start or to serve it.
fn delivers(server: &mut Server, token: &str) -> bool {
    server.adopt(server.command().stderr(fs::File::create(server.path("log")).unwrap()).spawn().unwrap());
    eventually("it starts or fails", || {
        server.exit_status().is_some() || server.log().contains("listening on")
    });
    if let Some(status) = server.exit_status() {
        assert_eq!((status.code(), server.log().lines().count()), (Some(1), 1));
        return false;
    }
    server.await_listener();
    let mut device = Device::connect(server, token);
    device.send(json!({"messageType": "registerUA", "data": {"uatoken": token}}));
    device.socket.get_ref().tcp().set_read_timeout(Some(std::time::Duration::from_millis(100))).unwrap();
    let mut arrived = 0;
    eventually("the mail comes, or the store fails", || {
        while let Ok(Message::Text(text)) = device.socket.read() {
            arrived += usize::from(text.contains("messageId"));
        }
        arrived == IN_ALL || server.log().contains("run `rouse store repair`")
    });
    arrived == IN_ALL
}

fn check(damage: fn(&Path)) {
    let (original, token) = filled();
    let (data, mut refusals) = (original.path("rouse-data"), 0);
    for file in files(&data) {
        let (mut server, name) = (Server::prepare(Mode::ANY), file.strip_prefix(&data).unwrap());
        server.configure(SETTINGS);
        run(Command::new("cp").arg("-r").arg(&data).arg(server.folder.path()));
        damage(&server.path("rouse-data").join(name));
        eprintln!("damaged {}", name.display());
        if !delivers(&mut server, &token) {
            let is_journal = name.extension().is_some_and(|extension| extension == "jnl");
            let log = server.log();
            // An empty keyspace that loses its manifest looks as if its journal had been cut.
            let is_named = log.contains(name.to_str().unwrap())
                || log.contains("*.jnl") && (is_journal || name.ends_with("current"));
            assert!(is_named, "{} is not named", name.display());
            refusals += 1;
        }
    }
    assert!(refusals >= 5, "only {refusals} files matter");
}

/// Changes what a file holds, leaving out the room that a journal keeps at its end.
fn rewrite(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    if path.extension().is_some_and(|extension| extension == "jnl") {
        let used = bytes.chunks(4096).take_while(|page| **page != [0; 4096]).count();
        bytes.truncate(used * 4096);
    }
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

#[test]
fn a_missing_file_is_recovered_or_named() {
    check(|path| fs::remove_file(path).unwrap());
}

#[test]
fn an_emptied_file_is_recovered_or_named() {
    check(|path| fs::write(path, "").unwrap());
}

#[test]
fn a_truncated_file_is_recovered_or_named() {
    check(|path| rewrite(path, |bytes| bytes.truncate(bytes.len() / 2)));
}

#[test]
fn a_corrupted_file_is_recovered_or_named() {
    check(|path| {
        rewrite(path, |bytes| {
            let middle = bytes.len() / 2;
            bytes[middle..].iter_mut().take(16).for_each(|byte| *byte = !*byte);
        })
    });
}

#[test]
fn a_file_that_claims_billions_of_sections_is_named() {
    check(|path| {
        rewrite(path, |bytes| {
            if let Some(list) = bytes.windows(4).rposition(|magic| magic == b"TOC!") {
                bytes[list + 7] ^= 0x80;
            }
        })
    });
}

#[test]
fn a_lost_store_is_not_made_anew_until_its_watermark_is_deleted() {
    let (mut server, token) = filled();
    fs::remove_dir_all(server.path("rouse-data/store")).unwrap();
    assert!(failure(&mut server.command()).contains("delete rouse-data/watermark"));
    fs::remove_file(server.path("rouse-data/watermark")).unwrap();
    server.restart();
    assert!(Device::returning(&server, &token).waiting().is_empty());
}
