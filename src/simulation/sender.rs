//! An application server, which pipelines bursts of messages. A URL has one sender, so its order is known.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use serde_json::{Value, json};

use super::audit::{Audit, Letter, Seen};
use super::client::Client;
use super::world::Scene;
use super::{every, one_in};
use crate::protocols::Service;

const PATIENCE: Duration = Duration::from_secs(6);

/// Every notification has this text, and its number in the unsigned `id`.
const TEXT: &str = "simulated";

/// The one GCM topic.
pub const TOPIC: &str = "news";

/// It is fixed, since addresses are hashes of it, and an address decides a thread or a bucket.
pub const PUBLIC_KEY: &str = "\
    MIIBIjANBgkqhkiG9w0BAQEFAAOCAQ8AMIIBCgKCAQEAuh5zCNhSOt+phyPQTYUzy5aqZiDOT4ZBO+Tx6jvqSO1QR3xarJq9hdvP\
    z/vbuaJIT3XyknRCaMgAjaOmf5KHTWKmG3pPWuDSOfN9e3k2/epCRegS6MwqXWz2CPWkBehyAuWKcFmHYF+mZWkJ+FTh+qLTGvGq\
    Oqr4VBObPiXmzYjfejStpDRs8r+lIaeaGgBa8BFeUej9x+ES2MILXsiMwU95zwXmjmuVvUpWU/ApueEY00VGyJ3oeQhlm4fSotgH\
    f0SDQz6YR7SyEMFxFTpvtu0wEut4l7xK0jzERi6Z3dfj04lmQggrEENldWCrWo/QOpLfCMCQBTbXimhHpb7U0wIDAQAB";

/// That key's, of [`TEXT`].
const SIGNATURE: &str = "\
    oOXj+RaWendJ6AVe2s/oaoaWDv9B3T+c61ltw+Yin3fKBVlLAOc4Fl9pOzy+elhSYkgV48tbOWMrC+tVWZ3/udantZy5/AMkkUzI\
    PZkXQMYYN1S5SyqmsUCs3/A9bkCJNwax2HmsWgGyoMD9kgJIoIYPNs/BYzdEJL1xRv2XejQRePFEidH5WF4acw3Y821BMgt9KvXa\
    sWmNb7g0osTJfAC+vfUDeWUS8x2j/UlGLM3RLSQvqsotrHGLK+sYeuPr0/1md+GWSJEY/JRoZvhH0kBRVyrDNMlhTheiP/ooMoJW\
    9Z/ZAbdoPDvB2ijrzPJOM/SF4aQpV84hSopBOqlPzQ==";

pub struct Sender {
    index: usize,
    /// How many senders there are.
    of: usize,
    /// The mean seconds between its bursts.
    rest: f32,
    client: Option<Client>,
    /// The messages of each request. Only a multicast has more than one.
    unanswered: VecDeque<Range<usize>>,
}

impl Sender {
    pub const MAX: usize = 6;

    pub fn new(index: usize, of: usize) -> Self {
        let rest = fastrand::choice([0.3, 1.0, 5.0]).unwrap();
        Self { index, of, rest, client: None, unanswered: VecDeque::new() }
    }

    pub fn is_waiting(&self) -> bool {
        !self.unanswered.is_empty()
    }

    pub fn step(&mut self, scene: &mut Scene) {
        if let Some(client) = &mut self.client {
            if client.step(scene) {
                while let Some((status, body)) = client.response() {
                    match self.unanswered.pop_front() {
                        Some(numbers) => {
                            for (index, number) in numbers.enumerate() {
                                let status = gcm_status(&body, index).unwrap_or(status);
                                scene.trace(format_args!("message {number} < {status}"));
                                scene.audit.answer(number, status);
                            }
                        }
                        None => assert_eq!(status, 503, "an answer to no request: {body}"),
                    }
                }
            }
            if client.is_closed || client.heard_at + PATIENCE < scene.now {
                (self.client, self.unanswered) = Default::default();
            }
        }
        if scene.is_stormy && every(self.rest) && self.unanswered.len() < 200 {
            let urls: Vec<_> = (self.index..scene.audit.urls.len()).step_by(self.of).collect();
            let Some(favourite) = fastrand::choice(&urls) else { return };
            for _ in 0..if one_in(12) { fastrand::u32(50..160) } else { fastrand::u32(1..4) } {
                let url = if one_in(2) { favourite } else { fastrand::choice(&urls).unwrap() };
                self.post_to(*url, &urls, scene);
            }
        }
    }

