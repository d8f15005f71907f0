//! GCM: both senders' interfaces, and the device's service.

mod ccs;
mod device;
mod downstream;
mod http;
mod reload;
mod stream;
mod topics;
mod upstream;

use serde_json::{Value, json};

pub use self::ccs::Ccs;
use crate::harness::{Channel, Mode, Response, Server};

const CATEGORY: &str = "com.example.app";

/// Senders 123 and 456, whose keys are `key-` and their id. `more` may go on with the `[gcm]` table.
pub fn settings(more: &str) -> String {
    format!(
        "[tls]\ncert = 'cert.pem'\nkey = 'key.pem'\n[gcm]\nxmpp_listen = '127.0.0.1:0'\n\
         senders = [{{id = 123, api_key = 'key-123'}}, {{id = '456', api_key = 'key-456'}}]\n{more}"
    )
}

fn start(more: &str) -> Server {
    Server::start(Mode::ANY, &settings(more))
}

pub fn register(channel: &mut Channel, sender: &str, category: &str) -> String {
    let reply =
        channel.ask("GCM", json!({"messageType": "register", "sender": sender, "category": category}));
    reply["registration_id"].as_str().unwrap_or_else(|| panic!("{reply}")).into()
}

/// A device with an app of sender 123, and the app's registration id.
fn registered(server: &Server) -> (Channel, String) {
    let mut channel = Channel::new(server);
    let id = register(&mut channel, "123", CATEGORY);
    (channel, id)
}

/// The status of a `subscribe`, `unsubscribe` or `unregister`.
pub fn change(channel: &mut Channel, message_type: &str, id: &str, topic: &str) -> u64 {
    let reply =
        channel.ask("GCM", json!({"messageType": message_type, "registration_id": id, "topic": topic}));
    reply["status"].as_u64().unwrap()
}

/// The next message, which it acknowledges.
#[track_caller]
pub fn receive(channel: &mut Channel) -> Value {
    let mut message = channel.incoming("GCM");
    let id = message.as_object_mut().unwrap().remove("message_id").unwrap();
    message.as_object_mut().unwrap().remove("broadcast_id");
    channel.tell("GCM", json!({"messageType": "ack", "message_id": id}));
    message
}

/// The `n` in the data of all the messages that are waiting, which it acknowledges.
#[track_caller]
pub fn receive_all(channel: &mut Channel, count: usize) -> Vec<String> {
    let texts = (0..count).map(|_| receive(channel)["data"]["n"].as_str().unwrap().into()).collect();
    channel.expect_nothing();
    texts
}

pub fn post_as(server: &Server, sender: &str, body: Value) -> Response {
    let headers = format!("Authorization: key=key-{sender}\r\nContent-Type: application/json\r\n");
    server.http().request("POST", "/gcm/send", &headers, body.to_string())
}

/// Sends `{"n": text}` as sender 123, with these options, and expects it to be taken.
#[track_caller]
pub fn post(server: &Server, to: &str, text: &str, mut options: Value) {
    (options["to"], options["data"]) = (to.into(), json!({"n": text}));
    let answer = post_as(server, "123", options).json();
    assert!(answer["success"] == 1 || answer["message_id"].is_number(), "{answer}");
}
