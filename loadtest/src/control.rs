//! The protocol between a run and its workers. A worker reads its [`Plan`], and then replies at once to each
//! [`Command`].

use std::io::{self, Read, Write};
use std::net::SocketAddr;
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::sources::Sources;
use crate::tally::{Bucket, Counts, Refusals, Rejection};
use crate::wake_network::WakeNetwork;

/// The GCM sender that a run's own server is given.
pub const OWN_SENDER: &str = "123";
pub const OWN_API_KEY: &str = "for-load-tests";

/// The GCM sender with which devices register, and the topic that they may follow.
#[derive(Clone, Deserialize, Serialize)]
pub struct GcmNames {
    pub sender: String,
    pub topic: String,
}

impl Default for GcmNames {
    fn default() -> Self {
        Self { sender: OWN_SENDER.into(), topic: "everyone".into() }
    }
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize, clap::ValueEnum)]
pub enum Dialect {
    /// The notification API, with signed messages
    Notify,
    /// Web Push, as Firefox speaks it
    Webpush,
    /// Web Push inside the Channel Service's frames
    Channel,
    /// GCM inside those frames, with senders on XMPP
    Gcm,
    /// A peer that sends each frame back.
    #[value(skip)]
    Echo,
    /// A peer with a path to subscribe at and one to publish to.
    #[value(skip)]
    Nchan,
}

/// Where the server is.
#[derive(Clone, Deserialize, Serialize)]
pub struct Endpoint {
    pub address: SocketAddr,
    /// The other nodes of a cluster.
    pub others: Vec<SocketAddr>,
    /// For the `Host` header.
    pub authority: String,
    pub tls: Option<TlsTrust>,
    /// Where GCM's senders go instead.
    pub xmpp: Option<Box<Endpoint>>,
    /// The same server without TLS, where some devices go instead.
    pub plain: Option<Box<Endpoint>>,
}

impl Endpoint {
    pub fn at(address: SocketAddr, tls: Option<TlsTrust>) -> Self {
        Self { address, others: Vec::new(), authority: address.to_string(), tls, xmpp: None, plain: None }
    }
}

#[derive(Clone, Deserialize, Serialize)]
pub struct TlsTrust {
    pub name: String,
    /// With none, the system's roots are used.
    pub roots: Option<PathBuf>,
}

/// The notification API's signature covers only the text, so one serves a whole run.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct SignedText {
    pub pbkbase64: String,
    pub text: String,
    pub signature: String,
}

/// What each device does once it has signed in.
#[derive(Clone, Copy, Default, Deserialize, Serialize)]
pub struct Behaviour {
    pub subscriptions: u16,
    /// All devices subscribe to one URL.
    pub shares_url: bool,
    /// Its first GCM app follows the topic that all devices share.
    pub follows_topic: bool,
    /// It carries on if its fleet forbids it to follow the topic, since the sender can put it there.
    pub topic_may_be_forbidden: bool,
    /// It offers an address at which it can be woken. A GCM device does so only after [`Command::Sleep`].
    pub sleeps: bool,
    /// Once [`Command::Sleep`] has chosen it, it sends no routine pings, each of which would put off its sleep.
    pub is_quiet_sleeper: bool,
    /// It leaves as soon as it has signed in and has all the mail that it is owed.
    pub leaves: bool,
    /// It holds one long poll in place of a WebSocket, and does nothing else.
    pub polls: bool,
}

/// The first thing that a worker reads.
#[derive(Clone, Deserialize, Serialize)]
pub struct Plan {
    pub worker: WorkerPosition,
    /// The time from which all workers schedule their routine pings.
    pub epoch: Duration,
    /// The number of the worker's first device, among those of all hosts.
    pub first: u32,
    pub devices: u32,
    pub endpoint: Endpoint,
    pub sources: Option<Sources>,
    pub dialect: Dialect,
    pub behaviour: Behaviour,
    pub token_key: Option<String>,
    pub enrolment_key: Option<String>,
    pub gcm: GcmNames,
    pub wake_network: WakeNetwork,
    pub signed: SignedText,
    pub payload_bytes: usize,
    pub ping_interval: Option<Duration>,
    pub ack_delay: Duration,
    pub connecting_max: usize,
    pub sockets_max: usize,
    pub senders: usize,
    pub niceness: u8,
}

