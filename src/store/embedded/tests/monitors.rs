//! Tests of monitors' streams, and of the order of the events that races produce.

use super::*;
use crate::config::NetworkId;
use crate::mailbox::records::Extent;
use crate::model::{
    Event, EventDetail, EventKind, Filter, Item, Position, RecordedEvent, SenderTag, Stream, WakeAddress,
};
use crate::store::{Backlog, Watch};

const STREAM: Stream = Stream::Monitor(1);
const DEVICE: DeviceId = DeviceId([7; 16]);

const PRESENCE_KINDS: &[EventKind] =
    &[EventKind::Connected, EventKind::Asleep, EventKind::Awake, EventKind::Away, EventKind::Forgotten];
const MAIL_KINDS: &[EventKind] = &[
    EventKind::Accepted,
    EventKind::Acknowledged,
    EventKind::Replaced,
    EventKind::Expired,
    EventKind::Withdrawn,
    EventKind::Discarded,
];
const WAKE_KINDS: &[EventKind] = &[EventKind::WakeSent, EventKind::WakeAnswered, EventKind::WakeGivenUp];

impl Fixture {
    fn watching(kinds: &[EventKind], settings: &str) -> Self {
        let mut fixture = Self::new(settings);
        let watch = Watch { filter: Filter::of(kinds), records_without_consumer: true };
        fixture
            .call(Request::Watch { monitor: 1, watch: Some((watch, "record".into())), is_restart: true })
            .unwrap();
        fixture
    }

    fn note(&mut self, kind: EventKind, times: usize) {
        for _ in 0..times {
            self.call(Request::RecordEvent {
                event: Event { device: DEVICE, kind, detail: EventDetail::None },
            })
            .unwrap();
        }
    }

    fn items(&mut self, stream: Stream) -> Vec<(Position, Item)> {
        match self.call(Request::Read { stream, from: 0, limit: usize::MAX }) {
            Ok(Answer::Items(run)) => run.items,
            other => panic!("{other:?}"),
        }
    }

    /// Reads the monitor's events, and removes them from its stream.
    fn events(&mut self) -> Vec<EventKind> {
        let items = self.items(STREAM);
        self.call(Request::Trim { stream: STREAM, before: Position::MAX }).unwrap();
        items
            .iter()
            .map(|(_, item)| postcard::from_bytes::<RecordedEvent>(&item.payload).unwrap().event.kind)
            .collect()
    }

    fn backlog(&mut self) -> (u64, u64) {
        match self.call(Request::Measure { stream: STREAM }) {
            Ok(Answer::Backlog(Backlog { waiting, dropped, .. })) => (waiting, dropped),
            other => panic!("{other:?}"),
        }
    }

    fn put_to_sleep(&mut self) {
        let address =
            WakeAddress { network: NetworkId::Named("lab".into()), target: ([127, 0, 0, 1], 1).into() };
        self.call(Request::SignIn {
            ends_idleness: false,
            device: DEVICE,
            wake: WakeChange::Set(Some(address.into())),
            selection: ALL,
        })
        .unwrap();
        self.call(Request::Sleep { device: DEVICE }).unwrap();
    }

    fn claim(&mut self) {
        self.call(Request::ClaimWake { device: DEVICE, counts: true }).unwrap();
    }
}

#[test]
fn a_crash_keeps_an_event_with_its_cause_or_neither() {
    let mut fixture = Fixture::watching(MAIL_KINDS, "");
    fixture.subscribe(DEVICE, address(1));
    fixture.publish(address(1), "kept", 60).unwrap();
    fixture.stalled = vec![DiskThread::Journal];
    fixture.submit(
        Request::Publish { message: Message::new(address(1), Timestamp::NEVER, "lost").into() },
        None,
    );
    fixture.settle();
    fixture.crash();
    assert_eq!((fixture.texts(DEVICE), fixture.events()), (vec!["kept".into()], vec![EventKind::Accepted]));
    fixture.wait(63);
    assert_eq!(fixture.events(), [EventKind::Expired]);
}

#[test]
fn a_deleted_backlog_goes_in_steps_and_a_crash_does_not_stop_that() {
    let mut fixture = Fixture::watching(PRESENCE_KINDS, "");
    fixture.note(EventKind::Connected, 5000);
    fixture.call(Request::Trim { stream: STREAM, before: 2500 }).unwrap();
    assert_eq!((fixture.items(STREAM)[0].0, fixture.backlog()), (2500, (2500, 0)));
    fixture.wait(2);
    fixture.backlog();
    fixture.stalled = vec![DiskThread::Reader];
    fixture.call_until_reply(Request::Watch { monitor: 1, watch: None, is_restart: true }).unwrap();
    fixture.crash();
    assert_eq!(fixture.disk.kinds().matches('e').count(), 2500);
    assert!(fixture.items(STREAM).is_empty());
    assert_eq!(fixture.kinds_after_a_restart(), EMPTY);
}

