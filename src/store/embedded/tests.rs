//! Tests of the store on the simulated disk. The test supplies the clock, and runs each of the store's threads in turn.

mod journal;
mod load;
mod monitors;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use crossbeam::channel::{Receiver, Sender, unbounded};
use proptest::prelude::*;

use super::simulated::{Disk, DiskThread, Store};
use crate::config::Settings;
use crate::mailbox::Key;
use crate::mailbox::records::Device;
use crate::model::{
    Address, DeviceId, Layout, Mail, Message, MessageId, Now, ServiceId, Services, Stripe, Tick, Timestamp,
};
use crate::queue::Queue;
use crate::store::{
    Answer, Job, Notice, NoticeSink, Refusal, Reply, Request, Selection, StoreContext, Ticket, WakeChange,
};

const ALL: Selection = Selection {
    services: Services(u8::MAX),
    after: MessageId(0),
    through: MessageId(u64::MAX),
    below: None,
    page_bytes: 500,
};

impl NoticeSink for Sender<Notice> {
    fn send(&mut self, notice: Notice) {
        _ = Sender::send(self, notice);
    }

    fn flush(&mut self) {}
}

struct Fixture {
    store: Store,
    jobs: Arc<Queue<Job>>,
    notices: Receiver<Notice>,
    settings: Arc<Settings>,
    disk: Disk,
    now: Now,
    /// The kinds of disk thread that take no steps.
    stalled: Vec<DiskThread>,
}

const START: Now = Now::at(Tick(0), Timestamp(1_800_000_000_000));

impl Fixture {
    fn new(settings: &str) -> Self {
        Self::on_threads(3, settings)
    }

    fn on_threads(threads: usize, settings: &str) -> Self {
        Self::start(threads, Arc::new(toml::from_str(settings).unwrap()), Disk::default(), START)
    }

    fn start(threads: usize, settings: Arc<Settings>, disk: Disk, now: Now) -> Self {
        let (sink, notices) = unbounded();
        let context = StoreContext::bare(settings.clone(), Box::new(move || Box::new(sink.clone())));
        let queues = Vec::from_iter((0..threads).map(|_| Arc::new(Queue::new(1024, || {}))));
        let jobs = queues[0].clone();
        let store = Store::start(disk.clone(), context, Layout::new(threads, threads), queues, &|| now, None);
        Self { store, jobs, notices, settings, disk, now, stalled: Vec::new() }
    }

    /// Cuts the power, and starts again on any number of threads.
    fn crash(&mut self) {
        self.disk.lose_power();
        *self = Self::start(fastrand::usize(1..=4), self.settings.clone(), self.disk.clone(), self.now);
    }

    /// Runs one step of each thread, and returns whether any has more to do.
    fn step(&mut self) -> bool {
        for worker in &mut self.store.workers {
            worker.pass(self.now, false);
        }
        let mut has_worked = false;
        for thread in 0..self.store.workers.len() {
            for kind in DiskThread::ALL.into_iter().filter(|kind| !self.stalled.contains(kind)) {
                has_worked |= self.store.work(thread, kind);
            }
        }
        self.store.supervise(self.now, true);
        has_worked
            || self
                .store
                .workers
                .iter()
                .any(|worker| worker.prepare_to_sleep(|_| Duration::MAX) == Some(Duration::ZERO))
    }

    fn settle(&mut self) {
        while self.step() {}
    }

    /// Advances the clock, in steps too short to count as an outage, and does all the work that is due.
    fn wait(&mut self, seconds: u64) {
        for _ in 0..seconds {
            self.now = Now::at(Tick(self.now.tick.0 + 10), self.now.time + Duration::from_secs(1));
            self.settle();
        }
    }

    fn submit(&mut self, request: Request, ticket: Option<Ticket>) {
        assert!(self.jobs.push(Job::new(request, ticket)).is_ok());
    }

    fn reply(&mut self) -> Option<Reply> {
        self.notices
            .try_iter()
            .find_map(|notice| if let Notice::Reply(_, reply) = notice { Some(reply) } else { None })
    }

