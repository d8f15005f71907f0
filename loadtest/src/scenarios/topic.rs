//! A GCM message to the devices' topic, which its sender follows and recalls at `/fcm/messages`.

use std::time::Duration;

use anyhow::{Result, bail};
use serde::Deserialize;

use crate::api::Api;
use crate::run::Run;
use crate::worker::stamp::Stamp;

/// What has become of a message's copies, as the server counts them.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq)]
pub struct Outcomes {
    pub recipients: u64,
    pub acknowledged: u64,
    pub waiting: u64,
    pub expired: u64,
    pub skipped: u64,
    pub recalled: u64,
}

impl Outcomes {
    pub fn all_acknowledged(recipients: u64) -> Self {
        Self { recipients, acknowledged: recipients, ..Self::default() }
    }
}

/// A message that has yet to be sent.
pub struct Draft {
    /// How many messages went to the topic before it, which is how the devices' audit knows it.
    pub sequence: u32,
    /// The time from which its latencies count.
    pub due: Duration,
    pub payload_bytes: u16,
    /// With none, the server's default holds.
    pub time_to_live: Option<Duration>,
}

impl Draft {
    pub fn send(&self, sender: &Api, topic: &str) -> Result<Message> {
        #[derive(Deserialize)]
        #[serde(untagged)]
        enum Answer {
            Accepted { message_id: u64 },
            Refused { error: String },
        }
        let stamp = Stamp { device: Stamp::EVERYONE, sequence: self.sequence, due: self.due }.text();
        let width = usize::from(self.payload_bytes);
        let ttl =
            self.time_to_live.map(|ttl| format!(r#""time_to_live":{},"#, ttl.as_secs())).unwrap_or_default();
        let body = format!(r#"{{"to":"/topics/{topic}",{ttl}"data":{{"text":"{stamp:x<width$}"}}}}"#);
        match sender.json("POST", "/fcm/send", &body)?.body {
            Answer::Accepted { message_id } => {
                Ok(Message { sender: sender.clone(), path: format!("/fcm/messages/{message_id}") })
            }
            Answer::Refused { error } => {
                let cure = match error.as_str() {
                    "TopicsMessageRateExceeded" => {
                        "the fleet is at its max_rate or max_stored, or too many messages to topics are going \
                         out; raise that quota, or try later"
                    }
                    "MessageTooBig" => "give a lower --payload",
                    _ => "see the server's log",
                };
                bail!("the server refused a message to the topic with {error}: {cure}")
            }
        }
    }
}

/// A message that the server has accepted.
pub struct Message {
    pub sender: Api,
    /// Where its status is.
    pub path: String,
}

impl Message {
    /// Waits until the server's counts are those `expected`.
    pub fn until_counted(&self, run: &mut Run, expected: &Outcomes) -> Result<()> {
        let subject = format!("the counts of {}", self.path);
        run.until_equal(&subject, expected, |_| Ok(self.sender.json("GET", &self.path, "")?.body))
    }

    /// Recalls it, and returns how long the answer took.
    pub fn recall(&self) -> Result<Duration> {
        Ok(self.sender.json::<Outcomes>("DELETE", &self.path, "")?.time)
    }
}
