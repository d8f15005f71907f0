//! What senders were told and what devices got, held against the promises.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use crate::model::Item;
use crate::protocols::Service;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Seen {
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

/// What runs have been through.
#[derive(Debug, Default, PartialEq)]
pub struct Totals {
    counts: BTreeMap<Seen, usize>,
    /// Of every arrival and its time.
    digest: u64,
}

impl Totals {
    pub fn add(&mut self, other: &Self) {
        other.counts.iter().for_each(|(seen, count)| *self.counts.entry(*seen).or_default() += count);
        self.digest ^= other.digest;
    }

    pub fn has(&self, kind: Seen) -> bool {
        self.counts.get(&kind).is_some_and(|count| *count > 0)
    }

    pub fn has_every_kind_but(&self, spared: &[Seen]) -> bool {
        let seen = self.counts.iter().filter(|(kind, count)| **count > 0 && !spared.contains(kind));
        seen.count() + spared.len() == Seen::LostDatagram as usize + 1
    }
}

impl fmt::Display for Totals {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{:?}, digest {:016x}", self.counts, self.digest)
    }
}

pub struct Url {
    pub service: Service,
    /// For GCM, a registration id or a topic.
    pub path: String,
    /// What devices subscribe by: a WAToken, a channel id, an app or a topic.
    pub name: String,
    /// The devices that have been given the URL.
    members: BTreeSet<usize>,
}

#[derive(Debug, Default)]
pub struct Letter {
    url: usize,
    pub topic: Option<u8>,
    pub wakes: bool,
    pub may_expire: bool,
    pub is_live_only: bool,
    /// The URL's members when it was sent.
    owed_to: BTreeSet<usize>,
    status: Option<u16>,
    /// For each device, when it first came, as a count of arrivals.
    arrivals: BTreeMap<usize, usize>,
    acknowledged_by: BTreeSet<usize>,
}

impl Letter {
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
    /// The names of the device's subscriptions.
    pub names: &'a [(Service, String)],
    pub number: usize,
    pub id: &'a str,
    pub is_acknowledged: bool,
}

#[derive(Default)]
pub struct Audit {
    pub urls: Vec<Url>,
    letters: Vec<Letter>,
    /// Each message id that has been seen, with its letter's number.
    ids: BTreeMap<String, usize>,
    arrivals: usize,
    /// Whether each upstream message is known to have been accepted.
    pub upstream: Vec<bool>,
    /// Whether a reboot with a slow clock has set the store's time back, which can revive expired mail.
    pub has_time_gone_back: bool,
    pub totals: Totals,
}

impl Audit {
    pub fn count(&mut self, seen: Seen, count: usize) {
        *self.totals.counts.entry(seen).or_default() += count;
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
        self.letters.len()
    }

    pub fn send(&mut self, letter: Letter) {
        self.letters.push(Letter { owed_to: self.urls[letter.url].members.clone(), ..letter });
    }

    pub fn answer(&mut self, number: usize, status: u16) {
        let letter = &mut self.letters[number];
        assert!(matches!(status, 200 | 201 | 408 | 429 | 503), "message {number} got a {status}: {letter:?}");
        letter.status = Some(status);
        let seen = if letter.is_accepted() { Seen::Accepted } else { Seen::Refused };
        self.count(seen, 1);
    }

    pub fn arrive(&mut self, Arrival { device, names, number, id, is_acknowledged }: Arrival, now: Duration) {
        let letter = &mut self.letters[number];
        let is_its_own = names.iter().any(|(_, name)| *name == self.urls[letter.url].name);
        assert!(is_its_own, "device {device} got message {number}, which is another's");
        assert_eq!(*self.ids.entry(id.into()).or_insert(number), number, "two messages have the id {id}");
        self.arrivals += 1;
        let is_first = *letter.arrivals.entry(device).or_insert(self.arrivals) == self.arrivals;
        letter.acknowledged_by.extend(is_acknowledged.then_some(device));
        self.count(if is_first { Seen::Delivered } else { Seen::Repeated }, 1);
        let mut hasher = DefaultHasher::new();
        (self.totals.digest, device, number, id, now).hash(&mut hasher);
        self.totals.digest = hasher.finish();
    }

    /// Names an accepted message that a device has yet to acknowledge, of those that are `due`.
    pub fn first_missing(&self, due: impl Fn(&Letter) -> bool) -> Option<String> {
        let letters = self.letters.iter().enumerate();
        letters.filter(|(_, letter)| letter.is_accepted() && !letter.may_expire).find_map(
            |(number, letter)| {
                let mut lacking = letter.owed_to.difference(&letter.acknowledged_by);
                let device =
                    lacking.find(|device| due(letter) && !self.is_replaced(number, **device, &due))?;
                Some(format!("device {device} lacks message {number}: {letter:?}"))
            },
        )
    }

    /// Of the messages `from` that number on.
    pub fn first_unanswered(&self, from: usize) -> Option<usize> {
        (from..self.letters.len()).find(|number| self.letters[*number].status.is_none())
    }

    pub fn first_unaccepted(&self, from: usize) -> Option<usize> {
        (from..self.letters.len()).find(|number| !self.letters[*number].is_accepted())
    }

    /// Whether another has come in its place, or need not have yet.
    fn is_replaced(&self, number: usize, device: usize, due: impl Fn(&Letter) -> bool) -> bool {
        self.rivals(number).any(|rival| rival.acknowledged_by.contains(&device) || !due(rival))
    }

    /// Those that may have replaced it. An earlier one that was never answered may have been read late.
    fn rivals(&self, number: usize) -> impl Iterator<Item = &Letter> {
        let Letter { url, topic, .. } = self.letters[number];
        let others = self.letters.iter().enumerate().take_while(move |_| topic.is_some());
        let later = others.filter(move |(other, rival)| *other > number || rival.status.is_none());
        later.map(|(_, rival)| rival).filter(move |rival| (rival.url, rival.topic) == (url, topic))
    }

    /// The sender's stream holds each accepted upstream message, and none twice.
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
        self.count(Seen::Upstream, items.len());
    }

    /// No message came ahead of an accepted one that was sent before it, and none that was turned down came.
    pub fn check_order(&self) {
        let mut latest = BTreeMap::new();
        for (number, letter) in self.letters.iter().enumerate() {
            let is_turned_down = matches!(letter.status, Some(408 | 429));
            assert!(!is_turned_down || letter.arrivals.is_empty(), "message {number} came: {letter:?}");
            for (device, arrival) in letter.arrivals.iter().filter(|_| !letter.is_live_only) {
                let (earlier_arrival, earlier) = latest.entry((letter.url, device)).or_insert((0, 0));
                let (both, name) = ([letter, &self.letters[*earlier]], &self.urls[letter.url].name);
                assert!(
                    *earlier_arrival < *arrival,
                    "device {device} got {number} before {earlier} at {name}: {both:?}"
                );
                // What is held back may be overtaken, and so may what comes back when its replacement is lost.
                if letter.is_accepted()
                    && letter.wakes
                    && !(letter.may_expire && self.has_time_gone_back)
                    && !self.rivals(number).any(|rival| !rival.is_accepted())
                {
                    (*earlier_arrival, *earlier) = (*arrival, number);
                }
            }
        }
    }
}
