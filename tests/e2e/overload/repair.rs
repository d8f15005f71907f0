//! `rouse store repair` saves all that can be read of a damaged store, lists the rest, and changes nothing in it.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::Signal;
use serde_json::json;

use crate::commands::failure;
use crate::gcm::{self, Ccs};
use crate::harness::{Browser, Channel, Device, Mode, Sender, Server, eventually, length, numbered, rouse};
use crate::monitor::{self, Consumer};

const SETTINGS: &str = "store = 'embedded'\n";

/// The folders of the keyspaces.
const DEVICES: usize = 1;
const MAIL: usize = 2;
const PAYLOADS: usize = 3;
const SUBSCRIPTIONS: usize = 4;

/// A browser that is away, with a small message and a large one waiting.
struct User {
    uaid: String,
    endpoint: String,
    mail: [String; 2],
}

impl User {
    fn new(server: &Server) -> Self {
        let mut browser = Browser::new(server);
        let (endpoint, uaid) = (browser.register(1, None), browser.leave());
        let mail =
            [100, 1000].map(|size| std::iter::repeat_with(fastrand::alphanumeric).take(size).collect());
        server.http().push_all(&endpoint, "", &mail);
        Self { uaid, endpoint, mail }
    }

    /// Whether its push URL still works, and how many of its messages come.
    fn remains(&self, server: &Server) -> (bool, usize) {
        let (mut browser, _) = Browser::hello(server, json!({"uaid": self.uaid}));
        let is_subscribed = server.http().push(&self.endpoint, "", "new").status == 201;
        browser.send(json!({"messageType": "unregister", "channelID": Browser::channel(2)}));
        let (mut texts, mut is_answered) = (Vec::new(), false);
        while !is_answered || is_subscribed && texts.last().is_none_or(|text| text != "new") {
            match browser.frame() {
                frame if frame["messageType"] == "notification" => texts.push(Browser::text_of(&frame)),
                _ => is_answered = true,
            }
        }
        texts.retain(|text| text != "new");
        assert!(texts.iter().all(|text| self.mail.contains(text)) && texts.len() <= 2, "{texts:?}");
        (is_subscribed, texts.len())
    }
}

/// A stopped server whose records are only in tables, as they are once fjall has replaced its journal.
fn aged(users: usize) -> (Server, Vec<User>) {
    let mut server = Server::start(Mode::ANY, SETTINGS);
    let users = (0..users).map(|_| User::new(&server)).collect();
    age(&mut server);
    (server, users)
}

fn age(server: &mut Server) {
    server.signal(Signal::INT);
    eventually("the server has stopped", || server.exit_status().is_some());
    let database = fjall::Database::builder(server.path("rouse-data/store")).open().unwrap();
    for name in database.list_keyspace_names() {
        let keyspace = database.keyspace(&name, Default::default).unwrap();
        keyspace.rotate_memtable_and_wait().unwrap();
        keyspace.major_compact().unwrap();
    }
    drop(database);
    // Opening it again deletes the tables that were replaced.
    drop(fjall::Database::builder(server.path("rouse-data/store")).open().unwrap());
    for file in contents(&server.path("rouse-data")).into_keys() {
        if file.extension().is_some_and(|extension| extension == "jnl") {
            fs::write(server.path("rouse-data").join(file), "").unwrap();
        }
    }
}

/// Each file under a folder, by its path from there.
fn contents(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut files = BTreeMap::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = PathBuf::from(entry.file_name());
        if entry.path().is_dir() {
            files.extend(contents(&entry.path()).into_iter().map(|(path, bytes)| (name.join(path), bytes)));
        } else {
            files.insert(name, fs::read(entry.path()).unwrap());
        }
    }
    files
}

/// A keyspace's largest table, or for payloads its largest blob file, by its path in the server's folder.
fn largest_file(server: &Server, keyspace: usize) -> String {
    let folder = format!(
        "rouse-data/store/keyspaces/{keyspace}/{}",
        if keyspace == PAYLOADS { "blobs" } else { "tables" }
    );
    let (name, _) = contents(&server.path(&folder)).into_iter().max_by_key(|(_, bytes)| bytes.len()).unwrap();
    format!("{folder}/{}", name.display())
}

