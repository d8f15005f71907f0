//! Asks the store what has become of a message, or recalls it, and writes the answer. Senders and the admin port share it.

use super::hex_id::hex_id;
use crate::model::DeviceId;
use crate::store::{Answer, ListedDevice, Refusal, Reply, Request, Status, TraceKey, TraceRequest};
use crate::wire::json::{self, Object};

pub const NOT_KEPT: &str = "no status is kept under that id; it is kept for a broadcast, and for a message sent with \
    delivery_receipt_requested, until a day after the message expires";

const LIMIT_DEFAULT: usize = 100;
const LIMIT_MAX: usize = 1000;

/// The most store requests for one page. Each reads up to about a thousand members. A page that needs more
/// requests is left short.
const STEPS_PER_PAGE: usize = 64;

/// What is wrong with a query string.
#[derive(Debug, thiserror::Error)]
pub enum QueryError {
    #[error("limit must be a number from 1 to {LIMIT_MAX}")]
    Limit,
    #[error("after must be an earlier page's next")]
    After,
    #[error("the only list is waiting")]
    List,
}

/// One status query or recall, which may take several requests to the store.
pub struct Tracer {
    key: TraceKey,
    status: Status,
    waiting: Option<Waiting>,
}

/// A page of the devices for which the message waits.
struct Waiting {
    devices: Vec<ListedDevice>,
    next: Option<DeviceId>,
    limit: usize,
    steps: usize,
}

/// The size of a page, from a query's `limit`.
pub fn page_limit(text: &str) -> Result<usize, QueryError> {
    if text.is_empty() {
        return Ok(LIMIT_DEFAULT);
    }
    match text.parse::<usize>() {
        Ok(limit @ 1..) => Ok(limit.min(LIMIT_MAX)),
        _ => Err(QueryError::Limit),
    }
}

impl Tracer {
    /// Parses the query string, and returns the tracer with its first request.
    pub fn begin(key: TraceKey, is_recall: bool, query: &str) -> Result<(Self, Request), QueryError> {
        let given = |name| {
            url::form_urlencoded::parse(query.as_bytes()).find(|(key, _)| key == name).unwrap_or_default().1
        };
        let waiting = match &*given("list") {
            "" => None,
            "waiting" => {
                let after = given("after");
                let from =
                    if after.is_empty() { [0; 16] } else { hex_id(&after).ok_or(QueryError::After)? };
                Some(Waiting {
                    devices: Vec::new(),
                    next: Some(DeviceId(from)),
                    limit: page_limit(&given("limit"))?,
                    steps: 0,
                })
            }
            _ => return Err(QueryError::List),
        };
        let first = if is_recall { TraceRequest::Recall } else { TraceRequest::Status };
        Ok((Self { key, status: Status::default(), waiting }, Request::Trace(key, first)))
    }

    /// Takes the store's reply. Returns the next request, or `None` once the answer is ready for [`Self::write`].
    pub fn resume(&mut self, reply: Reply) -> Result<Option<Request>, Refusal> {
        match (reply?, &mut self.waiting) {
            (Answer::Status(status), _) => self.status = *status,
            (Answer::Listing(listing), Some(waiting)) => {
                waiting.devices.extend(listing.devices);
                waiting.next =
                    waiting.devices.get(waiting.limit).map(|listed| listed.device).or(listing.next);
                waiting.devices.truncate(waiting.limit);
                waiting.steps += 1;
            }
            (Answer::Done, _) => return Ok(Some(Request::Trace(self.key, TraceRequest::Status))),
            _ => return Err(Refusal::Unavailable),
        }
        let unfinished =
            |waiting: &&Waiting| waiting.devices.len() < waiting.limit && waiting.steps < STEPS_PER_PAGE;
        let from = self.waiting.as_ref().filter(unfinished).and_then(|waiting| waiting.next);
        Ok(from.map(|from| Request::Trace(self.key, TraceRequest::Waiting { from })))
    }

    pub fn write(&self, body: &mut Object) {
        let Status { recipients, acknowledged, waiting, expired, skipped, recalled } = self.status;
        body.number("recipients", recipients).number("acknowledged", acknowledged).number("waiting", waiting);
        body.number("expired", expired).number("skipped", skipped).number("recalled", recalled);
        let Some(Waiting { devices, next, .. }) = &self.waiting else { return };
        body.array("devices", devices, |out, listed| {
            json::write_object(out, |device| {
                device
                    .plain("id", uuid::Uuid::from_bytes(listed.device.0))
                    .nullable("name", listed.name.as_deref());
            })
        });
        body.nullable("next", next.map(|next| hex::encode(next.0)).as_deref());
    }
}
