//! Tests of devices and audiences that outgrow a single stored value, and shrink again.

use std::collections::BTreeMap;

use super::*;
use crate::model::CollapseKey;

on_every_store! {
    a_large_mailbox_matches_a_plain_model,
    a_large_mailbox_is_dropped_at_once_and_removed_in_steps,
    a_large_audience_in_one_stripe_gets_each_broadcast_once,
}

fn a_large_mailbox_matches_a_plain_model(location: Location) {
    let (store, mut random, device) = (location.open(""), fastrand::Rng::with_seed(11), DeviceId::random());
    let mut subscriptions = BTreeMap::new();
    // Each message's subscription, collapse key and text.
    let mut mailbox = Vec::<(u8, u8, String)>::new();
    for round in 0..12 {
        for name in 0..200 {
            subscriptions.entry(name).or_insert_with(|| store.subscribe(device, address(name), None));
        }
        let sends = Vec::from_iter((0..150).map(|number| {
            let name = random.u8(..200);
            let key = random.u8(..3);
            let text = format!("{round} {number} {}", "-".repeat([0, 100, 900, 3000][random.usize(..4)]));
            let collapse_key = (key > 0).then(|| CollapseKey::of(&address(name), &key.to_string()));
            let message = Message { collapse_key, ..message(address(name), &text) }.into();
            mailbox.retain(|(to, other, _)| key == 0 || (*to, *other) != (name, key));
            mailbox.push((name, key, text));
            Request::Send { device, since: subscriptions[&name], message }
        }));
        assert!(store.request_all(sends).iter().all(Result::is_ok));
        for name in [(); 10].map(|()| random.u8(..200)) {
            store.expect_ok(Request::Unsubscribe { device, address: address(name) });
            subscriptions.remove(&name);
            mailbox.retain(|(to, ..)| *to != name);
        }

        let Profile { subscriptions: held, page, .. } = store.profile(device);
        assert_eq!(held.len(), subscriptions.len());
        let stored = page.mail.iter().map(|mail| text(&mail.message.payload));
        assert!(stored.eq(mailbox.iter().map(|(.., text)| text.clone())), "round {round}");
        // Every fourth round empties the mailbox.
        let acknowledged = Vec::from_iter(mailbox.iter().map(|_| round % 4 == 3 || random.u8(..4) == 0));
        let ids = page.mail.iter().zip(&acknowledged).filter(|(_, is_acknowledged)| **is_acknowledged);
        store.expect_ok(Request::Ack { device, ids: ids.map(|(mail, _)| mail.id).collect() });
        let mut acknowledged = acknowledged.into_iter();
        mailbox.retain(|_| acknowledged.next() == Some(false));
    }
    assert!(store.texts(device).is_empty());
}

fn a_large_mailbox_is_dropped_at_once_and_removed_in_steps(location: Location) {
    let store = location.open("");
    let [leaver, returner] = [(); 2].map(|()| DeviceId::random());
    for device in [leaver, returner] {
        let since = store.subscribe(device, address(1), None);
        let send = |_| Request::Send { device, since, message: message(address(1), "dropped").into() };
        assert!(store.request_all((0..900).map(send)).iter().all(Result::is_ok));
        store.expect_ok(Request::Forget { device });
        assert!(store.texts(device).is_empty());
        assert_eq!(store.refusal(Request::Find { devices: vec![device] }), Some(Refusal::Unknown));
    }
    let since = store.subscribe(returner, address(1), None);
    store.expect_ok(Request::Send { device: returner, since, message: message(address(1), "new").into() });
    assert_eq!((store.texts(returner), store.profile(returner).waiting), (vec!["new".into()], 1));
    drop(store);

    let store = location.open("");
    store.expect_ok(sign_in(leaver, WakeChange::Keep));
    store.expect_ok(Request::Leave { device: leaver });
    eventually(|| {
        let mut devices = Vec::new();
        let mut from = None;
        while let Answer::Contents(contents) = store.expect_ok(Request::Contents { from }) {
            devices.extend(contents.devices);
            from = contents.next;
            if from.is_none() {
                break;
            }
        }
        devices == [returner]
    });
    assert_eq!(store.texts(returner), ["new"]);
}

fn a_large_audience_in_one_stripe_gets_each_broadcast_once(location: Location) {
    let store = location.open("");
    let members = Vec::from_iter((0..600u128).map(|number| DeviceId(((7 << 120) + number).to_be_bytes())));
    let join = |&device| Request::Subscribe { device, address: address(1), sender_key: Some("key".into()) };
    assert!(store.request_all(members.iter().map(join)).iter().all(Result::is_ok));
    let (leavers, stayers) = members.split_at(500);
    store.expect_ok(publish(address(1), "to all"));
    let texts = |device| {
        Vec::from_iter(store.profile(device).page.mail.iter().map(|mail| text(&mail.message.payload)))
    };
    for member in &members {
        eventually(|| texts(*member) == ["to all"]);
    }

    let leave = |&device| Request::Unsubscribe { device, address: address(1) };
    assert!(store.request_all(leavers.iter().map(leave)).iter().all(Result::is_ok));
    store.expect_ok(publish(address(1), "to the rest"));
    for member in stayers {
        eventually(|| texts(*member) == ["to all", "to the rest"]);
    }
    for member in leavers {
        assert!(store.texts(*member).is_empty());
    }
}
