//! The client library's runner, and `rouse device` on it.

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::net::TcpListener;
use std::time::Instant;

use rouse_client::{Client, Config, Error, Event, GCM, Message, Network};
use serde_json::json;

use crate::gcm::{self, Ccs};
use crate::harness::{Mode, PATIENCE, Sender, Server, rouse};
use crate::wakeup_proxy;

pub fn config(server: &Server) -> Config {
    Config::new(&server.url()).unwrap().ca_file(server.path("cert.pem"))
}

pub fn open(server: &Server, config: Config) -> Client {
    Client::open(config, server.path("state.json")).unwrap()
}

/// Runs it until `find` takes an event or an error.
#[track_caller]
pub fn until<T>(client: &mut Client, mut find: impl FnMut(Result<Event, Error>) -> Option<T>) -> T {
    let (began, mut seen) = (Instant::now(), Vec::new());
    while let Some(left) = PATIENCE.checked_sub(began.elapsed()) {
        if let Some(event) = client.next_event_within(left).transpose() {
            seen.push(format!("{event:?}"));
            if let Some(found) = find(event) {
                return found;
            }
        }
    }
    panic!("it did not come: {seen:#?}");
}

#[track_caller]
pub fn address(client: &mut Client) -> String {
    until(
        client,
        |event| if let Event::Registered { address, .. } = event.unwrap() { Some(address) } else { None },
    )
}

#[track_caller]
pub fn message(client: &mut Client) -> Message {
    until(client, |event| if let Event::Message(message) = event.unwrap() { Some(message) } else { None })
}

#[track_caller]
pub fn await_event(client: &mut Client, is_it: impl Fn(&Event) -> bool) {
    until(client, |event| is_it(&event.unwrap()).then_some(()))
}

pub fn is_connected(event: &Event) -> bool {
    matches!(event, Event::Connected { .. })
}

fn path_of(url: &str) -> String {
    url::Url::parse(url).unwrap().path().into()
}

