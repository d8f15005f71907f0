//! One test suite for every store. `tests/redis` starts the servers that the ignored tests need.

/// Runs each named test on the embedded store, on one Redis and on a Redis Cluster.
macro_rules! on_every_store {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use crate::store::tests::Location;

            #[test]
            fn embedded() { super::$test(Location::directory()) }
            #[test]
            fn embedded_on_several_threads() { super::$test(Location::directory_on(2..6)) }
            #[test]
            #[ignore = "needs the Redis that tests/run starts"]
            fn redis() { super::$test(Location::redis("TEST_REDIS")) }
            #[test]
            #[ignore = "needs the Redis Cluster that tests/run starts"]
            fn redis_cluster() { super::$test(Location::redis("TEST_REDIS_CLUSTER")) }
        }
    )*};
}

mod devices;
mod mail;
mod size;
mod streams;

use std::iter::Cycle;
use std::ops::{Deref, Range};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use tempfile::TempDir;

use super::embedded::{self, Directory};
use super::*;
use crate::config::StoreBackend;
use crate::model::{
    Address, Event, Filter, Item, Message, Position, Receipt, ServiceId, Services, Timestamp, Urgency,
    WakeAddress, random,
};

const TIMEOUT: Duration = Duration::from_secs(60);

const PLAIN_SERVICE: ServiceId = ServiceId(0);
/// The service of apps and their topics.
const APP_SERVICE: ServiceId = ServiceId(2);

const ALL: Selection = Selection {
    services: Services(7),
    after: MessageId(0),
    through: MessageId(u64::MAX),
    below: None,
    page_bytes: 500,
};

/// Where a test's store is kept. It starts empty, and can be opened many times.
enum Location {
    /// Each opening takes the next number of threads from the cycle.
    Directory(TempDir, Mutex<Cycle<Range<usize>>>),
    Redis {
        url: String,
        prefix: String,
    },
}

impl Location {
    fn directory() -> Self {
        Self::directory_on(1..2)
    }

    fn directory_on(threads: Range<usize>) -> Self {
        Self::Directory(TempDir::new().unwrap(), threads.cycle().into())
    }

    fn redis(variable: &str) -> Self {
        Self::Redis { url: std::env::var(variable).expect(variable), prefix: hex::encode(random::<8>()) }
    }

    fn open(&self, settings: &str) -> TestStore {
        let store = match self {
            Self::Directory(..) => String::new(),
            Self::Redis { url, prefix } => {
                format!("store = '{url}'\nredis = {{ prefix = '{prefix}', lease = '2s' }}")
            }
        };
        let settings: Arc<Settings> = Arc::new(toml::from_str(&format!("{store}\n{settings}")).unwrap());
        let client = BlockingClient::open::<Box<dyn std::error::Error>>(&settings, |context| {
            match (self, &settings.store) {
                (Self::Directory(folder, threads), _) => {
                    let threads = threads.lock().next().unwrap();
                    Ok(Box::new(embedded::Store::open(Directory::open(folder.path())?, context, threads)?))
                }
                (_, StoreBackend::Redis(url)) => {
                    Ok(Box::new(redis::Store::open(url, context, fastrand::usize(1..4))?))
                }
                _ => unreachable!(),
            }
        });
        TestStore(client.unwrap())
    }
}

struct TestStore(BlockingClient);

impl Deref for TestStore {
    type Target = BlockingClient;

    fn deref(&self) -> &BlockingClient {
        &self.0
    }
}

impl TestStore {
    /// Makes a request that must succeed.
    #[track_caller]
    fn expect_ok(&self, request: Request) -> Answer {
        self.request(request).unwrap()
    }

    fn refusal(&self, request: Request) -> Option<Refusal> {
        self.request(request).err()
    }

    fn subscribe(&self, device: DeviceId, address: Address, sender_key: Option<&'static str>) -> MessageId {
        match self.expect_ok(Request::Subscribe { device, address, sender_key: sender_key.map(Into::into) }) {
            Answer::Added(since) => since,
            other => panic!("{other:?}"),
        }
    }

    fn register(&self, device: DeviceId, name: &str) -> impl Fn() -> App + use<> {
        let address = Address::of(APP_SERVICE, &[name.as_bytes()]);
        let name = name.to_owned();
        let since = self.subscribe(device, address, None);
        move || App { device, address, since, name: name.clone() }
    }

    /// Signs the device in, and reads its whole mailbox in small pages.
    fn mail(&self, device: DeviceId) -> Vec<Mail> {
        let mut mail = Vec::new();
        let mut request = sign_in(device, WakeChange::Keep);
        loop {
            let Answer::Page(page) = self.expect_ok(request) else { panic!("expected a page") };
            mail.extend(page.mail);
            if !page.more {
                return mail;
            }
            request = Request::Fetch { device, selection: Selection { after: page.through, ..ALL } };
        }
    }

    fn texts(&self, device: DeviceId) -> Vec<String> {
        self.mail(device).iter().map(|mail| text(&mail.message.payload)).collect()
    }

    fn acknowledge_all(&self, device: DeviceId) {
        self.expect_ok(Request::Ack { device, ids: self.mail(device).iter().map(|mail| mail.id).collect() });
    }

    fn profile(&self, device: DeviceId) -> Profile {
        match self.expect_ok(Request::Inspect { device, page_bytes: usize::MAX }) {
            Answer::Profile(profile) => *profile,
            other => panic!("{other:?}"),
        }
    }

    /// Waits for the next notice for which `pick` returns `Some`.
    #[track_caller]
    fn notice<T>(&self, pick: impl FnMut(Notice) -> Option<T>) -> T {
        std::iter::from_fn(|| self.notices.recv_timeout(TIMEOUT).ok()).find_map(pick).unwrap()
    }
}

#[track_caller]
fn eventually(mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + TIMEOUT;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting");
        std::thread::sleep(Duration::from_millis(10));
    }
}

fn sign_in(device: DeviceId, wake: WakeChange) -> Request {
    Request::SignIn { device, wake, selection: ALL, ends_idleness: false }
}

fn address(name: u8) -> Address {
    Address { service: PLAIN_SERVICE, digest: [name; 32] }
}

fn after(seconds: f64) -> Timestamp {
    Clock::start().now().time + Duration::from_secs_f64(seconds)
}

fn message(address: Address, text: &str) -> Message {
    Message::new(address, after(3600.0), text.to_owned())
}

fn publish(address: Address, text: &str) -> Request {
    Request::Publish { message: message(address, text).into() }
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8(bytes.into()).unwrap()
}
