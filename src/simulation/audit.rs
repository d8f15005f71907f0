//! Records what senders were answered and what devices received, and checks that against the server's promises.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use crate::model::Item;
use crate::protocols::Service;

/// A kind of event that runs count, to show that the seeds exercise it. `LostDatagram` must stay last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Occurrence {
    Accepted,
    Refused,
    Delivered,
    Repeated,
    Crash,
    DiskError,
    TornWrite,
    Checkpoint,
    Multicast,
    Upstream,
    FullQueue,
    LateReply,
    Replaced,
    Silent,
    Eviction,
    Conflict,
    LostCall,
    MasterAway,
    LostWrite,
    LateHint,
    LostHint,
    SlowDisk,
    HungDisk,
    Overloaded,
    GreedyRefused,
    Bystander,
    AgentKilled,
    ClockStep,
    Sleep,
    Datagram,
    LostDatagram,
}

/// The counts of one or more runs.
#[derive(Debug, Default, PartialEq)]
pub struct Totals {
    counts: BTreeMap<Occurrence, usize>,
    /// A hash of every arrival and its time, which shows whether two runs were identical.
    digest: u64,
}

impl Totals {
    pub fn add(&mut self, other: &Self) {
        for (kind, count) in &other.counts {
            *self.counts.entry(*kind).or_default() += count;
        }
        self.digest ^= other.digest;
    }

    pub fn has(&self, kind: Occurrence) -> bool {
        self.counts.get(&kind).is_some_and(|count| *count > 0)
    }

    pub fn has_every_kind_except(&self, exempt: &[Occurrence]) -> bool {
        let occurred = self.counts.iter().filter(|(kind, count)| **count > 0 && !exempt.contains(kind));
        occurred.count() + exempt.len() == Occurrence::LostDatagram as usize + 1
    }
}

impl fmt::Display for Totals {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{:?}, digest {:016x}", self.counts, self.digest)
    }
}

pub struct Url {
    pub service: Service,
    /// The URL's path or, for GCM, a registration id or a topic.
    pub path: String,
    /// What devices subscribe by: a WAToken, a channel id, an app or a topic.
    pub name: String,
    /// The devices that have been given the URL.
    members: BTreeSet<usize>,
}

#[derive(Debug, Default)]
pub struct SentMessage {
    url: usize,
    pub topic: Option<u8>,
    pub wakes: bool,
    pub may_expire: bool,
    pub is_live_only: bool,
    /// The URL's members when it was sent.
    owed_to: BTreeSet<usize>,
    status: Option<u16>,
    /// For each device, the position of this message's first arrival among all arrivals.
    arrivals: BTreeMap<usize, usize>,
    acknowledged_by: BTreeSet<usize>,
}

impl SentMessage {
    pub fn to(url: usize) -> Self {
        Self { url, wakes: true, ..Self::default() }
    }

    fn is_accepted(&self) -> bool {
        matches!(self.status, Some(200 | 201))
    }
}

/// A notification, as a device got it.
pub struct Arrival<'a> {
    pub device: usize,
    /// The service and name of each of the device's subscriptions.
    pub subscriptions: &'a [(Service, String)],
    pub number: usize,
    pub id: &'a str,
    pub is_acknowledged: bool,
}

#[derive(Default)]
pub struct Audit {
    pub urls: Vec<Url>,
    messages: Vec<SentMessage>,
    /// Each message id that has been seen, with that message's number.
    ids: BTreeMap<String, usize>,
    arrivals: usize,
    /// Whether each upstream message is known to have been accepted.
    pub upstream: Vec<bool>,
    /// Whether a reboot with a slow clock has set the store's time back, which can revive expired mail.
    pub has_time_gone_back: bool,
    pub totals: Totals,
}

impl Audit {
    pub fn count(&mut self, kind: Occurrence, count: usize) {
        *self.totals.counts.entry(kind).or_default() += count;
    }

    pub fn subscribed(&mut self, device: usize, (service, name): &(Service, String), url: &str) {
        let path = url::Url::parse(url).map_or(url.into(), |url| url.path().to_owned());
        let index = self.urls.iter().position(|url| url.name == *name).unwrap_or_else(|| {
            self.urls.push(Url {
                service: *service,
                path: path.clone(),
                name: name.clone(),
                members: [].into(),
            });
            self.urls.len() - 1
        });
        assert_eq!(self.urls[index].path, path, "the URL of {name} has changed");
        self.urls[index].members.insert(device);
    }

    pub fn is_subscribed(&self, device: usize, name: &str) -> bool {
        self.urls.iter().any(|url| url.name == name && url.members.contains(&device))
    }

    pub fn next_number(&self) -> usize {
        self.messages.len()
    }

    pub fn send(&mut self, message: SentMessage) {
        self.messages.push(SentMessage { owed_to: self.urls[message.url].members.clone(), ..message });
    }

    pub fn answer(&mut self, number: usize, status: u16) {
        let message = &mut self.messages[number];
        assert!(
            matches!(status, 200 | 201 | 408 | 429 | 503),
            "message {number} got a {status}: {message:?}"
        );
        message.status = Some(status);
        let kind = if message.is_accepted() { Occurrence::Accepted } else { Occurrence::Refused };
        self.count(kind, 1);
    }

