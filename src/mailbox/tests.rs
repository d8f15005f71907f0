//! Tests how much one operation reads and writes, on records that keep every tombstone as a log-structured store may.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use super::absence::Absence;
use super::metadata::Metadata;
use super::records::{Device, Monitors};
use super::request::{Answer, App, Refusal, Reply, Request, Selection, TraceName, TraceRequest, WakeChange};
use super::*;
use crate::config::Settings;
use crate::model::{
    Address, DeviceId, Mail, Message, MessageId, Now, ServiceId, Services, Stripe, Tick, Timestamp,
};

const DEVICE: DeviceId = DeviceId([7; 16]);
const DAY: Duration = Duration::from_secs(86_400);

#[derive(Default)]
struct Table {
    records: BTreeMap<Key, Option<Value>>,
    /// Records and tombstones that have been looked at or written.
    work: Cell<usize>,
}

impl Records for Table {
    fn get(&self, key: &Key) -> Option<Option<&[u8]>> {
        self.work.update(|work| work + 1);
        Some(self.records.get(key).and_then(Option::as_deref))
    }

    fn first(&self, range: &Range<Key>) -> Result<Option<(Key, &[u8])>, Key> {
        let mut passed = self.records.range(range.clone()).inspect(|_| self.work.update(|work| work + 1));
        Ok(passed.find_map(|(key, value)| Some((*key, value.as_deref()?))))
    }
}

struct Fixture {
    table: Table,
    settings: Settings,
    time: Timestamp,
    ids: IdSequence,
    fan_outs: Vec<FanOutId>,
    /// The most work that one operation has done since `take_most_work`.
    most_work: usize,
}

impl Fixture {
    fn new(limits: &str) -> Self {
        Self {
            table: Table::default(),
            settings: toml::from_str(&format!("[limits]\n{limits}")).unwrap(),
            time: Timestamp(1_800_000_000_000),
            ids: IdSequence { last: MessageId(0), step: 1 },
            fan_outs: Vec::new(),
            most_work: 0,
        }
    }

    fn run(&mut self, operation: Operation) -> Reply {
        let cx = Context {
            now: Now::at(Tick(0), self.time),
            settings: &self.settings,
            fleets: &super::fleets::FleetTable::default().load(),
            stripes: Stripe::ALL,
            ids: self.ids,
            capacity: Capacity::UNLIMITED,
            has_disk_to_spare: true,
            absence: &Absence::new(*self.settings.limits.absence, self.time),
            metadata: &Metadata::new(self.time, self.time),
            monitors: &Monitors::default(),
            unfinished_broadcasts: &|_| 0,
            has_unfinished_work: false,
            cluster: None,
        };
        let mut scratch = Vec::new();
        let mut tx = Transaction::new(&cx, &self.table, &mut scratch);
        let (outcome, changes) = (apply(&mut tx, &operation), tx.finish());
        self.most_work = self.most_work.max(self.table.work.take() + changes.writes.len());
        self.table.records.extend(changes.writes.into_iter().map(|(key, write)| (key, write.value)));
        self.ids = changes.ids;
        for signal in changes.signals {
            match signal {
                Signal::FanOutStarted { fan_out, .. } => self.fan_outs.push(fan_out),
                Signal::FanOutFinished(_) => {
                    self.fan_outs.remove(0);
                }
                _ => {}
            }
        }
        match outcome {
            Ok(Step::Answer(answer)) => Ok(answer),
            Ok(Step::Forward(operation)) => self.run(operation),
            Err(Error::Refused(refusal)) => Err(refusal),
            other => panic!("{other:?}"),
        }
    }

    #[track_caller]
    fn done(&mut self, request: Request) -> Answer {
        self.run(Operation::Request(request)).unwrap()
    }

    fn add(&mut self, request: Request) -> Result<MessageId, Refusal> {
        let Answer::Added(id) = self.run(Operation::Request(request))? else { panic!("expected an id") };
        Ok(id)
    }