    /// Submits a request, and runs only until its reply arrives.
    fn call_until_reply(&mut self, request: Request) -> Reply {
        self.submit(request, Some(Ticket::Link(0)));
        loop {
            let has_more = self.step();
            match self.reply() {
                Some(reply) => return reply,
                None => assert!(has_more, "there is no reply"),
            }
        }
    }

    /// Submits a request, and runs until the store has nothing left to do.
    fn call(&mut self, request: Request) -> Reply {
        let reply = self.call_until_reply(request);
        self.settle();
        reply
    }

    fn subscribe(&mut self, device: DeviceId, address: Address) {
        self.call(Request::Subscribe { device, address, sender_key: Some("key".into()) }).unwrap();
    }

    fn publish(&mut self, address: Address, text: &str, ttl_seconds: u64) -> Result<(), Refusal> {
        let expires_at = self.now.time + Duration::from_secs(ttl_seconds);
        let message = Message::new(address, expires_at, text.to_owned());
        self.call_until_reply(Request::Publish { message: message.into() }).map(drop)
    }

    /// The whole mailbox, read in small pages.
    fn mail(&mut self, device: DeviceId) -> Vec<Mail> {
        let mut mail = Vec::new();
        let mut request =
            Request::SignIn { device, wake: WakeChange::Keep, selection: ALL, ends_idleness: false };
        loop {
            let Ok(Answer::Page(page)) = self.call(request) else { panic!("expected a page") };
            mail.extend(page.mail);
            if !page.more {
                return mail;
            }
            request = Request::Fetch { device, selection: Selection { after: page.through, ..ALL } };
        }
    }

    fn texts(&mut self, device: DeviceId) -> Vec<String> {
        self.mail(device)
            .iter()
            .map(|mail| String::from_utf8(mail.message.payload.to_vec()).unwrap())
            .collect()
    }

    /// The first byte of each key, once recovery has put every record in the tables.
    fn kinds_after_a_restart(&mut self) -> String {
        self.wait(2);
        self.crash();
        self.disk.kinds()
    }

    /// The first byte of each key, once broadcasts' statuses have lapsed and the sweep has visited every stripe.
    fn kinds_days_later(&mut self) -> String {
        self.wait(2);
        self.now.time = self.now.time + Duration::from_secs(2 * 86_400);
        self.crash();
        for _ in 0..=Stripe::COUNT / self.store.workers.len() + 1 {
            self.now.tick.0 += 50;
            self.wait(1);
        }
        self.kinds_after_a_restart()
    }
}

/// The kinds of record in an empty store: the id ceiling, the metadata and the run.
const EMPTY: &str = "itu";

fn address(name: u8) -> Address {
    Address { service: ServiceId(0), digest: [name; 32] }
}

#[test]
fn a_broadcast_is_stored_once_a_thread_and_its_fan_out_resumes_on_any_number_of_them() {
    let mut fixture = Fixture::new("");
    let members: Vec<_> = (0..2000).map(|_| DeviceId::random()).collect();
    for device in &members {
        fixture.subscribe(*device, address(1));
    }
    fixture.publish(address(1), "first", 60).unwrap();
    fixture.publish(address(1), "second", 60).unwrap();
    fixture.crash();
    let latecomer = DeviceId([0xff; 16]);
    fixture
        .call_until_reply(Request::Subscribe {
            device: latecomer,
            address: address(1),
            sender_key: Some("key".into()),
        })
        .unwrap();

    let mut crashes = 0;
    while fixture.disk.kinds().contains('f') {
        assert!(fixture.disk.kinds().matches('b').count() <= 2 * fixture.store.workers.len());
        for _ in 0..fastrand::u32(..60) {
            fixture.step();
            assert!(
                fixture.notices.try_iter().count() <= 2 * 256 * fixture.store.workers.len(),
                "a step is bounded"
            );
            fixture.now.tick = fixture.now.tick.next();
        }
        fixture.crash();
        crashes += 1;
    }
    assert!(crashes > 0 && fixture.texts(latecomer).is_empty());
    for device in members {
        assert_eq!(fixture.texts(device), ["first", "second"]);
        fixture.call(Request::Forget { device }).unwrap();
    }
    fixture.call(Request::Forget { device: latecomer }).unwrap();
    assert!(fixture.kinds_after_a_restart().starts_with("IIK"), "each keeps its status");
    assert_eq!(fixture.kinds_days_later(), EMPTY);
}

