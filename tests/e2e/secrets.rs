//! A server with the wrong secrets, and who still depends on a retired one.

use serde_json::json;

use crate::clock::absent_browser;
use crate::commands::failure;
use crate::harness::{Browser, Channel, Device, Mode, Sender, Server, eventually};
use crate::sleep::{self, Radio};

/// The setting, with each secret made of one digit.
pub fn secrets(digits: &str) -> String {
    format!("secrets = {:?}\n", Vec::from_iter(digits.chars().map(|digit| digit.to_string().repeat(64))))
}

#[test]
fn a_server_without_the_store_s_secret_does_not_start_until_that_is_given_up() {
    let mut server = Server::start(Mode::ANY, &secrets("1"));
    let (uaid, path) = absent_browser(&server);
    server.http().push_all(&path, "", &["kept"]);
    server.kill();
    server.configure(&secrets("23"));
    let error = failure(&mut server.command());
    assert!(error.contains("not in secrets") && error.contains("rouse store forget-secret"), "{error}");
    server.configure(&secrets("21"));
    server.restart();
    assert_eq!(Browser::returning(&server, &uaid).take(1), ["kept"]);

    server.kill();
    server.configure(&secrets("3"));
    // On Redis the killed node's lease has to run out first.
    eventually("it is forgotten", || {
        server.store_command("forget-secret").output().unwrap().status.success()
    });
    server.restart();
    assert_eq!(server.http().push(&path, "", "").status, 404);
}

#[test]
fn setting_secrets_over_a_generated_one_is_refused() {
    let mut server = Server::start(Mode::ANY, "store = 'embedded'");
    server.kill();
    server.configure(&format!("store = 'embedded'\n{}", secrets("1")));
    let error = failure(&mut server.command());
    assert!(error.contains("not in secrets") && error.contains("rouse-data/secret"), "{error}");
}

#[test]
fn each_use_of_a_retired_secret_is_counted() {
    let mut server = Server::start(Mode::ANY, &secrets("1"));
    let (uaid, path) = absent_browser(&server);
    let (token, credentials) = (server.token(), Channel::new(&server).leave());
    server.configure(&secrets("321"));
    server.restart();
    let uses = |secret: u8| {
        ["token", "push_url", "uaid", "channel_key"].map(|credential| {
            server.metric(&format!(
                "retired_secret_uses_total{{secret=\"{secret}\",credential=\"{credential}\"}}"
            ))
        })
    };
    let (_, new_path) = absent_browser(&server);
    server.http().push_all(&new_path, "", &["of the current secret"]);
    assert_eq!(uses(2), [0; 4]);

    Device::returning(&server, &token);
    server.http().push_all(&path, "", &["one", "two"]);
    Browser::returning(&server, &uaid);
    Channel::connect(&server).helo(60).renew(&credentials);
    assert_eq!([uses(1), uses(2)], [[0; 4], [1, 2, 1, 1]]);
}

#[test]
fn a_sleeping_channel_is_woken_for_a_new_key_and_keeps_its_mail_once_the_old_secret_has_gone() {
    let settings = |digits| secrets(digits) + &sleep::settings("'10m'");
    let (mut server, radio) = (Server::start(Mode::ANY, &settings("1")), Radio::on("127.0.0.1"));
    let fall_asleep = |mut channel: Channel| {
        let reply = channel.ask("NOTIFY", json!({"messageType": "registerUA", "data": radio.offer("7")}));
        assert_eq!(reply["pushMode"], "udp");
        assert_eq!(channel.expect_close().0, 4774);
        channel.credentials()
    };
    let mut channel = Channel::new(&server);
    let [path, _] = channel.subscribe();
    let old = fall_asleep(channel);

    server.configure(&settings("21"));
    server.restart();
    radio.expect_datagram();
    eventually("it is counted", || server.metric("devices_to_rekey") == 1);
    let new = fall_asleep(Channel::connect(&server).helo(3600).renew(&old));
    eventually("nobody is left", || server.metric("devices_to_rekey") == 0);

    server.configure(&settings("2"));
    server.restart();
    Sender::to(&server).send(&path, "kept");
    let mut channel = Channel::returning(&server, &new);
    channel.greet("NOTIFY");
    assert_eq!(channel.take("NOTIFY", 1), ["kept"]);
}
