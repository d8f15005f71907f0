//! Mailboxes and broadcasts.

use std::collections::{BTreeMap, BTreeSet};

use super::*;
use crate::model::CollapseKey;

on_every_store! {
    mailboxes_match_a_plain_model,
    pipelined_mail_keeps_its_order_and_its_ids_never_repeat,
    a_subscription_that_is_made_again_is_another,
    mail_is_replaced_withdrawn_and_expired,
    a_broadcast_reaches_each_member_once_though_the_store_closes,
    each_app_has_its_own_copy_of_a_topic_and_four_collapse_keys,
    a_full_store_refuses_what_is_new_and_still_delivers,
}

fn mailboxes_match_a_plain_model(place: Place) {
    let (bench, mut random) =
        (place.open("[limits]\nsubscription_messages = 3\ndevice_messages = 5"), fastrand::Rng::with_seed(7));
    let mut mailboxes = BTreeMap::<DeviceId, Vec<(Address, String)>>::new();
    let mut subscriptions = BTreeMap::<(DeviceId, u8), MessageId>::new();
    for number in 0..600 {
        let (device, name) = (DeviceId([random.u8(..3) * 100; 16]), random.u8(..3));
        let (mailbox, address) = (mailboxes.entry(device).or_default(), address(name));
        match random.u8(..20) {
            0..4 => _ = subscriptions.insert((device, name), bench.subscribe(device, address, None)),
            4 => {
                bench.done(Request::Unsubscribe { device, address });
                subscriptions.remove(&(device, name));
                mailbox.retain(|(to, _)| *to != address);
            }
            5 if number % 3 == 0 => {
                bench.done(Request::Forget { device });
                subscriptions.retain(|(of, _), _| *of != device);
                mailbox.clear();
            }
            5..10 if !mailbox.is_empty() => {
                let index = random.usize(..mailbox.len());
                bench.done(Request::Ack { device, ids: vec![bench.mail(device)[index].id; 2] });
                mailbox.remove(index);
            }
            _ => {
                let since = subscriptions.get(&(device, name)).copied();
                let expected = match mailbox.iter().filter(|(to, _)| *to == address).count() {
                    _ if since.is_none() => Some(Refusal::Unknown),
                    3 => Some(Refusal::SubscriptionFull),
                    _ => (mailbox.len() == 5).then_some(Refusal::DeviceFull),
                };
                let message = message(address, &number.to_string()).into();
                assert_eq!(
                    bench.refusal(Request::Send { device, since: since.unwrap_or_default(), message }),
                    expected
                );
                mailbox.extend(expected.is_none().then(|| (address, number.to_string())));
            }
        }
        assert_eq!(
            bench.texts(device),
            Vec::from_iter(mailbox.iter().map(|(_, text)| text.clone())),
            "step {number}"
        );
    }
}

fn pipelined_mail_keeps_its_order_and_its_ids_never_repeat(place: Place) {
    let (device, mut ids) = (DeviceId::random(), BTreeSet::new());
    for _ in 0..2 {
        let (bench, texts) = (place.open(""), Vec::from_iter((0..300).map(|number| number.to_string())));
        bench.subscribe(device, address(1), Some("key"));
        assert!(bench.texts(device).is_empty());
        assert!(bench.ask_all(texts.iter().map(|text| publish(address(1), text))).iter().all(Result::is_ok));
        for expected in &texts {
            let mail =
                bench.notice(|notice| if let Notice::Mail { mail, .. } = notice { Some(mail) } else { None });
            assert!(
                ids.last() < Some(&mail.id)
                    && ids.insert(mail.id)
                    && text(&mail.message.payload) == *expected
            );
        }
        assert_eq!(bench.texts(device), texts);
        bench.acknowledge_all(device);
    }
}

fn a_subscription_that_is_made_again_is_another(place: Place) {
    let (bench, device) = (place.open("limits.device_subscriptions = 2"), DeviceId::random());
    let since = bench.subscribe(device, address(1), None);
    assert_eq!(bench.subscribe(device, address(1), None), since);
    bench.subscribe(device, address(2), Some("key"));
    assert_eq!(
        bench.refusal(Request::Subscribe { device, address: address(3), sender_key: None }),
        Some(Refusal::TooManySubscriptions)
    );
    assert!(
        matches!(bench.done(Request::Subscriptions { device }), Answer::Addresses(all) if all == [address(1), address(2)])
    );
    assert!(
        matches!(bench.done(Request::SenderKey { address: address(2) }), Answer::SenderKey(key) if key == "key")
    );

    bench.done(Request::DropService { device, service: PLAIN_SERVICE });
    assert_ne!(bench.subscribe(device, address(1), None), since);
    assert_eq!(
        bench.refusal(Request::Send { device, since, message: message(address(1), "").into() }),
        Some(Refusal::Unknown)
    );
    assert_eq!(bench.refusal(publish(address(2), "")), Some(Refusal::Unknown));
    eventually(|| bench.refusal(Request::SenderKey { address: address(2) }) == Some(Refusal::Unknown));
}