fn rewrite(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

/// Repairs the server's store, starts the server on the result, and gives what the command printed.
fn repair(server: &mut Server, settings: &str) -> String {
    let before = contents(&server.path("rouse-data"));
    let output = server.store_command("repair").args(["store", "repaired"]).output().unwrap();
    let printed = String::from_utf8(output.stdout).unwrap();
    eprintln!("{printed}");
    assert!(
        output.status.success() && output.stderr.is_empty(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    assert!(contents(&server.path("rouse-data")) == before, "the original has changed");
    assert!(printed.contains("--data-dir repaired"));
    let secret = fs::read_to_string(server.path("repaired/secret"));
    assert!(secret.is_ok_and(|secret| !printed.contains(secret.trim())) || printed.contains("file secret"));
    if !printed.contains("file secret") {
        server.configure(&format!("data_dir = 'repaired'\n{settings}"));
        server.restart();
    }
    printed
}

#[track_caller]
fn expect_whole(server: &Server, users: &[User]) {
    users.iter().for_each(|user| assert_eq!(user.remains(server), (true, 2)));
}

#[test]
fn one_flipped_bit_in_a_table_of_devices_or_in_any_other_costs_nothing() {
    let (mut server, users) = aged(60);
    let files = [DEVICES, MAIL, PAYLOADS, SUBSCRIPTIONS].map(|keyspace| largest_file(&server, keyspace));
    files.iter().for_each(|file| rewrite(&server.path(file), |bytes| bytes[100] ^= 4));
    let printed = repair(&mut server, SETTINGS);
    for file in files {
        assert!(printed.contains(&format!("{file}: corrected a flipped bit at byte 100\n")));
    }
    assert!(printed.contains("Saved 60 devices, 60 subscriptions, 120 messages"));
    assert!(printed.contains("No record was lost"));
    expect_whole(&server, &users);
}

#[test]
fn mail_that_has_been_dropped_and_is_not_yet_removed_stays_gone() {
    let mut server = Server::start(Mode::ANY, SETTINGS);
    let mut browser = Browser::new(&server);
    let ([dropped, kept], uaid) = ([1, 2].map(|channel| browser.register(channel, None)), browser.leave());
    let mut sender = server.http();
    sender.push_all(&dropped, "", &numbered(0..900));
    sender.push_all(&kept, "", &["kept"]);
    let mut browser = Browser::returning(&server, &uaid);
    browser.send(json!({"messageType": "unregister", "channelID": Browser::channel(1)}));
    while browser.frame()["messageType"] != "unregister" {}
    server.kill();
    assert!(repair(&mut server, SETTINGS).contains("Saved 1 devices, 1 subscriptions, 1 messages"));
    assert_eq!(Browser::returning(&server, &uaid).take(1), ["kept"]);
}

#[test]
fn a_lost_table_of_devices_is_rebuilt_from_their_subscriptions_and_mail() {
    let (mut server, users) = aged(20);
    let file = largest_file(&server, DEVICES);
    fs::remove_file(server.path(&file)).unwrap();
    let printed = repair(&mut server, SETTINGS);
    assert!(printed.contains(&format!("{file}: missing")));
    assert_eq!(printed.matches("its record was rebuilt").count(), users.len());
    expect_whole(&server, &users);
}

#[test]
fn what_is_lost_with_a_block_is_listed_and_all_else_is_saved() {
    let (mut server, users) = aged(150);
    let files = [MAIL, PAYLOADS, SUBSCRIPTIONS].map(|keyspace| largest_file(&server, keyspace));
    for file in &files {
        rewrite(&server.path(file), |bytes| {
            let middle = bytes.len() / 2;
            bytes[middle..][..64].fill(0)
        });
    }
    let printed = repair(&mut server, SETTINGS);
    assert!(files.iter().all(|file| printed.contains(&format!("{file}: cannot read bytes "))));
    assert!(printed.contains("which held the records between mail of device "));

    let remains = Vec::from_iter(users.iter().map(|user| user.remains(&server)));
    let subscriptions = remains.iter().filter(|(is_subscribed, _)| !is_subscribed).count();
    let messages = remains.iter().map(|(_, messages)| 2 - messages).sum::<usize>();
    assert!((1..75).contains(&subscriptions) && (2..75).contains(&messages), "{subscriptions} {messages}");
    assert!(printed.contains(&format!("show {subscriptions} subscriptions and {messages} messages as lost")));
    let harmed = remains.iter().filter(|remains| **remains != (true, 2)).count();
    assert_eq!(printed.lines().filter(|line| line.starts_with("device ")).count(), harmed);
}

/// The store has tables, more in fjall's journal, and yet more in its own journals.
#[test]
fn whichever_file_is_damaged_all_is_saved_or_the_file_is_named() {
    let (mut original, mut users) = aged(2);
    for _ in 0..2 {
        original.restart();
        users.extend([User::new(&original), User::new(&original)]);
    }
    let watermark = || fs::read(original.path("rouse-data/watermark")).unwrap();
    let before = watermark();
    Device::absent(&original, "last");
    eventually("the watermark has followed", || watermark() != before);
    original.kill();

    let damages: [fn(&mut Vec<u8>); 3] = [
        |bytes| bytes.truncate(bytes.len() / 2),
        |bytes| bytes.iter_mut().rev().step_by(16).take(16).for_each(|byte| *byte ^= 0x40),
        |bytes| bytes.iter_mut().skip(3).take(16).for_each(|byte| *byte = !*byte),
    ];
    let (mut files, mut whole) = (contents(&original.path("rouse-data")), 0);
    for bytes in files.values_mut().filter(|bytes| bytes.ends_with(&[0; 4096])) {
        bytes.truncate(4096 * bytes.chunks(4096).take_while(|page| **page != [0; 4096]).count());
    }
    let cases = files
        .keys()
        .enumerate()
        .flat_map(|(index, name)| (0..length(1, 4)).map(move |kind| (name, (index + kind) % 4)));
    for (name, kind) in cases.clone() {
        eprintln!("damage {kind} to {}", name.display());
        let mut server = Server::prepare(Mode::ANY);
        server.configure(SETTINGS);
        for (path, bytes) in files.iter().map(|(path, bytes)| (server.path("rouse-data").join(path), bytes)) {
            fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, bytes)).unwrap();
        }
        let path = server.path("rouse-data").join(name);
        damages.get(kind).map_or_else(|| fs::remove_file(&path).unwrap(), |damage| rewrite(&path, damage));

        let printed = repair(&mut server, SETTINGS);
        if name == Path::new("secret") {
            assert!(printed.contains("the file secret is missing or damaged"));
        } else if users.iter().all(|user| user.remains(&server) == (true, 2)) {
            whole += 1;
        } else {
            let is_journal = name.extension().is_some_and(|extension| extension == "jnl");
            assert!(printed.contains(name.to_str().unwrap()) || is_journal && printed.contains("*.jnl"));
            assert!(printed.contains("could not be read"));
        }
    }
    assert!(whole > cases.count() * 2 / 3, "only {whole} stores were whole");
}

#[test]
fn unfinished_fan_outs_and_shared_push_urls_are_saved() {
    let mut server = Server::start(Mode::ANY, SETTINGS);
    let members = Vec::from_iter((0..60).map(|_| Device::absent(&server, "news")));
    let path = &members[0].1;
    Sender::to(&server).send_all(path, &numbered(0..100));
    server.kill();
    assert!(repair(&mut server, SETTINGS).contains("Saved 60 devices, 60 subscriptions"));
    Sender::to(&server).send(path, "100");
    for (token, _) in &members {
        assert_eq!(Device::returning(&server, token).take(101), numbered(0..101));
    }
}

#[test]
fn topics_upstream_messages_monitors_and_their_events_are_saved() {
    let settings = format!("{SETTINGS}{}\n{}", monitor::settings(Mode::ANY, ""), gcm::settings(""));
    let mut server = Server::start(Mode::ANY, &settings);
    let (monitor, mut channel) = (server.monitor("DataPoint", monitor::DURABLE), Channel::new(&server));
    channel.send("OUT:CHAT:1:recorded");
    let id = gcm::register(&mut channel, "123", "app");
    let followed = channel
        .ask("GCM", json!({"messageType": "subscribe", "registration_id": id, "topic": "/topics/news"}));
    assert_eq!(followed["status"], 200);
    channel.tell("GCM", json!({"messageType": "upstream", "registration_id": id, "message_id": "up"}));
    channel.expect_nothing();
    let credentials = channel.leave();
    let announce = |server: &Server, text| {
        assert_eq!(
            gcm::post_as(server, "123", json!({"to": "/topics/news", "data": {"n": text}})).status,
            200
        )
    };
    announce(&server, "before");
    age(&mut server);

    assert!(repair(&mut server, &settings).contains("No damage was found"));
    announce(&server, "after");
    assert_eq!(Consumer::of(&mut server, monitor).event()["DataPoint"]["data"], "recorded");
    assert_eq!(Ccs::new(&server, "123").message()["message_id"], "up");
    let mut channel = Channel::returning(&server, &credentials);
    for text in ["before", "after"] {
        assert_eq!(channel.incoming("GCM")["data"]["n"], text);
    }
}

#[test]
fn it_refuses_what_it_cannot_repair_or_would_harm() {
    let mut server = Server::start(Mode::ANY, SETTINGS);
    let folder = server.folder.path().to_owned();
    let refusal = |from: &str, to: &str| {
        let mut command: Command = rouse(&folder);
        failure(command.args(["store", "repair", from, to]))
    };
    assert!(refusal("rouse-data", "new").contains("in use"));
    server.kill();
    fs::create_dir_all(server.path("used/folder")).unwrap();
    let before = contents(&server.path("rouse-data"));
    for (from, to, cause) in [
        ("rouse-data", "used", "not empty"),
        ("rouse-data", "rouse-data", "leaves as it is"),
        ("rouse-data", "rouse-data/inner/new", "leaves as it is"),
        ("missing", "new", "holds no store"),
        ("redis://127.0.0.1:1", "new", "not for Redis"),
        ("rouse-data", "redis://127.0.0.1:1", "not for Redis"),
    ] {
        assert!(refusal(from, to).contains(cause), "{from} {to}");
    }
    assert!(contents(&server.path("rouse-data")) == before && !server.path("rouse-data/inner").exists());
    fs::write(server.path("rouse-data/format"), "99\n").unwrap();
    assert!(refusal("rouse-data", "new").contains("format 99"));
    assert!(!server.path("new").exists());
}
