//! The ledger on real files, with the test as its clock and its committer.

mod watches;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use crossbeam::channel::{Receiver, Sender, unbounded};
use proptest::prelude::*;
use tempfile::TempDir;

use super::disk::Disk;
use super::ledger::Ledger;
use super::maintenance::Space;
use super::records::{Device, Key};
use super::tables::{Medium, Tables};
use super::*;
use crate::model::Services;
use crate::model::{Address, DeviceId, Mail, Message, MessageId, Now, Service, Timestamp};
use crate::store::Selection;
use crate::store::{Answer, Notice, NoticeSink, Refusal, Reply, Request, Ticket, WakeChange};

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

struct Bench {
    ledger: Ledger,
    notices: Receiver<Notice>,
    context: StoreContext,
    disk: Disk,
    _folder: TempDir,
}

const START: Now = Now::at(crate::model::Tick(0), Timestamp(1_800_000_000_000));

impl Bench {
    fn new(settings: &str) -> Self {
        let (folder, (sink, notices)) = (TempDir::new().unwrap(), unbounded());
        let settings = Arc::new(toml::from_str(settings).unwrap());
        let context = StoreContext::bare(settings, Box::new(move || Box::new(sink.clone())));
        let disk = Disk::open(folder.path(), 1 << 20).unwrap();
        let mut bench =
            Self { ledger: Self::open(&disk, &context, START), notices, context, disk, _folder: folder };
        bench.commit();
        bench
    }

    fn open(disk: &Disk, context: &StoreContext, now: Now) -> Ledger {
        let mut tables = Tables::new(disk.clone());
        metadata::begin_run(&mut tables, context, now, None).unwrap();
        Ledger::open(
            tables,
            Space::with_quota(context.settings.limits.store_size.bytes()).into(),
            context,
            now,
        )
        .unwrap()
    }

    fn commit(&mut self) {
        self.disk.commit(&self.ledger.tables.seal(), false).unwrap();
    }

    /// Loses every write that was not committed.
    fn crash(&mut self) {
        self.ledger = Self::open(&self.disk, &self.context, self.ledger.now);
        self.commit();
    }

    /// Moves the clock on, and does all the work that is due.
    fn wait(&mut self, span: Duration) {
        self.ledger.now = Now::at(self.ledger.now.tick + span, self.ledger.now.time + span);
        // With a heartbeat this long, the server has run throughout.
        self.ledger.metadata.timeline.advance(self.ledger.now.time, span, Duration::MAX);
        self.ledger.keep_time().unwrap();
        while !self.ledger.fan_outs.is_empty() {
            self.ledger.fan_out_step().unwrap();
        }
        while self.ledger.sweeper.next_due().is_some_and(|due| due <= self.ledger.now.tick) {
            self.ledger.sweep_step().unwrap();
        }
    }

    fn call(&mut self, request: Request) -> Reply {
        self.ledger.serve(request, Some(Ticket::Link(0))).unwrap();
        let reply = self.notices.try_iter().find_map(|notice| match notice {
            Notice::Reply(_, reply) => Some(reply),
            _ => None,
        });
        reply.or_else(|| self.ledger.awaiting_sync.pop().map(|(_, answer)| Ok(answer))).unwrap()
    }

    fn subscribe(&mut self, device: DeviceId, address: Address) {
        self.call(Request::Subscribe { device, address, sender_key: Some("key".into()) }).unwrap();
    }

    fn publish(&mut self, address: Address, text: &str, ttl_seconds: u64) -> Result<(), Refusal> {
        let expires_at = self.ledger.now.time + Duration::from_secs(ttl_seconds);
        let message = Message::new(address, expires_at, text.to_owned());
        self.call(Request::Publish { message: message.into() }).map(drop)
    }

