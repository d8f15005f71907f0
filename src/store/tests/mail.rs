//! Tests of mailboxes and broadcasts.

use std::collections::{BTreeMap, BTreeSet};

use super::*;
use crate::model::CollapseKey;

on_every_store! {
    mailboxes_match_a_plain_model,
    pipelined_mail_keeps_its_order_and_its_ids_never_repeat,
    a_recreated_subscription_refuses_mail_for_the_old_one,
    mail_is_replaced_withdrawn_and_expired,
    a_broadcast_reaches_each_member_once_though_the_store_closes,
    each_app_has_its_own_copy_of_a_topic_and_four_collapse_keys,
    a_full_store_refuses_what_is_new_and_still_delivers,
}

fn mailboxes_match_a_plain_model(location: Location) {
    let store = location.open("[limits]\nsubscription_messages = 3\ndevice_messages = 5");
    let mut random = fastrand::Rng::with_seed(7);
    let mut mailboxes = BTreeMap::<DeviceId, Vec<(Address, String)>>::new();
    let mut subscriptions = BTreeMap::<(DeviceId, u8), MessageId>::new();
    for number in 0..600 {
        let device = DeviceId([random.u8(..3) * 100; 16]);
        let name = random.u8(..3);
        let mailbox = mailboxes.entry(device).or_default();
        let address = address(name);
        match random.u8(..20) {
            0..4 => _ = subscriptions.insert((device, name), store.subscribe(device, address, None)),
            4 => {
                store.expect_ok(Request::Unsubscribe { device, address });
                subscriptions.remove(&(device, name));
                mailbox.retain(|(to, _)| *to != address);
            }
            5 if number % 3 == 0 => {
                store.expect_ok(Request::Forget { device });
                subscriptions.retain(|(of, _), _| *of != device);
                mailbox.clear();
            }
            5..10 if !mailbox.is_empty() => {
                let index = random.usize(..mailbox.len());
                store.expect_ok(Request::Ack { device, ids: vec![store.mail(device)[index].id; 2] });
                mailbox.remove(index);
            }
            _ => {
                let since = subscriptions.get(&(device, name)).copied();
                let waiting = mailbox.iter().filter(|(to, _)| *to == address).count();
                let expected = if since.is_none() {
                    Some(Refusal::Unknown)
                } else if waiting == 3 {
                    Some(Refusal::SubscriptionFull)
                } else {
                    (mailbox.len() == 5).then_some(Refusal::DeviceFull)
                };
                let message = message(address, &number.to_string()).into();
                assert_eq!(
                    store.refusal(Request::Send { device, since: since.unwrap_or_default(), message }),
                    expected
                );
                if expected.is_none() {
                    mailbox.push((address, number.to_string()));
                }
            }
        }
        assert_eq!(
            store.texts(device),
            Vec::from_iter(mailbox.iter().map(|(_, text)| text.clone())),
            "step {number}"
        );
    }
}

fn pipelined_mail_keeps_its_order_and_its_ids_never_repeat(location: Location) {
    let device = DeviceId::random();
    let mut ids = BTreeSet::new();
    for _ in 0..2 {
        let store = location.open("");
        let texts = Vec::from_iter((0..300).map(|number| number.to_string()));
        store.subscribe(device, address(1), Some("key"));
        assert!(store.texts(device).is_empty());
        assert!(
            store.request_all(texts.iter().map(|text| publish(address(1), text))).iter().all(Result::is_ok)
        );
        for expected in &texts {
            let mail =
                store.notice(|notice| if let Notice::Mail { mail, .. } = notice { Some(mail) } else { None });
            assert!(
                ids.last() < Some(&mail.id)
                    && ids.insert(mail.id)
                    && text(&mail.message.payload) == *expected
            );
        }
        assert_eq!(store.texts(device), texts);
        store.acknowledge_all(device);
    }
}

fn a_recreated_subscription_refuses_mail_for_the_old_one(location: Location) {
    let store = location.open("limits.device_subscriptions = 2");
    let device = DeviceId::random();
    let since = store.subscribe(device, address(1), None);
    assert_eq!(store.subscribe(device, address(1), None), since);
    store.subscribe(device, address(2), Some("key"));
    assert_eq!(
        store.refusal(Request::Subscribe { device, address: address(3), sender_key: None }),
        Some(Refusal::TooManySubscriptions)
    );
    assert!(
        matches!(store.expect_ok(Request::Subscriptions { device }), Answer::Addresses(all) if all == [address(1), address(2)])
    );
    assert!(
        matches!(store.expect_ok(Request::SenderKey { address: address(2) }), Answer::SenderKey(key) if key == "key")
    );

    store.expect_ok(Request::DropService { device, service: PLAIN_SERVICE });
    assert_ne!(store.subscribe(device, address(1), None), since);
    assert_eq!(
        store.refusal(Request::Send { device, since, message: message(address(1), "").into() }),
        Some(Refusal::Unknown)
    );
    assert_eq!(store.refusal(publish(address(2), "")), Some(Refusal::Unknown));
    eventually(|| store.refusal(Request::SenderKey { address: address(2) }) == Some(Refusal::Unknown));
}