/// A worker's position among all workers, which decides its part of any total.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub struct WorkerPosition {
    pub index: u32,
    pub of: u32,
}

impl WorkerPosition {
    /// Where its part of `total` starts.
    pub fn start(self, total: u32) -> u32 {
        (u64::from(total) * u64::from(self.index) / u64::from(self.of)) as u32
    }

    pub fn part(self, total: u32) -> u32 {
        Self { index: self.index + 1, ..self }.start(total) - self.start(total)
    }
}

/// Some devices, chosen by number. Unlike a fraction, which each worker takes of its own devices, a subset lets the
/// run know exactly which they are.
#[derive(Clone, Deserialize, Serialize)]
pub enum Subset {
    Range(Range<u32>),
    /// The devices whose numbers leave one of these remainders.
    Remainders {
        modulus: u32,
        remainders: Range<u32>,
    },
    /// `count` devices at even intervals in a range, starting with its first.
    Spread {
        among: Range<u32>,
        count: u32,
    },
}

impl Subset {
    pub const NONE: Self = Self::Range(0..0);

    pub fn contains(&self, device: u32) -> bool {
        match self {
            Self::Range(range) => range.contains(&device),
            Self::Remainders { modulus, remainders } => remainders.contains(&(device % modulus)),
            Self::Spread { among, count } => {
                let (count, total) = (u64::from(*count), among.len() as u64);
                among.contains(&device) && u64::from(device - among.start) * count % total < count
            }
        }
    }
}

#[derive(Deserialize, Serialize)]
pub enum Command {
    Report,
    /// Reply with the latencies, and start them afresh.
    TakeLatencies,
    /// The enrolment codes of consecutive devices, from the one with this number.
    Codes(u32, Vec<String>),
    /// Connect every device that is away.
    Join,
    /// Connect these devices, if they are away.
    JoinSubset(Subset),
    /// Connect the devices that have yet to subscribe, or are owed mail.
    JoinIfNeeded,
    /// Connect no device from here on. Those that are signing in may finish.
    StopJoining,
    /// Reply with the Channel Service's id of each device that has one.
    ListDeviceIds,
    /// Reply with the first GCM registration id of each device that has one.
    ListRegistrationIds,
    /// Count the wait for each sleeping device's datagram from this time.
    TimeWakeups(Duration),
    /// Cut off this fraction of the devices, as a failed network would.
    Leave {
        fraction: f64,
        returning: bool,
    },
    /// Cut off these devices, which stay away.
    Disconnect(Subset),
    /// These GCM devices offer an address at which they can be woken, so that the server sends them to sleep.
    Sleep(Subset),
    /// Start a load, counting from this time.
    Start(Load, Duration),
    Stop,
    /// Send no more routine pings.
    StopPings,
    /// Every device is owed one more broadcast, except those that must never get it.
    ExpectBroadcast {
        excluded: Subset,
    },
    /// The first worker posts that broadcast.
    Broadcast,
    /// The first worker pushes so many messages to its first device, which sleeps through any datagram.
    Burst(u16),
    /// The device that slept through a burst wakes.
    EndBurst,
}

/// Operations on the devices. Its figures are for all workers together.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub struct Load {
    pub operation: Operation,
    pub pace: Pace,
    pub extent: Extent,
    /// The fraction of the devices that is left out: the same ones that [`Command::Leave`] takes.
    pub skipped_fraction: f64,
    pub selection: Selection,
}