    fn subscribe(&mut self, device: DeviceId, address: Address) -> MessageId {
        self.add(Request::Subscribe { device, address, sender_key: None }).unwrap()
    }

    fn send(&mut self, address: Address, since: MessageId, ttl: Duration) -> Result<MessageId, Refusal> {
        let message = Message::new(address, self.time + ttl, "").into();
        self.add(Request::Send { device: DEVICE, since, message })
    }

    fn publish_to_topic(&mut self, topic: Address, ttl: Duration) {
        let message = Message::new(topic, self.time + ttl, "");
        self.done(Request::publish_to_topic(message, None));
        while let Some(fan_out) = self.fan_outs.first() {
            self.run(Operation::FanOut(*fan_out)).unwrap();
        }
    }

    fn follow(&mut self, device: DeviceId, name: u8, topic: Address) -> App {
        let since = self.subscribe(device, address(name));
        let app = App { device, address: address(name), since, name: name.to_string() };
        self.done(Request::Follow { app: app.clone().into(), topic });
        app
    }

    /// Signs in, and reads every page.
    fn mail(&mut self, device: DeviceId) -> Vec<Mail> {
        let selection = Selection::of(Services(u8::MAX), 16 << 10);
        let mut request = Request::SignIn { device, wake: WakeChange::Keep, selection, ends_idleness: false };
        let mut mail = Vec::new();
        loop {
            let Answer::Page(page) = self.done(request) else { panic!("expected a page") };
            mail.extend(page.mail);
            if !page.more {
                return mail;
            }
            request = Request::Fetch { device, selection: Selection { after: page.through, ..selection } };
        }
    }

    fn ids(&mut self) -> Vec<MessageId> {
        self.mail(DEVICE).iter().map(|mail| mail.id).collect()
    }

    fn record(&self) -> Option<Device> {
        let value = self.table.records.get(&Key::DEVICES.device(DEVICE))?.as_ref()?;
        Some(postcard::from_bytes(value).unwrap())
    }

    /// Lets a second pass, and runs a review if one is then due. Returns whether one was.
    fn review(&mut self) -> bool {
        self.time = self.time + Duration::from_secs(1);
        let deadline = |fixture: &Self| Deadline::Expiry.of(&fixture.record()?);
        let Some(due) = deadline(self).filter(|due| *due <= self.time) else { return false };
        self.run(Operation::Review { device: DEVICE, resumes_wake: false }).unwrap();
        assert_ne!(deadline(self), Some(due), "an index would not notice the next");
        true
    }

    fn stored_mail(&self) -> usize {
        self.table.records.range(Key::MAIL.all()).filter(|(_, value)| value.is_some()).count()
    }

    fn take_most_work(&mut self) -> usize {
        std::mem::take(&mut self.most_work)
    }
}

/// A test address. Names from 100 on belong to a second service.
fn address(name: u8) -> Address {
    Address { service: ServiceId(name / 100), digest: [name; 32] }
}

#[test]
fn a_sign_in_passes_no_gap_between_messages_that_stay() {
    for depth in [1, 30, 900] {
        let (mut fixture, mut stuck) = (Fixture::new(""), Vec::new());
        let since = fixture.subscribe(DEVICE, address(1));
        for _ in 0..3 {
            stuck.push(fixture.send(address(1), since, DAY).unwrap());
            for _ in 0..3600 / depth {
                let ids = Vec::from_iter((0..depth).map(|_| fixture.send(address(1), since, DAY).unwrap()));
                fixture.done(Request::Ack { device: DEVICE, ids });
            }
        }
        fixture.take_most_work();
        assert_eq!(fixture.ids(), stuck);
        assert!(fixture.take_most_work() < 6 * (depth + 100));
        assert_eq!(fixture.ids(), stuck);
        assert!(fixture.take_most_work() < 100);
    }
}