#[test]
fn each_service_delivers_over_tls_and_only_what_was_not_taken_comes_again() {
    let server = Server::start(Mode { tls: true, ..Mode::ANY }, &gcm::settings(""));
    let channel = crate::harness::Browser::channel(1);
    let config =
        config(&server).gcm("123", "app").notify(&Sender::pbkbase64(), None).web_push(&channel, None);
    let mut client = open(&server, config.clone().topic("news"));
    let addresses = [(); 3].map(|()| address(&mut client));
    await_event(&mut client, is_connected);
    gcm::post(&server, "/topics/news", "by topic", json!({}));
    let by_topic = message(&mut client);
    assert_eq!((&*by_topic.from, &*by_topic.text()), ("/topics/news", r#"{"n":"by topic"}"#));
    client.acknowledge(&by_topic).unwrap();
    Sender::to(&server).send(&path_of(&addresses[1]), "signed");
    server.http().push_all(&path_of(&addresses[2]), "", &["sealed"]);
    let [signed, sealed] = [(); 2].map(|()| message(&mut client));
    assert_eq!([signed.text(), sealed.text()], ["signed", "sealed"]);
    client.acknowledge(&sealed).unwrap();
    drop(client);

    let mut client = open(&server, config);
    assert_eq!(message(&mut client).text(), "signed");
    await_event(&mut client, is_connected);
    gcm::post(&server, "/topics/news", "it has left", json!({}));
    gcm::post(&server, &addresses[0], "by id", json!({}));
    assert_eq!(message(&mut client).text(), r#"{"n":"by id"}"#);
}

#[test]
fn an_upstream_message_waits_on_disk_and_one_that_is_too_large_is_given_up() {
    let server = Server::start(Mode::ANY, &gcm::settings(""));
    let config = config(&server).gcm("123", "app");
    let mut client = open(&server, config.clone());
    let large = client.send(GCM, &json!({"n": "x".repeat(5000)}).to_string()).unwrap();
    let small = client.send(GCM, r#"{"n":"kept"}"#).unwrap();
    drop(client);
    let mut client = open(&server, config);
    await_event(&mut client, |event| matches!(event, Event::Rejected { name, .. } if *name == large));
    await_event(&mut client, |event| matches!(event, Event::Sent(id) if *id == small));
    let upstream = Ccs::new(&server, "123").message();
    assert_eq!(json!([upstream["message_id"], upstream["data"]]), json!([small, {"n": "kept"}]));
}

#[test]
fn a_state_that_cannot_be_used_is_an_error_and_is_left_alone() {
    let server = Server::start(Mode::ANY, &gcm::settings(""));
    let (config, state) = (config(&server).gcm("123", "app"), server.path("state.json"));
    let mut client = open(&server, config.clone());
    let id = address(&mut client);
    assert!(matches!(Client::open(config.clone(), &state), Err(Error::StateInUse)));

    // A folder in the place of the next draft makes each save fail.
    fs::create_dir(server.path("state.json.new")).unwrap();
    gcm::post(&server, &id, "mail", json!({}));
    let mail = message(&mut client);
    assert!(matches!(client.send(GCM, "{}"), Err(Error::Io { .. })));
    assert!(matches!(client.acknowledge(&mail), Err(Error::Io { .. })));
    assert!(matches!(client.next_event(), Err(Error::Io { .. })));
    assert_eq!(server.messages("acknowledged"), 0);
    fs::remove_dir(server.path("state.json.new")).unwrap();
    client.next_event_within(Default::default()).unwrap();
    crate::harness::eventually_eq(|| server.messages("acknowledged"), 1);
    assert_eq!(server.messages("relayed"), 0);
    drop(client);

    for damaged in [&fs::read(&state).unwrap()[..40], b""] {
        fs::write(&state, damaged).unwrap();
        assert!(matches!(Client::open(config.clone(), &state), Err(Error::DamagedState(_))));
        assert_eq!(fs::read(&state).unwrap(), damaged);
    }
}

#[test]
fn a_server_that_does_not_know_it_gives_it_no_new_identity_unasked() {
    let [first, second] = [(); 2].map(|()| Server::start(Mode::ANY, ""));
    let id = |event: Result<_, _>| if let Ok(Event::Id(id)) = event { Some(id) } else { None };
    let old = until(&mut open(&first, config(&first)), id);
    let mut client = open(&first, config(&second));
    assert!(matches!(client.next_event(), Err(Error::IdentityRejected)));
    assert!(client.next_event_within(std::time::Duration::from_millis(100)).unwrap().is_none());
    client.forget_identity().unwrap();
    assert_ne!(until(&mut client, id), old);
}

#[test]
fn a_server_that_talks_nonsense_is_named() {
    let (listener, folder) = (TcpListener::bind("127.0.0.1:0").unwrap(), tempfile::tempdir().unwrap());
    let config = Config::new(&format!("ws://{}", listener.local_addr().unwrap())).unwrap();
    let answer = std::thread::spawn(move || {
        let (mut socket, _) = listener.accept().unwrap();
        socket.read_exact(&mut [0]).and_then(|()| socket.write_all(b"SSH-2.0-OpenSSH\r\n")).unwrap();
        socket
    });
    let event = Client::open(config, folder.path().join("state")).unwrap().next_event().unwrap();
    assert!(
        matches!(&event, Event::Disconnected(error) if error.kind() == ErrorKind::InvalidData),
        "{event:?}"
    );
    answer.join().unwrap();
}

#[test]
fn it_follows_a_redirect() {
    let target = Server::start(Mode::ANY, "");
    let first = Server::start(Mode::ANY, &format!("channel.redirect = '{}'", target.address));
    let mut client = open(&first, config(&first));
    await_event(&mut client, is_connected);
    crate::harness::eventually_eq(|| target.metric("devices_connected"), 1);
}

#[test]
fn it_is_woken_by_tcp_by_the_server_and_by_a_proxy() {
    let proxy = wakeup_proxy::proxy("");
    let direct = "[[wakeup.networks]]\nmcc = 214\nmnc = 7\nranges = ['127.0.0.1']\nprotocol = 'tcp'";
    for network in [direct.into(), wakeup_proxy::network(7, &proxy.url(), "protocol = 'tcp'")] {
        let server = wakeup_proxy::server(&network);
        let config = config(&server).notify(&Sender::pbkbase64(), None).wake_by_tcp();
        let network = Network::Mobile("214".into(), "07".into());
        let mut client = open(&server, config.sleep("0.0.0.0:0".parse().unwrap(), network));
        let path = path_of(&address(&mut client));
        await_event(&mut client, |event| matches!(event, Event::Asleep));
        Sender::to(&server).send(&path, "by TCP");
        assert_eq!(message(&mut client).text(), "by TCP");
    }
    crate::harness::eventually_eq(|| proxy.metric("wakeup_proxy_tcp_total{outcome=\"sent\"}"), 1);
}

#[test]
fn the_command_enrols_follows_a_topic_and_sends_upstream() {
    let server = Server::start(Mode::ANY, &gcm::settings("[[fleets]]\nname = 'tills'"));
    let url = format!("{}/e/{}", server.url(), crate::fleets::issue_code(&server, "tills", "T-1"));
    let device = |flags: &[&str]| {
        let mut command = rouse(server.folder.path());
        let output = command
            .args(["device", &url, "--sender", "123", "--topic", "news"])
            .args(flags)
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    assert!(device(&["--upstream", r#"{"n":"up"}"#, "--count", "0"]).starts_with("Registration id: "));
    assert_eq!(Ccs::new(&server, "123").message()["data"], json!({"n": "up"}));
    gcm::post(&server, "/devices/T-1", "by name", json!({}));
    gcm::post(&server, "/topics/news", "by topic", json!({}));
    let printed = device(&["--count", "2"]);
    assert!(printed.contains(r#"{"n":"by name"}"#) && printed.contains(r#"{"n":"by topic"}"#), "{printed}");

    // The code is spent.
    let mut thief = rouse(server.folder.path());
    thief.args(["device", &url, "--sender", "123", "--state", "other.json"]);
    assert!(crate::commands::failure(&mut thief).contains("has been used"));
}

#[test]
fn the_command_keeps_the_identity_that_a_release_has_saved() {
    let server = Server::start(Mode::ANY, "");
    let (token, path) = crate::harness::Device::absent(&server, "saved");
    Sender::to(&server).send(&path, "waiting");
    fs::write(
        server.path("state.json"),
        json!({"version": 1, "uatoken": token, "watoken": "saved"}).to_string(),
    )
    .unwrap();
    let mut command = rouse(server.folder.path());
    let output =
        command.args(["device", &server.url(), "--state", "state.json", "--count", "1"]).output().unwrap();
    assert_eq!(String::from_utf8(output.stdout).unwrap(), "waiting\n");
}
