//! Asks after a message that was sent.

use serde_json::{Value, json};

use super::app::request_as;
use super::{admin, percent_encoded};
use crate::gcm;
use crate::harness::{Response, Sender, Server, eventually_eq};

const COUNTS: [&str; 6] = ["recipients", "acknowledged", "waiting", "expired", "skipped", "recalled"];

pub struct Trace {
    /// What its sender was given.
    pub id: String,
    port: Port,
}

enum Port {
    /// As sender 123.
    Public,
    Admin {
        query: &'static str,
    },
}

impl Trace {
    /// Of a message that sender 123 has sent.
    pub fn of(id: &str) -> Self {
        Self { id: id.into(), port: Port::Public }
    }

    /// Sends `{"n": text}` as sender 123, with these options. `to` is a topic or one device.
    #[track_caller]
    pub fn send(server: &Server, to: &str, text: &str, mut options: Value) -> Self {
        (options["to"], options["data"]) = (to.into(), json!({"n": text}));
        let is_direct = !to.starts_with("/topics/");
        if is_direct {
            options["delivery_receipt_requested"] = true.into();
        }
        let answer = gcm::post_as(server, "123", options).json();
        let id = match is_direct {
            true => answer["results"][0]["message_id"].as_str().map(String::from),
            false => answer["message_id"].as_u64().map(|number| number.to_string()),
        };
        Self::of(&id.unwrap_or_else(|| panic!("{answer}")))
    }

    /// Sends a notification to a URL that several devices share.
    #[track_caller]
    pub fn notify(server: &Server, path: &str, text: &str) -> Self {
        let response = Sender::to(server).post(path, text, json!({}));
        assert_eq!((response.status, response.json()), (200, json!({"status": "ACCEPTED"})));
        Self { id: response.header("message-id").unwrap().into(), port: Port::Admin { query: "" } }
    }

    /// The same message of sender 123, through the admin port.
    pub fn for_operator(&self) -> Self {
        Self { id: self.id.clone(), port: Port::Admin { query: "sender=123&" } }
    }

    pub fn request(&self, server: &Server, method: &str, more: &str) -> Response {
        let id = percent_encoded(&self.id);
        match self.port {
            Port::Public => request_as(server, "123", method, &format!("/fcm/messages/{id}?{more}")),
            Port::Admin { query } => {
                admin::call(server, method, &format!("/api/messages/{id}?{query}{more}"))
            }
        }
    }

    #[track_caller]
    pub fn counts(&self, server: &Server) -> Value {
        counts_in(&self.request(server, "GET", ""))
    }

    /// The counts that `expected` leaves out must be 0.
    #[track_caller]
    pub fn await_counts(&self, server: &Server, mut expected: Value) {
        for name in COUNTS {
            expected.as_object_mut().unwrap().entry(name).or_insert(0.into());
        }
        eventually_eq(|| self.counts(server), expected);
    }

    /// Returns the counts in the answer.
    #[track_caller]
    pub fn recall(&self, server: &Server) -> Value {
        counts_in(&self.request(server, "DELETE", ""))
    }

    /// The pages of the devices for which it still waits.
    pub fn waiting(&self, server: &Server, limit: usize) -> Vec<Vec<Value>> {
        admin::pages(|after| {
            self.request(server, "GET", &format!("list=waiting&limit={limit}&after={after}")).json()
        })
    }
}

#[track_caller]
fn counts_in(response: &Response) -> Value {
    assert_eq!(response.status, 200, "{}", response.text());
    let body = response.json();
    COUNTS.into_iter().map(|name| (name, body[name].as_u64().unwrap_or_else(|| panic!("{body}")))).collect()
}