impl Load {
    /// On all the devices, in turn.
    pub fn new(operation: Operation, pace: Pace, extent: Extent) -> Self {
        Self { operation, pace, extent, skipped_fraction: 0.0, selection: Selection::InTurn }
    }
}

/// Which device is next. None comes round again until all have had their turn.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub enum Selection {
    InTurn,
    /// In turn, with this many operations for each device.
    InRuns(u32),
    /// From a random start, in strides that spread any number of turns evenly over all the devices.
    Scattered,
}

#[derive(Clone, Copy, Deserialize, Serialize)]
pub enum Operation {
    Ping,
    Push,
    /// A request for an absent device, on a connection of its own. Its client hangs up after `patience`.
    OneShot {
        request: Request,
        patience: Duration,
    },
}

#[derive(Clone, Copy, Deserialize, PartialEq, Serialize, clap::ValueEnum)]
pub enum Request {
    /// A stored device signs in, and leaves
    SignIn,
    /// A sender posts to an absent device
    Push,
}

#[derive(Clone, Copy, Deserialize, Serialize)]
pub enum Pace {
    /// An open loop: each is due at its time, whatever became of the others.
    PerSecond(u32),
    /// A closed loop: each answer lets another go.
    InFlight(u32),
}

#[derive(Clone, Copy, Deserialize, Serialize)]
pub enum Extent {
    Lasting(Duration),
    EachDevice(u32),
    Operations(u32),
}

#[derive(Default, Deserialize, Serialize)]
pub struct Status {
    pub counts: Counts,
    pub signed_in: u64,
    pub asleep: u64,
    /// Devices that are on their way in, or waiting for their turn.
    pub joining: u64,
    /// Devices that are yet to be cut off.
    pub leaving: u64,
    /// Workers that are still applying a load.
    pub busy: u64,
    /// When the latest load got its last answer.
    pub load_ended_at: Duration,
    pub requests_in_flight: u64,
    /// Messages that were accepted and have yet to arrive.
    pub undelivered: u64,
    pub unacknowledged: u64,
    pub refusals: Refusals,
    pub latencies: Vec<Bucket>,
    pub last_error: Option<String>,
    pub rejection: Option<Rejection>,
    pub is_topic_forbidden: bool,
    /// The reply to a command that lists ids.
    pub ids: Vec<String>,
}

impl Status {
    pub fn merge(&mut self, other: Self) {
        self.counts += other.counts;
        self.signed_in += other.signed_in;
        self.asleep += other.asleep;
        self.joining += other.joining;
        self.leaving += other.leaving;
        self.busy += other.busy;
        self.load_ended_at = self.load_ended_at.max(other.load_ended_at);
        self.requests_in_flight += other.requests_in_flight;
        self.undelivered += other.undelivered;
        self.unacknowledged += other.unacknowledged;
        self.refusals.merge(other.refusals);
        self.latencies.extend(other.latencies);
        self.last_error = self.last_error.take().or(other.last_error);
        self.rejection = self.rejection.take().or(other.rejection);
        self.is_topic_forbidden |= other.is_topic_forbidden;
        self.ids.extend(other.ids);
    }
}

#[derive(Deserialize, Serialize)]
pub enum Reply {
    Status(Box<Status>),
    /// The worker cannot go on, and is ending.
    Fatal {
        message: String,
    },
}

pub fn write(mut stream: impl Write, value: &impl Serialize) -> io::Result<()> {
    let body = postcard::to_allocvec(value).map_err(io::Error::other)?;
    stream.write_all(&[&(body.len() as u32).to_le_bytes(), body.as_slice()].concat())
}

pub fn read<T: DeserializeOwned>(mut stream: impl Read) -> io::Result<T> {
    let mut length = [0; 4];
    stream.read_exact(&mut length)?;
    let mut body = vec![0; u32::from_le_bytes(length) as usize];
    stream.read_exact(&mut body)?;
    postcard::from_bytes(&body).map_err(io::Error::other)
}