fn mail_is_replaced_withdrawn_and_expired(place: Place) {
    let (bench, device) = (place.open(""), DeviceId::random());
    let since = bench.subscribe(device, address(1), None);
    let send = |text, key: Option<&str>, expires_at| {
        let collapse_key = key.map(|key| CollapseKey::of(&address(1), key));
        let message = Message { collapse_key, expires_at, ..message(address(1), text) }.into();
        let Answer::Added(id) = bench.done(Request::Send { device, since, message }) else { panic!() };
        id
    };
    for (text, key) in
        [("replaced", Some("a")), ("b", Some("b")), ("a", Some("a")), ("plain", None), ("c", Some("c"))]
    {
        send(text, key, after(60.0));
    }
    send("live only", Some("c"), Message::LIVE_ONLY);
    send("brief", None, after(0.3));
    bench.done(Request::Withdraw { device, id: send("withdrawn", None, after(60.0)) });
    eventually(|| bench.profile(device).waiting == 3);
    assert_eq!(bench.texts(device), ["b", "a", "plain"]);
}

fn a_broadcast_reaches_each_member_once_though_the_store_closes(place: Place) {
    let (bench, members) = (place.open(""), Vec::from_iter((0..700).map(|_| DeviceId::random())));
    let join = |&device| Request::Subscribe { device, address: address(1), sender_key: Some("key".into()) };
    assert!(bench.ask_all(members.iter().map(join)).iter().all(Result::is_ok));
    assert!(
        bench.ask_all(["first", "second"].map(|text| publish(address(1), text))).iter().all(Result::is_ok)
    );
    drop(bench);

    let (bench, latecomer) = (place.open(""), DeviceId([0xff; 16]));
    bench.subscribe(latecomer, address(1), Some("another key"));
    bench.done(publish(address(1), "third"));
    eventually(|| !bench.texts(latecomer).is_empty());
    for device in members {
        eventually(|| bench.profile(device).waiting >= 3);
        assert_eq!(bench.texts(device), ["first", "second", "third"]);
    }
    assert_eq!(bench.texts(latecomer), ["third"]);
}

fn each_app_has_its_own_copy_of_a_topic_and_four_collapse_keys(place: Place) {
    let (bench, device, topic) = (place.open(""), DeviceId::random(), Address::of(APP_SERVICE, &[b"topic"]));
    let [a, b] = ["a", "b"].map(|name| bench.register(device, name));
    [&a, &b].into_iter().for_each(|app| _ = bench.done(Request::Follow { app: app().into(), topic }));
    let keyed =
        |key| Message { collapse_key: Some(CollapseKey::in_group("group", key)), ..message(topic, key) };
    for key in ["1", "2", "1", "3", "4", "5"] {
        bench.done(Request::Multicast(
            Multicast { apps: vec![a()], message: keyed(key), receipt: None, trace: None, is_dry_run: false }
                .into(),
        ));
    }
    assert_eq!(bench.texts(device), ["1", "3", "4", "5"]);
    bench.acknowledge_all(device);

    let copies = || {
        Vec::from_iter(
            bench
                .mail(device)
                .iter()
                .map(|mail| mail.origin.envelope().unwrap().app.clone() + &text(&mail.message.payload)),
        )
    };
    for (key, only) in [("x", None), ("x", Some("a".into())), ("y", None)] {
        bench.done(Request::announce(keyed(key), only));
    }
    eventually(|| copies() == ["bx", "ax", "ay", "by"]);
    bench.done(Request::UnregisterApp { app: b().into() });
    assert_eq!(copies(), ["ax", "ay"]);
    assert_eq!(bench.refusal(Request::Follow { app: b().into(), topic }), Some(Refusal::Unknown));
    bench.done(Request::Unfollow { app: a().into(), topic });
    assert_eq!((copies().len(), bench.profile(device).subscriptions.len()), (0, 1));
}

fn a_full_store_refuses_what_is_new_and_still_delivers(place: Place) {
    let (bench, device) = (place.open(""), DeviceId::random());
    bench.subscribe(device, address(1), Some("key"));
    bench.done(publish(address(1), "in time"));
    drop(bench);

    let bench = place.open("limits.store_size = '1'");
    for request in
        [publish(address(1), "late"), Request::Subscribe { device, address: address(2), sender_key: None }]
    {
        assert_eq!(bench.refusal(request), Some(Refusal::OverQuota));
    }
    assert_eq!(bench.texts(device), ["in time"]);
    bench.acknowledge_all(device);
    assert_eq!(bench.profile(device).waiting, 0);
}
