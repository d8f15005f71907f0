//! Devices and audiences that outgrow what a store keeps in one place, and shrink again.

use std::collections::BTreeMap;

use super::*;
use crate::model::CollapseKey;

on_every_store! {
    a_large_mailbox_matches_a_plain_model,
    a_large_mailbox_is_dropped_at_once_and_removed_in_steps,
    a_large_audience_in_one_stripe_gets_each_broadcast_once,
}

fn a_large_mailbox_matches_a_plain_model(place: Place) {
    let (bench, mut random, device) = (place.open(""), fastrand::Rng::with_seed(11), DeviceId::random());
    let mut subscriptions = BTreeMap::new();
    // Each message's subscription, collapse key and text.
    let mut mailbox = Vec::<(u8, u8, String)>::new();
    for round in 0..12 {
        for name in 0..200 {
            subscriptions.entry(name).or_insert_with(|| bench.subscribe(device, address(name), None));
        }
        let sends = Vec::from_iter((0..150).map(|number| {
            let (name, key) = (random.u8(..200), random.u8(..3));
            let text = format!("{round} {number} {}", "-".repeat([0, 100, 900, 3000][random.usize(..4)]));
            let collapse_key = (key > 0).then(|| CollapseKey::of(&address(name), &key.to_string()));
            let message = Message { collapse_key, ..message(address(name), &text) }.into();
            mailbox.retain(|(to, other, _)| key == 0 || (*to, *other) != (name, key));
            mailbox.push((name, key, text));
            Request::Send { device, since: subscriptions[&name], message }
        }));
        assert!(bench.ask_all(sends).iter().all(Result::is_ok));
        for name in [(); 10].map(|()| random.u8(..200)) {
            bench.done(Request::Unsubscribe { device, address: address(name) });
            subscriptions.remove(&name);
            mailbox.retain(|(to, ..)| *to != name);
        }

        let Profile { subscriptions: held, page, .. } = bench.profile(device);
        assert_eq!(held.len(), subscriptions.len());
        let stored = page.mail.iter().map(|mail| text(&mail.message.payload));
        assert!(stored.eq(mailbox.iter().map(|(.., text)| text.clone())), "round {round}");
        // Every fourth round empties it.
        let acknowledged = Vec::from_iter(mailbox.iter().map(|_| round % 4 == 3 || random.u8(..4) == 0));
        let ids = page.mail.iter().zip(&acknowledged).filter(|(_, is_acknowledged)| **is_acknowledged);
        bench.done(Request::Ack { device, ids: ids.map(|(mail, _)| mail.id).collect() });
        let mut acknowledged = acknowledged.into_iter();
        mailbox.retain(|_| acknowledged.next() == Some(false));
    }
    assert!(bench.texts(device).is_empty());
}

fn a_large_mailbox_is_dropped_at_once_and_removed_in_steps(place: Place) {
    let (bench, [leaver, returner]) = (place.open(""), [(); 2].map(|()| DeviceId::random()));
    for device in [leaver, returner] {
        let since = bench.subscribe(device, address(1), None);
        let send = |_| Request::Send { device, since, message: message(address(1), "dropped").into() };
        assert!(bench.ask_all((0..900).map(send)).iter().all(Result::is_ok));
        bench.done(Request::Forget { device });
        assert!(bench.texts(device).is_empty());
        assert_eq!(bench.refusal(Request::Find { devices: vec![device] }), Some(Refusal::Unknown));
    }
    let since = bench.subscribe(returner, address(1), None);
    bench.done(Request::Send { device: returner, since, message: message(address(1), "new").into() });
    assert_eq!((bench.texts(returner), bench.profile(returner).waiting), (vec!["new".into()], 1));
    drop(bench);

    let bench = place.open("");
    bench.done(sign_in(leaver, WakeChange::Keep));
    bench.done(Request::Leave { device: leaver });
    eventually(|| {
        let (mut devices, mut from) = (Vec::new(), None);
        while let Answer::Contents(contents) = bench.done(Request::Contents { from }) {
            devices.extend(contents.devices);
            from = contents.next;
            if from.is_none() {
                break;
            }
        }
        devices == [returner]
    });
    assert_eq!(bench.texts(returner), ["new"]);
}

fn a_large_audience_in_one_stripe_gets_each_broadcast_once(place: Place) {
    let bench = place.open("");
    let members = Vec::from_iter((0..600u128).map(|number| DeviceId(((7 << 120) + number).to_be_bytes())));
    let join = |&device| Request::Subscribe { device, address: address(1), sender_key: Some("key".into()) };
    assert!(bench.ask_all(members.iter().map(join)).iter().all(Result::is_ok));
    let (leavers, stayers) = members.split_at(500);
    bench.done(publish(address(1), "to all"));
    let texts = |device| {
        Vec::from_iter(bench.profile(device).page.mail.iter().map(|mail| text(&mail.message.payload)))
    };
    members.iter().for_each(|member| eventually(|| texts(*member) == ["to all"]));

    let leave = |&device| Request::Unsubscribe { device, address: address(1) };
    assert!(bench.ask_all(leavers.iter().map(leave)).iter().all(Result::is_ok));
    bench.done(publish(address(1), "to the rest"));
    stayers.iter().for_each(|member| eventually(|| texts(*member) == ["to all", "to the rest"]));
    leavers.iter().for_each(|member| assert!(bench.texts(*member).is_empty()));
}