    /// The whole mailbox, read in small pages.
    fn mail(&mut self, device: DeviceId) -> Vec<Mail> {
        let (mut mail, mut request) = (
            Vec::new(),
            Request::SignIn { device, wake: WakeChange::Keep, selection: ALL, is_new_channel: false },
        );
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

    /// Every record on disk, in hex.
    fn records(&mut self) -> Vec<(String, String)> {
        self.commit();
        let records = self.disk.keyspaces.iter().flat_map(|keyspace| keyspace.iter());
        records
            .map(|record| record.into_inner().unwrap())
            .map(|(key, value)| (hex::encode(key), hex::encode(value)))
            .collect()
    }
}

fn address(name: u8) -> Address {
    Address { service: Service::Notify, digest: [name; 32] }
}

#[test]
fn a_broadcast_is_three_records_and_its_fan_out_resumes_after_a_crash() {
    let mut bench = Bench::new("");
    let members: Vec<_> = (0..2000).map(|_| DeviceId::random()).collect();
    members.iter().for_each(|device| bench.subscribe(*device, address(1)));
    let before = bench.records().len();
    bench.publish(address(1), "first", 60).unwrap();
    assert_eq!(bench.records().len(), before + 3);
    bench.publish(address(1), "second", 60).unwrap();
    let latecomer = DeviceId([0xff; 16]);
    bench.subscribe(latecomer, address(1));

    while !bench.ledger.fan_outs.is_empty() {
        bench.ledger.fan_out_step().unwrap();
        assert!(bench.notices.try_iter().count() <= 512, "a step is bounded");
        bench.commit();
        bench.ledger.fan_out_step().unwrap();
        bench.crash();
        bench.notices.try_iter().count();
    }
    members.iter().for_each(|device| assert_eq!(bench.texts(*device), ["first", "second"]));
    assert!(bench.texts(latecomer).is_empty());
}

#[test]
fn a_broadcast_counts_against_the_quota_before_it_has_fanned_out() {
    let mut bench = Bench::new("limits.store_size = '100KiB'");
    (0..500).for_each(|_| bench.subscribe(DeviceId::random(), address(1)));
    let outcomes: Vec<_> = (0..4).map(|_| bench.publish(address(1), "hi", 60)).collect();
    assert_eq!(outcomes, [Ok(()), Ok(()), Ok(()), Err(Refusal::OverQuota)]);
}

#[test]
fn a_full_mailbox_is_searched_for_expired_mail_once_a_second() {
    let mut bench = Bench::new("limits.subscription_messages = 2");
    bench.subscribe(DeviceId::random(), address(1));
    bench.publish(address(1), "stays", 60).unwrap();
    let outcomes: Vec<_> = (0..3).map(|_| bench.publish(address(1), "expired already", 0)).collect();
    assert_eq!(outcomes, [Ok(()), Ok(()), Err(Refusal::SubscriptionFull)]);
}

#[test]
fn ids_that_were_never_stored_are_not_given_out_again() {
    let (mut bench, mut ids) = (Bench::new(""), BTreeSet::new());
    for _ in 0..3 {
        assert!(ids.insert(bench.ledger.next_id().unwrap()));
        bench.crash();
    }
}

#[test]
fn a_new_device_costs_no_write() {
    let mut bench = Bench::new("");
    let device = DeviceId::random();
    bench
        .call(Request::SignIn { device, wake: WakeChange::Set(None), selection: ALL, is_new_channel: false })
        .unwrap();
    bench.call(Request::Touch { device }).unwrap();
    bench.call(Request::Ack { device, ids: vec![MessageId(1)] }).unwrap();
    assert_eq!(bench.ledger.tables.pending_bytes(), 0);
}

#[test]
fn a_drained_mailbox_is_not_scanned() {
    let (mut bench, device) = (Bench::new(""), DeviceId::random());
    bench.subscribe(device, address(1));
    (0..10).for_each(|_| bench.publish(address(1), "hi", 60).unwrap());
    let mail = bench.mail(device);
    bench.call(Request::Ack { device, ids: mail[..7].iter().map(|mail| mail.id).collect() }).unwrap();
    assert_eq!(bench.mail(device).len(), 3);
    let record: Device = bench.ledger.tables.get(Key::DEVICES.device(device)).unwrap().unwrap();
    assert!(record.mailbox.after >= mail[6].id);
}

#[derive(Clone, Debug)]
enum Action {
    Subscribe(u8, u8),
    Unsubscribe(u8, u8),
    Publish(u8, u64),
    Ack(u8, usize),
    Forget(u8),
    Wait(u64),
    Commit,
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
        2 => Just(Action::Commit),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    #[test]
    fn mailboxes_match_a_plain_model_and_leave_nothing_behind(actions in prop::collection::vec(action(), 1..250)) {
        let mut bench = Bench::new("[limits]\nsubscription_messages = 4\ndevice_messages = 6");
        let id = |device: u8| DeviceId([device * 100; 16]);
        let mut subscriptions = BTreeSet::new();
        let mut mailboxes = BTreeMap::<u8, Vec<(u8, String, Timestamp)>>::new();
        for (number, action) in actions.into_iter().enumerate() {
            match action {
                Action::Subscribe(device, name) => {
                    bench.subscribe(id(device), address(name));
                    subscriptions.insert((device, name));
                }
                Action::Unsubscribe(device, name) => {
                    bench.call(Request::Unsubscribe { device: id(device), address: address(name) }).unwrap();
                    subscriptions.remove(&(device, name));
                    mailboxes.entry(device).or_default().retain(|mail| mail.0 != name);
                }
                Action::Publish(name, ttl) => {
                    let (mut members, mut reached) = (0, 0);
                    for (device, _) in subscriptions.iter().filter(|(_, to)| *to == name) {
                        let mailbox = mailboxes.entry(*device).or_default();
                        members += 1;
                        if mailbox.len() < 6 && mailbox.iter().filter(|mail| mail.0 == name).count() < 4 {
                            mailbox.push((name, number.to_string(), bench.ledger.now.time + Duration::from_secs(ttl)));
                            reached += 1;
                        }
                    }
                    let accepted = bench.publish(address(name), &number.to_string(), ttl).is_ok();
                    prop_assert_eq!(accepted, members > 1 || reached == 1);
                    bench.wait(Duration::ZERO);
                }
                Action::Ack(device, index) => {
                    if let Some(mail) = bench.mail(id(device)).get(index) {
                        bench.call(Request::Ack { device: id(device), ids: vec![mail.id; 2] }).unwrap();
                        mailboxes.entry(device).or_default().remove(index);
                    }
                }
                Action::Forget(device) => {
                    bench.call(Request::Forget { device: id(device) }).unwrap();
                    subscriptions.retain(|(of, _)| *of != device);
                    mailboxes.remove(&device);
                }
                Action::Wait(seconds) => bench.wait(Duration::from_secs(seconds)),
                Action::Commit => bench.commit(),
                Action::Restart => {
                    bench.commit();
                    bench.crash();
                }
            }
            for (device, mailbox) in &mut mailboxes {
                mailbox.retain(|mail| mail.2 > bench.ledger.now.time);
                prop_assert_eq!(bench.texts(id(*device)), mailbox.iter().map(|mail| mail.1.clone()).collect::<Vec<_>>());
            }
        }
        bench.wait(Duration::from_secs(62 * 86_400));
        prop_assert_eq!(bench.records().len(), 2, "only the metadata and the ceiling on ids are left");
    }
}