fn mail_is_replaced_withdrawn_and_expired(location: Location) {
    let store = location.open("");
    let device = DeviceId::random();
    let since = store.subscribe(device, address(1), None);
    let send = |text, key: Option<&str>, expires_at| {
        let collapse_key = key.map(|key| CollapseKey::of(&address(1), key));
        let message = Message { collapse_key, expires_at, ..message(address(1), text) }.into();
        let Answer::Added(id) = store.expect_ok(Request::Send { device, since, message }) else { panic!() };
        id
    };
    for (text, key) in
        [("replaced", Some("a")), ("b", Some("b")), ("a", Some("a")), ("plain", None), ("c", Some("c"))]
    {
        send(text, key, after(60.0));
    }
    send("live only", Some("c"), Message::LIVE_ONLY);
    send("brief", None, after(0.3));
    store.expect_ok(Request::Withdraw { device, id: send("withdrawn", None, after(60.0)) });
    eventually(|| store.profile(device).waiting == 3);
    assert_eq!(store.texts(device), ["b", "a", "plain"]);
}

fn a_broadcast_reaches_each_member_once_though_the_store_closes(location: Location) {
    let store = location.open("");
    let members = Vec::from_iter((0..700).map(|_| DeviceId::random()));
    let join = |&device| Request::Subscribe { device, address: address(1), sender_key: Some("key".into()) };
    assert!(store.request_all(members.iter().map(join)).iter().all(Result::is_ok));
    assert!(
        store
            .request_all(["first", "second"].map(|text| publish(address(1), text)))
            .iter()
            .all(Result::is_ok)
    );
    drop(store);

    let store = location.open("");
    let latecomer = DeviceId([0xff; 16]);
    store.subscribe(latecomer, address(1), Some("another key"));
    store.expect_ok(publish(address(1), "third"));
    eventually(|| !store.texts(latecomer).is_empty());
    for device in members {
        eventually(|| store.profile(device).waiting >= 3);
        assert_eq!(store.texts(device), ["first", "second", "third"]);
    }
    assert_eq!(store.texts(latecomer), ["third"]);
}

fn each_app_has_its_own_copy_of_a_topic_and_four_collapse_keys(location: Location) {
    let store = location.open("");
    let device = DeviceId::random();
    let topic = Address::of(APP_SERVICE, &[b"topic"]);
    let [a, b] = ["a", "b"].map(|name| store.register(device, name));
    for app in [&a, &b] {
        store.expect_ok(Request::Follow { app: app().into(), topic });
    }
    let keyed =
        |key| Message { collapse_key: Some(CollapseKey::in_group("group", key)), ..message(topic, key) };
    for key in ["1", "2", "1", "3", "4", "5"] {
        store.expect_ok(Request::Multicast(
            Multicast { apps: vec![a()], message: keyed(key), receipt: None, trace: None, is_dry_run: false }
                .into(),
        ));
    }
    assert_eq!(store.texts(device), ["1", "3", "4", "5"]);
    store.acknowledge_all(device);

    let copies = || {
        Vec::from_iter(
            store
                .mail(device)
                .iter()
                .map(|mail| mail.origin.envelope().unwrap().app.clone() + &text(&mail.message.payload)),
        )
    };
    for (key, only) in [("x", None), ("x", Some("a".into())), ("y", None)] {
        store.expect_ok(Request::publish_to_topic(keyed(key), only));
    }
    eventually(|| copies() == ["bx", "ax", "ay", "by"]);
    store.expect_ok(Request::UnregisterApp { app: b().into() });
    assert_eq!(copies(), ["ax", "ay"]);
    assert_eq!(store.refusal(Request::Follow { app: b().into(), topic }), Some(Refusal::Unknown));
    store.expect_ok(Request::Unfollow { app: a().into(), topic });
    assert_eq!((copies().len(), store.profile(device).subscriptions.len()), (0, 1));
}

fn a_full_store_refuses_what_is_new_and_still_delivers(location: Location) {
    let store = location.open("");
    let device = DeviceId::random();
    store.subscribe(device, address(1), Some("key"));
    store.expect_ok(publish(address(1), "in time"));
    drop(store);

    let store = location.open("limits.store_size = '1'");
    for request in
        [publish(address(1), "late"), Request::Subscribe { device, address: address(2), sender_key: None }]
    {
        assert_eq!(store.refusal(request), Some(Refusal::OverQuota));
    }
    assert_eq!(store.texts(device), ["in time"]);
    store.acknowledge_all(device);
    assert_eq!(store.profile(device).waiting, 0);
}