    pub fn arrive(
        &mut self,
        Arrival { device, subscriptions, number, id, is_acknowledged }: Arrival,
        now: Duration,
    ) {
        let message = &mut self.messages[number];
        let is_subscribed = subscriptions.iter().any(|(_, name)| *name == self.urls[message.url].name);
        assert!(is_subscribed, "device {device} got message {number}, which is another's");
        assert_eq!(*self.ids.entry(id.into()).or_insert(number), number, "two messages have the id {id}");
        self.arrivals += 1;
        let is_first = *message.arrivals.entry(device).or_insert(self.arrivals) == self.arrivals;
        if is_acknowledged {
            message.acknowledged_by.insert(device);
        }
        self.count(if is_first { Occurrence::Delivered } else { Occurrence::Repeated }, 1);
        let mut hasher = DefaultHasher::new();
        (self.totals.digest, device, number, id, now).hash(&mut hasher);
        self.totals.digest = hasher.finish();
    }

    /// Describes the first accepted message that is `due` and that a device has yet to acknowledge.
    pub fn first_missing(&self, due: impl Fn(&SentMessage) -> bool) -> Option<String> {
        let messages = self.messages.iter().enumerate();
        messages.filter(|(_, message)| message.is_accepted() && !message.may_expire).find_map(
            |(number, message)| {
                let mut unacknowledged = message.owed_to.difference(&message.acknowledged_by);
                let device = unacknowledged
                    .find(|device| due(message) && !self.is_replaced(number, **device, &due))?;
                Some(format!("device {device} lacks message {number}: {message:?}"))
            },
        )
    }

    /// The number of the first message, from number `from` on, that has had no answer.
    pub fn first_unanswered(&self, from: usize) -> Option<usize> {
        (from..self.messages.len()).find(|number| self.messages[*number].status.is_none())
    }

    pub fn first_unaccepted(&self, from: usize) -> Option<usize> {
        (from..self.messages.len()).find(|number| !self.messages[*number].is_accepted())
    }

    /// Whether a message that may have replaced this one has been acknowledged by the device, or is not yet `due`.
    fn is_replaced(&self, number: usize, device: usize, due: impl Fn(&SentMessage) -> bool) -> bool {
        self.possible_replacements(number)
            .any(|other_message| other_message.acknowledged_by.contains(&device) || !due(other_message))
    }

    /// The messages with the same URL and topic that may have replaced this one: later ones, and unanswered earlier
    /// ones, which the server may have read late.
    fn possible_replacements(&self, number: usize) -> impl Iterator<Item = &SentMessage> {
        let SentMessage { url, topic, .. } = self.messages[number];
        let others = self.messages.iter().enumerate().take_while(move |_| topic.is_some());
        let later =
            others.filter(move |(other, other_message)| *other > number || other_message.status.is_none());
        later
            .map(|(_, other_message)| other_message)
            .filter(move |other_message| (other_message.url, other_message.topic) == (url, topic))
    }

    /// Checks that the sender's stream holds each accepted upstream message, and none twice.
    pub fn check_upstream(&mut self, items: &[Item]) {
        let mut copies = vec![0; self.upstream.len()];
        for item in items {
            let start = item.payload.iter().position(|byte| *byte == b'{').unwrap();
            let message: serde_json::Value = serde_json::from_slice(&item.payload[start..]).unwrap();
            copies[message["message_id"].as_str().unwrap().parse::<usize>().unwrap()] += 1;
        }
        for (number, (copies, is_accepted)) in copies.into_iter().zip(&self.upstream).enumerate() {
            assert!(copies <= 1, "upstream message {number} is stored {copies} times");
            assert!(copies == 1 || !is_accepted, "the sender lacks message {number} from upstream");
        }
        self.count(Occurrence::Upstream, items.len());
    }

    /// Checks that no message overtook an accepted one that was sent before it, and that no rejected message arrived.
    pub fn check_order(&self) {
        let mut latest = BTreeMap::new();
        for (number, message) in self.messages.iter().enumerate() {
            let is_rejected = matches!(message.status, Some(408 | 429));
            assert!(!is_rejected || message.arrivals.is_empty(), "message {number} came: {message:?}");
            if message.is_live_only {
                continue;
            }
            for (device, arrival) in &message.arrivals {
                let (earlier_arrival, earlier) = latest.entry((message.url, device)).or_insert((0, 0));
                let (both, name) = ([message, &self.messages[*earlier]], &self.urls[message.url].name);
                assert!(
                    *earlier_arrival < *arrival,
                    "device {device} got {number} before {earlier} at {name}: {both:?}"
                );
                // Mail that is held back may be overtaken. So may mail that reappears, because its replacement was lost
                // or time went back.
                if message.is_accepted()
                    && message.wakes
                    && !(message.may_expire && self.has_time_gone_back)
                    && !self.possible_replacements(number).any(|other_message| !other_message.is_accepted())
                {
                    (*earlier_arrival, *earlier) = (*arrival, number);
                }
            }
        }
    }
}
