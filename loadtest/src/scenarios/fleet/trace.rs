//! A message to the topic, as its sender follows and recalls it at `/fcm/messages`.

use std::time::Duration;

use serde::Deserialize;

use super::census::{Census, Presence};
use super::paging::{Listing, ROWS_MAX};
use crate::api::Api;
use crate::clock;
use crate::report::Value;
use crate::run::Run;
use crate::worker::stamp::Stamp;
use crate::worker::xmpp::TOPIC;

/// What has become of a message's copies.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq)]
pub struct Outcomes {
    pub recipients: u64,
    pub acknowledged: u64,
    pub waiting: u64,
    pub expired: u64,
    pub skipped: u64,
    pub recalled: u64,
}

pub struct Message {
    sender: Api,
    path: String,
}

impl Message {
    /// `sequence` counts the messages that went before, as the devices' audit does.
    pub fn send(run: &Run, sequence: u32, payload_bytes: u16) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Accepted {
            message_id: u64,
        }
        let (sender, width) = (run.gcm_sender()?, usize::from(payload_bytes));
        let stamp = Stamp { device: Stamp::EVERYONE, sequence, due: clock::now() }.text();
        let body = format!(r#"{{"to":"/topics/{TOPIC}","data":{{"text":"{stamp:x<width$}"}}}}"#);
        let Accepted { message_id } = sender.json("POST", "/fcm/send", &body)?.body;
        Ok(Self { sender, path: format!("/fcm/messages/{message_id}") })
    }

    pub fn until_counted(&self, run: &mut Run, expected: &Outcomes) -> Result<(), String> {
        let subject = format!("the counts of {}", self.path);
        run.until_equal(&subject, expected, |_| Ok(self.sender.json("GET", &self.path, "")?.body))
    }

    /// Checks that it waits for just the devices that are away.
    pub fn list_waiting(&self, run: &mut Run, census: &Census) -> Result<(), String> {
        run.phase("listing the devices that it waits for");
        let listing = Listing {
            api: &self.sender,
            path: format!("{}?list=waiting", self.path),
            page_rows: ROWS_MAX,
            expected: census.with(Presence::Away).collect(),
            is_by_name: false,
        };
        let walk = listing.walk(run, usize::MAX, |_, _| true)?;
        run.report.add("waiting", "  waiting, and listed", Value::Count(walk.rows as u64));
        run.report.add("waiting_list_pages", "    in pages", Value::Count(walk.pages.len() as u64));
        run.report.add("waiting_list", "    which took", Value::Time(walk.time()));
        run.report.add("waiting_list_worst_page", "    the worst", Value::Time(walk.worst_page()));
        Ok(())
    }

    /// Returns how long the answer took.
    pub fn recall(&self) -> Result<Duration, String> {
        Ok(self.sender.json::<Outcomes>("DELETE", &self.path, "")?.time)
    }
}