#[test]
fn mail_that_comes_and_goes_behind_a_message_that_stays_leaves_the_record_as_it_was() {
    let mut fixture = Fixture::new("");
    let since = fixture.subscribe(DEVICE, address(1));
    fixture.send(address(1), since, DAY).unwrap();
    let records = Vec::from_iter((0..100).map(|_| {
        let id = fixture.send(address(1), since, DAY).unwrap();
        fixture.done(Request::Ack { device: DEVICE, ids: vec![id] });
        format!("{:?}", fixture.record())
    }));
    assert_eq!(records[98], records[99]);
}

#[test]
fn no_request_reads_a_whole_mailbox() {
    let requests = [
        Request::Unsubscribe { device: DEVICE, address: address(1) },
        Request::DropService { device: DEVICE, service: ServiceId(0) },
        Request::Forget { device: DEVICE },
    ];
    // With no request, the mail expires.
    for request in requests.map(Some).into_iter().chain([None]) {
        let mut fixture = Fixture::new("subscription_messages = 4000");
        let since = fixture.subscribe(DEVICE, address(1));
        for _ in 0..4000 {
            fixture.send(address(1), since, DAY).unwrap();
        }
        match request {
            Some(request) => {
                fixture.done(request);
            }
            None => fixture.time = fixture.time + DAY,
        }
        assert_eq!(fixture.ids(), []);
        let since = fixture.subscribe(DEVICE, address(1));
        let new = fixture.send(address(1), since, DAY).unwrap();
        assert_eq!(fixture.ids(), [new]);
        assert!(fixture.take_most_work() < 300);

        while fixture.review() {}
        assert!(fixture.take_most_work() < 1100);
        assert_eq!((fixture.ids(), fixture.stored_mail()), (vec![new], 1));
    }
}

#[test]
fn an_app_that_leaves_takes_only_its_own_copies_in_steps() {
    let (mut fixture, topic) = (Fixture::new("subscription_messages = 4000"), address(50));
    let [leaver, stayer] = [1, 2].map(|name| fixture.follow(DEVICE, name, topic));
    for _ in 0..1000 {
        fixture.publish_to_topic(topic, DAY);
    }
    fixture.done(Request::UnregisterApp { app: leaver.clone().into() });
    fixture.follow(DEVICE, 1, topic);
    fixture.publish_to_topic(topic, DAY);
    for stored in [1937..2002, 1002..1003] {
        let mail = fixture.mail(DEVICE);
        let count =
            |app: &App| mail.iter().filter(|mail| mail.origin.envelope().unwrap().app == app.name).count();
        assert_eq!([count(&leaver), count(&stayer)], [1, 1001]);
        assert!(stored.contains(&fixture.stored_mail()), "{}", fixture.stored_mail());
        let work = fixture.take_most_work();
        assert!(stored.len() == 1 || work < 500, "{work}");
        while fixture.review() {}
    }
}

#[test]
fn a_device_that_drops_mail_faster_than_its_reviews_come_stays_bounded() {
    let mut fixture = Fixture::new("device_messages = 2000");
    for _ in 0..200 {
        let since = fixture.subscribe(DEVICE, address(1));
        for _ in 0..300 {
            _ = fixture.send(address(1), since, DAY);
        }
        fixture.done(Request::Unsubscribe { device: DEVICE, address: address(1) });
        let mailbox = fixture.record().unwrap().mailbox;
        assert!(mailbox.stored() <= 4000 && mailbox.cleanup.is_none_or(|cleanup| cleanup.scopes() < 40));
    }
    assert_eq!(fixture.ids(), []);
}