#[test]
fn a_backlog_over_its_limit_drops_its_oldest_events_and_counts_them() {
    let mut fixture =
        Fixture::watching(PRESENCE_KINDS, "[monitor]\nbacklog_size = '10000'\nbacklog_age = '60s'");
    fixture.note(EventKind::Connected, 1000);
    let (waiting, dropped) = fixture.backlog();
    assert!((130..=10_000 / 72).contains(&waiting), "{waiting}");
    assert!(fixture.items(STREAM).iter().map(|(position, _)| *position).eq(dropped..1000));
    fixture.wait(50);
    fixture.note(EventKind::Away, 1);
    fixture.wait(16);
    assert_eq!((fixture.backlog(), fixture.events()), ((1, 1000), vec![EventKind::Away]));
}

#[test]
fn a_device_is_reported_away_only_while_it_is_not_asleep() {
    let mut fixture = Fixture::watching(PRESENCE_KINDS, "");
    fixture.put_to_sleep();
    fixture.note(EventKind::Away, 1);
    assert_eq!(fixture.events(), [EventKind::Asleep]);
    fixture.put_to_sleep();
    for _ in 0..2 {
        fixture.call(Request::Touch { device: DEVICE }).unwrap();
    }
    fixture.note(EventKind::Away, 1);
    assert_eq!(fixture.events(), [EventKind::Asleep, EventKind::Awake, EventKind::Away]);
}

#[test]
fn a_round_of_wake_ups_is_given_up_once_when_its_tries_or_its_mail_run_out() {
    let mut fixture = Fixture::watching(WAKE_KINDS, "[wakeup]\nretries = ['8s']");
    fixture.subscribe(DEVICE, address(1));
    fixture.put_to_sleep();
    fixture.publish(address(1), "expires", 3).unwrap();
    fixture.claim();
    fixture.wait(6);
    assert_eq!(fixture.events(), [EventKind::WakeSent, EventKind::WakeGivenUp]);

    fixture.publish(address(1), "waits", 3600).unwrap();
    for _ in 0..2 {
        fixture.claim();
    }
    fixture.crash();
    fixture.wait(6);
    assert_eq!(fixture.events(), [EventKind::WakeSent; 2]);
    fixture.wait(4);
    fixture.crash();
    fixture.wait(60);
    fixture.mail(DEVICE);
    assert_eq!(fixture.events(), [EventKind::WakeGivenUp]);
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(8))]

    #[test]
    fn an_upstream_holds_what_a_plain_map_does(
        steps in prop::collection::vec((0..4, prop::collection::vec(0..60u64, 3), 1..40u64), 150),
    ) {
        let stream = Stream::Upstream(SenderTag([0; 8]));
        let mut fixture = Fixture::new("limits.upstream_messages = 4");
        let mut model = BTreeMap::new();
        let mut end = 0;
        for (action, positions, seconds) in steps {
            let item = Item { expires_at: fixture.now.time + Duration::from_secs(seconds), payload: "x".into() };
            match action {
                0 => {
                    model.retain(|position, _| !positions.contains(position));
                    fixture.call(Request::Remove { stream, positions }).unwrap();
                }
                1 => fixture.wait(2),
                _ if model.len() == 8 => {
                    prop_assert_eq!(fixture.call(Request::Append { stream, item }).err(), Some(Refusal::StreamFull));
                }
                _ => {
                    fixture.call(Request::Append { stream, item: item.clone() }).unwrap();
                    model.insert(end, item);
                    end += 1;
                }
            }
            model.retain(|_, item| item.expires_at > fixture.now.time);
            prop_assert_eq!(fixture.items(stream), model.clone().into_iter().collect::<Vec<_>>());
        }
        fixture.crash();
        let extent: Extent = postcard::from_bytes(&fixture.disk.records(Key::EXTENTS)[0].1).unwrap();
        let oldest = fixture.disk.records(Key::ITEMS).first().map(|(key, _)| Position::from_be_bytes(key.suffix()));
        prop_assert_eq!(extent.start, oldest.unwrap_or(end));
    }
}
