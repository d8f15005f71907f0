//! A channel device with an app of GCM's sender 123.

use serde_json::json;

use super::client::{Dialect, Route};
use super::percent_encoded;
use crate::gcm;
use crate::harness::{Channel, Response, Server};
use crate::sleep::Radio;

pub struct App {
    pub channel: Channel,
    pub registration_id: String,
}

impl App {
    #[track_caller]
    pub fn new(server: &Server, route: &Route) -> Self {
        let mut channel = Dialect::Channel.enrol(server, route).into_channel();
        Self { registration_id: gcm::register(&mut channel, "123", "app"), channel }
    }

    /// On a terminal of this name.
    #[track_caller]
    pub fn named(server: &Server, name: &str) -> Self {
        Self::new(server, &Route::named(server, name))
    }

    /// The status of its own `subscribe` or `unsubscribe`.
    pub fn change(&mut self, message_type: &str, topic: &str) -> u64 {
        gcm::change(&mut self.channel, message_type, &self.registration_id, topic)
    }

    #[track_caller]
    pub fn following(mut self, topic: &str) -> Self {
        assert_eq!(self.change("subscribe", topic), 200);
        self
    }

    /// Expects just these messages, and acknowledges them.
    #[track_caller]
    pub fn expect(&mut self, texts: &[&str]) {
        assert_eq!(gcm::receive_all(&mut self.channel, texts.len()), texts);
    }

    /// Returns its credentials.
    pub fn leave(self) -> String {
        self.channel.leave()
    }

    #[track_caller]
    pub fn offer_to_sleep(&mut self, radio: &Radio) {
        let reply =
            self.channel.ask("NOTIFY", json!({"messageType": "registerUA", "data": radio.offer("7")}));
        assert_eq!(reply["pushMode"], "udp");
    }

    /// Returns its credentials once the server has taken up its offer.
    #[track_caller]
    pub fn fall_asleep(mut self) -> String {
        assert_eq!(self.channel.expect_close().0, 4774);
        self.channel.credentials()
    }
}

/// Has a device return, and expects it to have just these messages before one that is sent now.
#[track_caller]
pub fn expect_waiting(server: &Server, credentials: &str, texts: &[&str]) {
    let mut channel = Channel::returning(server, credentials);
    for text in texts {
        assert_eq!(gcm::receive(&mut channel)["data"]["n"], *text);
    }
    let registration_id = gcm::register(&mut channel, "123", "app");
    gcm::post(server, &registration_id, "last", json!({}));
    assert_eq!(gcm::receive_all(&mut channel, 1), ["last"]);
    channel.leave();
}

pub fn request_as(server: &Server, sender: &str, method: &str, path: &str) -> Response {
    server.http().request(method, path, &format!("Authorization: key=key-{sender}\r\n"), "")
}

/// Sender 123 puts a device in a topic, or takes it out. `device` is a name or a registration id.
pub fn set_topic(server: &Server, method: &str, topic: &str, device: &str) -> Response {
    request_as(server, "123", method, &format!("/fcm/topics/{topic}/{}", percent_encoded(device)))
}
