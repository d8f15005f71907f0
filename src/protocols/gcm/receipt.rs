//! A delivery receipt. Its JSON is stored when the message is accepted, and dated when a sender reads it.

use std::time::Duration;

use bytes::Bytes;

use super::DOMAIN;
use crate::model::{Item, Now, Timestamp};
use crate::wire::json;

/// The start of every receipt's JSON. No upstream message starts like this.
const START: &str = r#"{"message_type":"receipt""#;

/// The text before the time, which is the last member of `data`. It cannot occur inside a string, where its
/// quotes would be escaped.
const BEFORE_TIME: &str = r#","message_sent_timestamp":""#;

/// How far the store's clock may be ahead of this node's.
const CLOCK_ERROR: Duration = Duration::from_secs(60);

/// Builds a receipt. Until [`date`] corrects it, its time is when the message was accepted, by the store's clock.
pub(super) fn write(registration_id: &str, category: &str, message_id: &str, now: Timestamp) -> Bytes {
    let mut text = Vec::new();
    json::write_object(&mut text, |fields| {
        fields.text("message_type", "receipt").text("from", DOMAIN).text("category", category);
        fields.text("message_id", &format!("dr2:{message_id}")).object("data", |data| {
            data.text("message_status", "MESSAGE_SENT_TO_DEVICE").text("original_message_id", message_id);
            data.text("device_registration_id", registration_id).plain("message_sent_timestamp", now.0);
        });
    });
    text.into()
}

/// Fills in the category of a receipt that was written before the app was known.
pub(super) fn set_category(receipt: &[u8], category: &str) -> Bytes {
    const EMPTY: &str = r#""category":"""#;
    let mut member = br#""category":"#.to_vec();
    json::write_text(&mut member, category);
    String::from_utf8_lossy(receipt).replacen(EMPTY, &String::from_utf8_lossy(&member), 1).into()
}

/// If the item is a receipt, gives it the time at which the device acknowledged the message.
///
/// That time is worked out from the item's expiry, which the store set `ttl` after the ack. If `limits.ttl` has
/// changed since, the result may be impossible, and then the time of acceptance stays. A receipt that an earlier
/// release stored has no time of acceptance.
pub fn date(item: &mut Item, ttl: Duration, now: Now) {
    let text = str::from_utf8(&item.payload).ok().filter(|text| text.starts_with(START));
    let Some(unclosed) = text.and_then(|text| text.strip_suffix("}}")) else { return };
    let (members, accepted_at) = match unclosed.rsplit_once(BEFORE_TIME) {
        Some((members, time)) => (members, time.trim_end_matches('"').parse().ok()),
        None => (unclosed, None),
    };
    let acknowledged_at = item.expires_at.0.saturating_sub(ttl.as_millis().try_into().unwrap_or(u64::MAX));
    let possible = accepted_at.unwrap_or(1)..=(now.time + CLOCK_ERROR).0;
    let time =
        if possible.contains(&acknowledged_at) { acknowledged_at } else { accepted_at.unwrap_or(now.time.0) };
    let Timestamp(time) = now.calendar_at(Timestamp(time));
    item.payload = format!("{members}{BEFORE_TIME}{time}\"}}}}").into();
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    const DAY: Duration = Duration::from_secs(86_400);
    const ACCEPTED_AT: Timestamp = Timestamp(1_700_000_000_000);

    /// The JSON of an item that was stored an hour after `ACCEPTED_AT` for 30 days, and is read a day after that.
    fn read(payload: impl Into<Bytes>, ttl: Duration) -> Value {
        let stored_at = ACCEPTED_AT + DAY / 24;
        let mut item = Item { expires_at: stored_at + 30 * DAY, payload: payload.into() };
        date(&mut item, ttl, Now::at(Default::default(), stored_at + DAY));
        serde_json::from_slice(&item.payload).unwrap()
    }

    #[test]
    fn a_receipt_that_was_stored_with_no_time_gets_one() {
        let stored = r#"{"message_type":"receipt","from":"gcm.googleapis.com","category":"app","message_id":"dr2:m","data":{"message_status":"MESSAGE_SENT_TO_DEVICE","original_message_id":"m","device_registration_id":"R"}}"#;
        let mut expected: Value = serde_json::from_str(stored).unwrap();
        expected["data"]["message_sent_timestamp"] = "1700003600000".into();
        assert_eq!(read(stored, 30 * DAY), expected);
    }

    #[test]
    fn a_changed_ttl_gives_no_time_before_the_message_or_in_the_future() {
        let message_id = format!("{BEFORE_TIME}7\"}}}}");
        for (days, time) in [(30, "1700003600000"), (60, "1700000000000"), (7, "1700000000000")] {
            let data = &read(write("R", "app", &message_id, ACCEPTED_AT), days * DAY)["data"];
            assert_eq!([&data["message_sent_timestamp"], &data["original_message_id"]], [time, &message_id]);
        }
    }

    #[test]
    fn an_upstream_message_is_left_alone() {
        let stored = r#"{"from":"R","data":{"message_type":"receipt","message_sent_timestamp":"7"}}"#;
        let data = json!({"message_type": "receipt", "message_sent_timestamp": "7"});
        assert_eq!(read(stored, 30 * DAY), json!({"from": "R", "data": data}));
    }
}