    /// A message for an app may go to those among the `others` too.
    pub fn post_to(&mut self, url: usize, others: &[usize], scene: &mut Scene) {
        let (client, first) =
            (self.client.get_or_insert_with(|| Client::connect(scene)), scene.audit.next_number());
        // Its patience counts from here.
        if self.unanswered.is_empty() {
            client.heard_at = scene.now;
        }
        match scene.audit.urls[url].service {
            Service::Gcm => post_gcm(client, url, others, scene.audit),
            _ => post(client, url, scene.audit),
        }
        self.unanswered.push_back(first..scene.audit.next_number());
    }
}

fn post(client: &mut Client, url: usize, audit: &mut Audit) {
    let (number, target) = (audit.next_number(), &audit.urls[url]);
    let mut letter = Letter::to(url);
    letter.may_expire = one_in(8);
    let ttl = if letter.may_expire { fastrand::u32(1..4) } else { 86_400 };
    if target.service == Service::Notify {
        let body = json!({
            "messageType": "notification", "message": TEXT, "signature": SIGNATURE, "id": number, "ttl": ttl,
        });
        client.request("POST", &target.path, "", &body.to_string());
    } else {
        letter.is_live_only = letter.may_expire && one_in(2);
        letter.wakes = !one_in(6);
        letter.topic = (!letter.may_expire && one_in(6)).then(|| fastrand::u8(..2));
        let headers = [
            format!("Content-Encoding: aes128gcm\r\nTTL: {}\r\n", if letter.is_live_only { 0 } else { ttl }),
            format!("Urgency: {}\r\n", if letter.wakes { "normal" } else { "low" }),
            letter.topic.map_or_else(String::new, |topic| format!("Topic: {topic}\r\n")),
        ];
        let size = if one_in(8) { fastrand::usize(..4000) } else { 0 };
        client.request("POST", &target.path, &headers.concat(), &format!("{number:<size$}"));
    }
    audit.send(letter);
}

/// Sometimes it goes to all the apps among `others` too. Each finds its message's number under its own name.
fn post_gcm(client: &mut Client, url: usize, others: &[usize], audit: &mut Audit) {
    let is_app = |url: &usize| audit.urls[*url].service == Service::Gcm && audit.urls[*url].name != TOPIC;
    let urls =
        if is_app(&url) && one_in(3) { others.iter().copied().filter(is_app).collect() } else { vec![url] };
    let numbers = urls
        .iter()
        .zip(audit.next_number()..)
        .map(|(url, number)| (audit.urls[*url].name.clone(), number.to_string().into()));
    let mut body = json!({"data": serde_json::Map::from_iter(numbers), "time_to_live": 86_400});
    match &Vec::from_iter(urls.iter().map(|url| &*audit.urls[*url].path))[..] {
        [only] => body["to"] = json!(only),
        several => body["registration_ids"] = json!(several),
    }
    client.request(
        "POST",
        "/gcm/send",
        "Authorization: key=simulated\r\nContent-Type: application/json\r\n",
        &body.to_string(),
    );
    audit.count(Seen::Multicast, (urls.len() > 1).into());
    urls.into_iter().for_each(|url| audit.send(Letter::to(url)));
}

/// GCM tells of a refusal in the body of a 200.
fn gcm_status(body: &str, index: usize) -> Option<u16> {
    let body: Value = serde_json::from_str(body).ok().filter(|body: &Value| body["errno"].is_null())?;
    match body["results"][index]["error"].as_str().or(body["error"].as_str())? {
        "Unavailable" => Some(503),
        error if error.ends_with("RateExceeded") => Some(429),
        _ => Some(404),
    }
}
