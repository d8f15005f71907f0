//! Tests of streams, monitors' events, namespaces and versions.

use super::*;
use crate::model::{EventDetail, EventKind, RecordedEvent, SenderTag};

on_every_store! {
    upstream_items_stay_until_they_are_removed_or_expire,
    a_monitor_gets_a_devices_events_in_order_until_they_are_trimmed,
    a_monitor_that_does_not_replay_records_only_while_attended,
    namespaces_and_versions_are_kept_and_bounded,
}

const UPSTREAM: Stream = Stream::Upstream(SenderTag([7; 8]));
const EVENTS: Stream = Stream::Monitor(3);

/// Waits for `count` items, and checks that there are no more.
fn read(store: &TestStore, stream: Stream, count: usize) -> Vec<(Position, Item)> {
    let mut items = Vec::new();
    let mut from = 0;
    eventually(|| {
        let Answer::Items(run) = store.expect_ok(Request::Read { stream, from, limit: 2 }) else { panic!() };
        items.extend(run.items);
        from = run.next;
        items.len() >= count && !run.more
    });
    assert_eq!(items.len(), count);
    items
}

pub fn take(store: &TestStore, stream: Stream, count: usize) -> Vec<String> {
    read(store, stream, count).iter().map(|(_, item)| text(&item.payload)).collect()
}

fn watch(kinds: &[EventKind], records_without_consumer: bool) -> Request {
    let watch = Watch { filter: Filter::of(kinds), records_without_consumer };
    Request::Watch { monitor: 3, watch: Some((watch, "record".into())), is_restart: true }
}

fn kinds(items: &[(Position, Item)]) -> Vec<EventKind> {
    items
        .iter()
        .map(|(_, item)| postcard::from_bytes::<RecordedEvent>(&item.payload).unwrap().event.kind)
        .collect()
}

fn upstream_items_stay_until_they_are_removed_or_expire(location: Location) {
    let store = location.open("limits.upstream_messages = 4");
    let app = store.register(DeviceId::random(), "app");
    let send = |text: &'static str, seconds| {
        let item = Item { expires_at: after(seconds), payload: text.into() };
        store.refusal(Request::Upstream(Box::new(Upstream {
            app: app(),
            stream: UPSTREAM,
            item,
            add_name: |payload, _| Bytes::copy_from_slice(payload),
            service: "APPS",
            data: Bytes::new(),
        })))
    };
    assert_eq!(
        [send("0", 60.0), send("expired", 0.0), send("1", 60.0), send("2", 60.0), send("3", 60.0)],
        [None; 5]
    );
    assert_eq!(send("past the limit", 60.0), Some(Refusal::StreamFull));
    store.expect_ok(Request::AppendReceipt {
        receipt: Receipt { stream: UPSTREAM, payload: "receipt".into() },
    });
    let items = read(&store, UPSTREAM, 5);
    store
        .expect_ok(Request::Remove { stream: UPSTREAM, positions: vec![items[2].0, items[0].0, items[2].0] });
    drop(store);
    assert_eq!(take(&location.open(""), UPSTREAM, 3), ["1", "3", "receipt"]);
}

fn a_monitor_gets_a_devices_events_in_order_until_they_are_trimmed(location: Location) {
    let store = location.open("");
    let device = DeviceId::random();
    store.expect_ok(watch(EventKind::ALL, true));
    drop(store);

    let store = location.open("");
    store.expect_ok(Request::RecordEvent {
        event: Event { device, kind: EventKind::Connected, detail: EventDetail::None },
    });
    store.subscribe(device, address(1), Some("key"));
    store.expect_ok(publish(address(1), "hi"));
    store.acknowledge_all(device);
    store.expect_ok(Request::Forget { device });
    let items = read(&store, EVENTS, 6);
    let all = [
        EventKind::Connected,
        EventKind::Subscribed,
        EventKind::Accepted,
        EventKind::Acknowledged,
        EventKind::Unsubscribed,
        EventKind::Forgotten,
    ];
    assert_eq!(kinds(&items), all);
    store.expect_ok(Request::Trim { stream: EVENTS, before: items[4].0 });
    assert_eq!(kinds(&read(&store, EVENTS, 2)), all[4..]);
    assert!(matches!(
        store.expect_ok(Request::Measure { stream: EVENTS }),
        Answer::Backlog(Backlog { end: 6, waiting: 2, dropped: 0, .. })
    ));
}

fn a_monitor_that_does_not_replay_records_only_while_attended(location: Location) {
    let store = location.open("");
    let device = DeviceId::random();
    store.expect_ok(watch(&[EventKind::Subscribed, EventKind::Unsubscribed], false));
    store.subscribe(device, address(1), None);
    store.expect_ok(Request::ClaimMonitor { monitor: 3, claim: MonitorClaim::Take });
    store.expect_ok(Request::Unsubscribe { device, address: address(1) });
    assert_eq!(kinds(&read(&store, EVENTS, 1)), [EventKind::Unsubscribed]);
    store.expect_ok(Request::ClaimMonitor { monitor: 3, claim: MonitorClaim::Release });
    read(&store, EVENTS, 0);
    store.expect_ok(Request::Watch { monitor: 3, watch: None, is_restart: true });
    assert_eq!(
        store.refusal(Request::ClaimMonitor { monitor: 3, claim: MonitorClaim::Take }),
        Some(Refusal::Unknown)
    );
}

fn namespaces_and_versions_are_kept_and_bounded(location: Location) {
    let store = location.open("");
    let namespace = Namespace::Local;
    let put =
        |label, value: Option<&'static str>| Request::Put { namespace, label, value: value.map(Into::into) };
    store.request_all([
        put(u128::MAX, Some("last")),
        put(2, Some("gone")),
        put(1, Some("old")),
        put(2, None),
    ]);
    let swap = |old: Option<&'static str>| {
        store.refusal(Request::Swap { namespace, label: 1, old: old.map(Into::into), new: "new".into() })
    };
    assert_eq!(
        [swap(None), swap(Some("old")), swap(Some("old"))],
        [Some(Refusal::Replaced), None, Some(Refusal::Replaced)]
    );
    let set = |number: usize| {
        store.refusal(Request::SetVersion { name: number.to_string(), version: Some("v".into()) })
    };
    assert_eq!(
        (0..=VERSIONS_MAX).position(|number| set(number) == Some(Refusal::TooManyVersions)),
        Some(VERSIONS_MAX)
    );
    drop(store);

    let store = location.open("");
    let scan = |after| match store.expect_ok(Request::Scan { namespace, after }) {
        Answer::Records(records) => Vec::from_iter(records.iter().map(|(_, value)| text(value))),
        other => panic!("{other:?}"),
    };
    assert_eq!([scan(None), scan(Some(1))], [vec!["new", "last"], vec!["last"]]);
    assert_eq!(
        store.notice(|notice| if let Notice::Versions(all) = notice { Some(all.len()) } else { None }),
        VERSIONS_MAX
    );
}
