//! An application server that pipelines bursts of messages. Each URL has one sender, so the order of its messages is
//! known.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use serde_json::{Value, json};

use super::audit::{Audit, Occurrence, SentMessage};
use super::client::Client;
use super::context::StepContext;
use super::random::{every, one_in};
use crate::protocols::Service;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(6);

/// Every notification has this text, and its number in the unsigned `id`.
const TEXT: &str = "simulated";

/// The one GCM topic.
pub const TOPIC: &str = "news";

/// The key is fixed because addresses are hashes of it, and an address determines a thread or a bucket.
pub const PUBLIC_KEY: &str = "\
    MIIBIjANBgkqhkiG9w0BAQEFAAOCAQ8AMIIBCgKCAQEAuh5zCNhSOt+phyPQTYUzy5aqZiDOT4ZBO+Tx6jvqSO1QR3xarJq9hdvP\
    z/vbuaJIT3XyknRCaMgAjaOmf5KHTWKmG3pPWuDSOfN9e3k2/epCRegS6MwqXWz2CPWkBehyAuWKcFmHYF+mZWkJ+FTh+qLTGvGq\
    Oqr4VBObPiXmzYjfejStpDRs8r+lIaeaGgBa8BFeUej9x+ES2MILXsiMwU95zwXmjmuVvUpWU/ApueEY00VGyJ3oeQhlm4fSotgH\
    f0SDQz6YR7SyEMFxFTpvtu0wEut4l7xK0jzERi6Z3dfj04lmQggrEENldWCrWo/QOpLfCMCQBTbXimhHpb7U0wIDAQAB";

/// The signature of [`TEXT`] by [`PUBLIC_KEY`]'s private key.
const SIGNATURE: &str = "\
    oOXj+RaWendJ6AVe2s/oaoaWDv9B3T+c61ltw+Yin3fKBVlLAOc4Fl9pOzy+elhSYkgV48tbOWMrC+tVWZ3/udantZy5/AMkkUzI\
    PZkXQMYYN1S5SyqmsUCs3/A9bkCJNwax2HmsWgGyoMD9kgJIoIYPNs/BYzdEJL1xRv2XejQRePFEidH5WF4acw3Y821BMgt9KvXa\
    sWmNb7g0osTJfAC+vfUDeWUS8x2j/UlGLM3RLSQvqsotrHGLK+sYeuPr0/1md+GWSJEY/JRoZvhH0kBRVyrDNMlhTheiP/ooMoJW\
    9Z/ZAbdoPDvB2ijrzPJOM/SF4aQpV84hSopBOqlPzQ==";

pub struct Sender {
    index: usize,

    sender_count: usize,
    /// The mean seconds between its bursts.
    burst_every: f32,
    client: Option<Client>,
    /// The message numbers of each unanswered request. Only a multicast has more than one.
    unanswered: VecDeque<Range<usize>>,
}

impl Sender {
    pub fn new(index: usize, sender_count: usize) -> Self {
        let burst_every = fastrand::choice([0.3, 1.0, 5.0]).unwrap();
        Self { index, sender_count, burst_every, client: None, unanswered: VecDeque::new() }
    }

    pub fn is_waiting(&self) -> bool {
        !self.unanswered.is_empty()
    }

    pub fn step(&mut self, context: &mut StepContext) {
        if let Some(client) = &mut self.client {
            if client.step(context) {
                while let Some((status, body)) = client.response() {
                    match self.unanswered.pop_front() {
                        Some(numbers) => {
                            for (index, number) in numbers.enumerate() {
                                let status = gcm_status(&body, index).unwrap_or(status);
                                context.trace(format_args!("message {number} < {status}"));
                                context.audit.answer(number, status);
                            }
                        }
                        None => assert_eq!(status, 503, "an answer to no request: {body}"),
                    }
                }
            }
            if client.is_closed || client.last_input_at + ANSWER_TIMEOUT < context.now {
                self.client = None;
                self.unanswered.clear();
            }
        }
        if context.injects_faults && every(self.burst_every) && self.unanswered.len() < 200 {
            let urls: Vec<_> = (self.index..context.audit.urls.len()).step_by(self.sender_count).collect();
            let Some(favourite) = fastrand::choice(&urls) else { return };
            let burst = if one_in(12) { fastrand::u32(50..160) } else { fastrand::u32(1..4) };
            for _ in 0..burst {
                let url = if one_in(2) { favourite } else { fastrand::choice(&urls).unwrap() };
                self.post_to(*url, &urls, context);
            }
        }
    }

    /// Posts one message. A message for a GCM app may be multicast to the apps among `others`.
    pub fn post_to(&mut self, url: usize, others: &[usize], context: &mut StepContext) {
        let client = self.client.get_or_insert_with(|| Client::connect(context));
        let first = context.audit.next_number();
        // The answer timeout counts from the first unanswered request.
        if self.unanswered.is_empty() {
            client.last_input_at = context.now;
        }
        match context.audit.urls[url].service {
            Service::Gcm => post_gcm(client, url, others, context.audit),
            _ => post(client, url, context.audit),
        }
        self.unanswered.push_back(first..context.audit.next_number());
    }
}

fn post(client: &mut Client, url: usize, audit: &mut Audit) {
    let (number, target) = (audit.next_number(), &audit.urls[url]);
    let mut message = SentMessage::to(url);
    message.may_expire = one_in(8);
    let ttl = if message.may_expire { fastrand::u32(1..4) } else { 86_400 };
    if target.service == Service::Notify {
        let body = json!({
            "messageType": "notification", "message": TEXT, "signature": SIGNATURE, "id": number, "ttl": ttl,
        });
        client.request("POST", &target.path, "", &body.to_string());
    } else {
        message.is_live_only = message.may_expire && one_in(2);
        message.wakes = !one_in(6);
        message.topic = (!message.may_expire && one_in(6)).then(|| fastrand::u8(..2));
        let headers = [
            format!("Content-Encoding: aes128gcm\r\nTTL: {}\r\n", if message.is_live_only { 0 } else { ttl }),
            format!("Urgency: {}\r\n", if message.wakes { "normal" } else { "low" }),
            message.topic.map_or_else(String::new, |topic| format!("Topic: {topic}\r\n")),
        ];
        let size = if one_in(8) { fastrand::usize(..4000) } else { 0 };
        client.request("POST", &target.path, &headers.concat(), &format!("{number:<size$}"));
    }
    audit.send(message);
}

/// Sometimes multicasts to all the apps among `others`. The data holds each recipient's message number under its name.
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
    audit.count(Occurrence::Multicast, (urls.len() > 1).into());
    for url in urls {
        audit.send(SentMessage::to(url));
    }
}

/// GCM reports a refusal in the body of a 200. This returns the equivalent HTTP status, if recipient `index` was
/// refused.
fn gcm_status(body: &str, index: usize) -> Option<u16> {
    let body: Value = serde_json::from_str(body).ok().filter(|body: &Value| body["errno"].is_null())?;
    match body["results"][index]["error"].as_str().or(body["error"].as_str())? {
        "Unavailable" => Some(503),
        error if error.ends_with("RateExceeded") => Some(429),
        _ => Some(404),
    }
}
