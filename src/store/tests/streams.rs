//! Streams, events and shelves.

use super::*;
use crate::model::{Detail, Kind, Recorded, SenderTag};

on_every_store! {
    upstream_items_stay_until_they_are_removed_or_expire,
    a_monitor_gets_a_devices_events_in_order_until_they_are_trimmed,
    a_monitor_that_does_not_replay_records_only_while_attended,
    shelves_and_versions_are_kept_and_bounded,
}

const UPSTREAM: Stream = Stream::Upstream(SenderTag([7; 8]));
const EVENTS: Stream = Stream::Monitor(3);

/// Waits for so many items, and expects no more.
fn read(bench: &Bench, stream: Stream, count: usize) -> Vec<(Position, Item)> {
    let (mut items, mut from) = (Vec::new(), 0);
    eventually(|| {
        let Answer::Run(run) = bench.done(Request::Read { stream, from, most: 2 }) else { panic!() };
        items.extend(run.items);
        from = run.next;
        items.len() >= count && !run.more
    });
    assert_eq!(items.len(), count);
    items
}

pub fn take(bench: &Bench, stream: Stream, count: usize) -> Vec<String> {
    read(bench, stream, count).iter().map(|(_, item)| text(&item.payload)).collect()
}

fn watch(kinds: &[Kind], records_unattended: bool) -> Request {
    let watch = Watch { filter: Filter::of(kinds), records_unattended };
    Request::Watch { monitor: 3, watch: Some((watch, "record".into())), is_restart: true }
}

fn kinds(items: &[(Position, Item)]) -> Vec<Kind> {
    items
        .iter()
        .map(|(_, item)| postcard::from_bytes::<Recorded>(&item.payload).unwrap().event.kind)
        .collect()
}

fn upstream_items_stay_until_they_are_removed_or_expire(place: Place) {
    let bench = place.open("limits.upstream_messages = 4");
    let app = bench.register(DeviceId::random(), "app");
    let send = |text: &'static str, seconds| {
        let item = Item { expires_at: after(seconds), payload: text.into() };
        bench.refusal(Request::Upstream(Box::new(Upstream {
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
    bench.done(Request::Issue { receipt: Receipt { stream: UPSTREAM, payload: "receipt".into() } });
    let items = read(&bench, UPSTREAM, 5);
    bench.done(Request::Remove { stream: UPSTREAM, positions: vec![items[2].0, items[0].0, items[2].0] });
    drop(bench);
    assert_eq!(take(&place.open(""), UPSTREAM, 3), ["1", "3", "receipt"]);
}

fn a_monitor_gets_a_devices_events_in_order_until_they_are_trimmed(place: Place) {
    let (bench, device) = (place.open(""), DeviceId::random());
    bench.done(watch(Kind::ALL, true));
    drop(bench);

    let bench = place.open("");
    bench.done(Request::Note { event: Event { device, kind: Kind::Connected, detail: Detail::None } });
    bench.subscribe(device, address(1), Some("key"));
    bench.done(publish(address(1), "hi"));
    bench.acknowledge_all(device);
    bench.done(Request::Forget { device });
    let (items, all) = (
        read(&bench, EVENTS, 6),
        [
            Kind::Connected,
            Kind::Subscribed,
            Kind::Accepted,
            Kind::Acknowledged,
            Kind::Unsubscribed,
            Kind::Forgotten,
        ],
    );
    assert_eq!(kinds(&items), all);
    bench.done(Request::Trim { stream: EVENTS, before: items[4].0 });
    assert_eq!(kinds(&read(&bench, EVENTS, 2)), all[4..]);
    assert!(matches!(
        bench.done(Request::Measure { stream: EVENTS }),
        Answer::Backlog(Backlog { end: 6, waiting: 2, dropped: 0, .. })
    ));
}

fn a_monitor_that_does_not_replay_records_only_while_attended(place: Place) {
    let (bench, device) = (place.open(""), DeviceId::random());
    bench.done(watch(&[Kind::Subscribed, Kind::Unsubscribed], false));
    bench.subscribe(device, address(1), None);
    bench.done(Request::ClaimMonitor { monitor: 3, attendance: Attendance::Take });
    bench.done(Request::Unsubscribe { device, address: address(1) });
    assert_eq!(kinds(&read(&bench, EVENTS, 1)), [Kind::Unsubscribed]);
    bench.done(Request::ClaimMonitor { monitor: 3, attendance: Attendance::Leave });
    read(&bench, EVENTS, 0);
    bench.done(Request::Watch { monitor: 3, watch: None, is_restart: true });
    assert_eq!(
        bench.refusal(Request::ClaimMonitor { monitor: 3, attendance: Attendance::Take }),
        Some(Refusal::Unknown)
    );
}

fn shelves_and_versions_are_kept_and_bounded(place: Place) {
    let (bench, namespace) = (place.open(""), Namespace::Local);
    let shelve =
        |label, value: Option<&'static str>| Request::Put { namespace, label, value: value.map(Into::into) };
    bench.ask_all([
        shelve(u128::MAX, Some("last")),
        shelve(2, Some("gone")),
        shelve(1, Some("old")),
        shelve(2, None),
    ]);
    let swap = |old: Option<&'static str>| {
        bench.refusal(Request::Swap { namespace, label: 1, old: old.map(Into::into), new: "new".into() })
    };
    assert_eq!(
        [swap(None), swap(Some("old")), swap(Some("old"))],
        [Some(Refusal::Replaced), None, Some(Refusal::Replaced)]
    );
    let set = |number: usize| {
        bench.refusal(Request::SetVersion { name: number.to_string(), version: Some("v".into()) })
    };
    assert_eq!(
        (0..=VERSIONS_MAX).position(|number| set(number) == Some(Refusal::TooManyVersions)),
        Some(VERSIONS_MAX)
    );
    drop(bench);

    let bench = place.open("");
    let browse = |after| match bench.done(Request::Scan { namespace, after }) {
        Answer::Records(records) => Vec::from_iter(records.iter().map(|(_, value)| text(value))),
        other => panic!("{other:?}"),
    };
    assert_eq!([browse(None), browse(Some(1))], [vec!["new", "last"], vec!["last"]]);
    assert_eq!(
        bench.notice(|notice| if let Notice::Versions(all) = notice { Some(all.len()) } else { None }),
        VERSIONS_MAX
    );
}