#[test]
fn a_step_of_a_fan_out_is_bounded_whatever_its_members_are_like() {
    let (members, topic) = (Vec::from_iter((0..100).map(|byte| DeviceId([byte; 16]))), address(50));
    // Each member has 16 apps.
    let mut fixture = Fixture::new("subscription_messages = 128");
    for member in &members {
        for name in 0..16 {
            fixture.follow(*member, name, topic);
        }
    }
    for _ in 0..8 {
        fixture.publish_to_topic(topic, DAY);
    }
    assert!(fixture.take_most_work() < 1000);
    // Now each also has a full mailbox, whose mail has expired.
    fixture.time = fixture.time + DAY;
    fixture.publish_to_topic(topic, DAY);
    assert!(fixture.take_most_work() < 2000);
    for member in &members {
        assert_eq!(fixture.mail(*member).len(), 16);
    }
}

#[test]
fn a_deep_mailbox_matches_a_plain_model_while_its_reviews_lag() {
    for seed in 0..6 {
        let (mut fixture, mut random) = (Fixture::new(""), fastrand::Rng::with_seed(seed));
        let mut model = Vec::<(MessageId, Address, Timestamp)>::new();
        for round in 0..150 {
            let address = address([1, 2, 3, 101, 102][random.usize(..5)]);
            match random.u8(..40) {
                0 => {
                    fixture.done(Request::Forget { device: DEVICE });
                    model.clear();
                }
                1 => {
                    fixture.done(Request::DropService { device: DEVICE, service: address.service });
                    model.retain(|(_, to, _)| to.service != address.service);
                }
                2..7 => {
                    fixture.done(Request::Unsubscribe { device: DEVICE, address });
                    model.retain(|(_, to, _)| *to != address);
                }
                7..14 => {
                    fixture.review();
                }
                14..20 => {
                    let (from, odds) = (random.usize(..=model.len()), [0.3, 0.99][random.usize(..2)]);
                    let ids = model.extract_if(from.., |_| random.f32() < odds).map(|(id, ..)| id).collect();
                    fixture.done(Request::Ack { device: DEVICE, ids });
                }
                _ => {
                    let since = fixture.subscribe(DEVICE, address);
                    for _ in 0..random.usize(..150) {
                        let ttl = Duration::from_secs([2, 9, 9999][random.usize(..3)]);
                        if let Ok(id) = fixture.send(address, since, ttl) {
                            model.push((id, address, fixture.time + ttl));
                        }
                    }
                }
            }
            model.retain(|(.., expires_at)| *expires_at > fixture.time);
            assert_eq!(
                fixture.ids(),
                Vec::from_iter(model.iter().map(|(id, ..)| *id)),
                "seed {seed}, round {round}"
            );
        }
        for _ in 0..60 {
            fixture.review();
        }
        model.retain(|(.., expires_at)| *expires_at > fixture.time);
        assert_eq!(fixture.stored_mail(), model.len());
        let counts = fixture.record().unwrap_or_default().mailbox.by_subscription;
        assert_eq!(counts.iter().map(|(_, count)| *count as usize).sum::<usize>(), model.len());

        fixture.done(Request::Forget { device: DEVICE });
        while fixture.review() {}
        assert!(fixture.table.records.values().all(Option::is_none));
    }
}

#[test]
fn members_that_an_expired_broadcast_never_reached_count_as_expired() {
    let (mut fixture, topic) = (Fixture::new(""), address(50));
    for _ in 0..600 {
        fixture.follow(DeviceId::random(), 1, topic);
    }
    let id =
        fixture.add(Request::publish_to_topic(Message::new(topic, fixture.time + DAY, ""), None)).unwrap();
    fixture.run(Operation::FanOut(fixture.fan_outs[0])).unwrap();
    fixture.time = fixture.time + DAY;
    fixture.run(Operation::FanOut(fixture.fan_outs[0])).unwrap();
    assert!(fixture.fan_outs.is_empty());
    let Answer::Status(status) =
        fixture.done(Request::Trace(TraceName::SHARED.key(id), TraceRequest::Status))
    else {
        panic!("expected a status")
    };
    assert_eq!((status.recipients, status.expired, status.acknowledged), (600, 600, 0));
}