#[test]
fn a_full_mailbox_is_searched_for_expired_mail_once_a_second() {
    let mut fixture = Fixture::new("limits.subscription_messages = 2");
    fixture.subscribe(DeviceId::random(), address(1));
    fixture.publish(address(1), "stays", 60).unwrap();
    let outcomes: Vec<_> = (0..3).map(|_| fixture.publish(address(1), "expired already", 0)).collect();
    assert_eq!(outcomes, [Ok(()), Ok(()), Err(Refusal::SubscriptionFull)]);
}

#[test]
fn ids_that_were_never_stored_are_not_given_out_again() {
    let mut fixture = Fixture::new("");
    let mut ids = BTreeSet::new();
    for name in (0..=u8::MAX).step_by(5) {
        let message = Message::new(address(name), Timestamp::NEVER, "");
        let Ok(Answer::Added(id)) = fixture.call(Request::publish_to_topic(message, None)) else { panic!() };
        assert!(ids.insert(id));
        if name % 4 == 0 {
            fixture.crash();
        }
    }
}

#[test]
fn a_new_device_costs_no_write() {
    let mut fixture = Fixture::new("");
    let device = DeviceId::random();
    fixture
        .call(Request::SignIn { device, wake: WakeChange::Set(None), selection: ALL, ends_idleness: false })
        .unwrap();
    fixture.call(Request::Touch { device }).unwrap();
    fixture.call(Request::Ack { device, ids: vec![MessageId(1)] }).unwrap();
    assert_eq!(fixture.kinds_after_a_restart(), EMPTY);
}

#[test]
fn a_drained_mailbox_is_not_scanned() {
    let mut fixture = Fixture::new("");
    let device = DeviceId::random();
    fixture.subscribe(device, address(1));
    for _ in 0..10 {
        fixture.publish(address(1), "hi", 60).unwrap();
    }
    let mail = fixture.mail(device);
    fixture.call(Request::Ack { device, ids: mail[..7].iter().map(|mail| mail.id).collect() }).unwrap();
    assert_eq!(fixture.mail(device).len(), 3);
    fixture.wait(2);
    let record: Device = postcard::from_bytes(&fixture.disk.records(Key::DEVICES)[0].1).unwrap();
    assert!(record.mailbox.after >= mail[6].id);
}

#[test]
fn a_push_that_races_with_a_change_of_members_reaches_the_new_member() {
    let mut fixture = Fixture::new("");
    let [leaver, joiner] = [0xf0, 0x80].map(|byte| DeviceId([byte; 16]));
    fixture.subscribe(leaver, address(1));
    fixture.mail(joiner);
    let message = Message::new(address(1), Timestamp::NEVER, "hi").into();
    fixture.submit(
        Request::Subscribe { device: joiner, address: address(1), sender_key: Some("key".into()) },
        None,
    );
    fixture.submit(Request::Unsubscribe { device: leaver, address: address(1) }, None);
    fixture.submit(Request::Publish { message }, Some(Ticket::Link(0)));
    // The address's partition takes the push at once, and learns of the new member before the push comes back.
    fixture.store.workers[0].pass(fixture.now, false);
    for _ in 0..8 {
        fixture.store.workers[1].pass(fixture.now, false);
        fixture.store.work(1, DiskThread::Reader);
        fixture.store.work(1, DiskThread::Journal);
    }
    fixture.settle();
    fixture.reply().unwrap().unwrap();
    assert_eq!(fixture.texts(joiner), ["hi"]);
}

#[derive(Clone, Debug)]
enum Action {
    Subscribe(u8, u8),
    Unsubscribe(u8, u8),
    Publish(u8, u64),
    Ack(u8, usize),
    Forget(u8),
    Wait(u64),
    Restart,
}

fn action() -> impl Strategy<Value = Action> {
    prop_oneof![
        3 => (0..3u8, 0..3u8).prop_map(|(device, name)| Action::Subscribe(device, name)),
        1 => (0..3u8, 0..3u8).prop_map(|(device, name)| Action::Unsubscribe(device, name)),
        9 => (0..3u8, 1..20u64).prop_map(|(name, ttl)| Action::Publish(name, ttl)),
        4 => (0..3u8, 0..6usize).prop_map(|(device, index)| Action::Ack(device, index)),
        1 => prop_oneof![(0..3u8).prop_map(Action::Forget), Just(Action::Restart)],
        2 => (1..4u64).prop_map(Action::Wait),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    #[test]
    fn mailboxes_match_a_plain_model_and_leave_nothing_behind(actions in prop::collection::vec(action(), 1..250)) {
        let mut fixture = Fixture::new("embedded.memory = '24KiB'\n[limits]\nsubscription_messages = 4\ndevice_messages = 6\nabsence = '20m'");
        let id = |device: u8| DeviceId([device * 100; 16]);
        let mut subscriptions = BTreeSet::new();
        let mut mailboxes = BTreeMap::<u8, Vec<(u8, String, Timestamp)>>::new();
        for (number, action) in actions.into_iter().enumerate() {
            match action {
                Action::Subscribe(device, name) => {
                    fixture.subscribe(id(device), address(name));
                    subscriptions.insert((device, name));
                }
                Action::Unsubscribe(device, name) => {
                    fixture.call(Request::Unsubscribe { device: id(device), address: address(name) }).unwrap();
                    subscriptions.remove(&(device, name));
                    mailboxes.entry(device).or_default().retain(|mail| mail.0 != name);
                }
                Action::Publish(name, ttl) => {
                    let mut members = 0;
                    let mut reached = 0;
                    for (device, _) in subscriptions.iter().filter(|(_, to)| *to == name) {
                        let mailbox = mailboxes.entry(*device).or_default();
                        members += 1;
                        if mailbox.len() < 6 && mailbox.iter().filter(|mail| mail.0 == name).count() < 4 {
                            mailbox.push((name, number.to_string(), fixture.now.time + Duration::from_secs(ttl)));
                            reached += 1;
                        }
                    }
                    let accepted = fixture.publish(address(name), &number.to_string(), ttl).is_ok();
                    prop_assert_eq!(accepted, members > 1 || reached == 1);
                    fixture.settle();
                }
                Action::Ack(device, index) => {
                    if let Some(mail) = fixture.mail(id(device)).get(index) {
                        fixture.call(Request::Ack { device: id(device), ids: vec![mail.id; 2] }).unwrap();
                        mailboxes.entry(device).or_default().remove(index);
                    }
                }
                Action::Forget(device) => {
                    fixture.call(Request::Forget { device: id(device) }).unwrap();
                    subscriptions.retain(|(of, _)| *of != device);
                    mailboxes.remove(&device);
                }
                Action::Wait(seconds) => fixture.wait(seconds),
                Action::Restart => {
                    // These requests sync each journal. A fan-out step that skipped a full mailbox would otherwise be
                    // redone, and find room.
                    for device in 0..3 {
                        fixture.call(Request::Unsubscribe { device: id(device), address: address(9) }).unwrap();
                    }
                    fixture.kinds_after_a_restart();
                }
            }
            for (device, mailbox) in &mut mailboxes {
                mailbox.retain(|mail| mail.2 > fixture.now.time);
                prop_assert_eq!(fixture.texts(id(*device)), mailbox.iter().map(|mail| mail.1.clone()).collect::<Vec<_>>());
            }
        }
        fixture.disk.check_index();
        fixture.wait(1300);
        // Only broadcasts' statuses are left, for a day.
        prop_assert_eq!(fixture.kinds_after_a_restart().replace(['I', 'K', 'L'], ""), EMPTY);
    }
}
