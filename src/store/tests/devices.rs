//! Tests of presence, sleep and wake-ups, and of finding, forgetting and copying a device.

use super::*;
use crate::config::NetworkId;
use crate::model::{CollapseKey, SenderTag};

on_every_store! {
    a_device_is_found_only_once_it_is_stored_and_until_it_is_forgotten,
    held_mail_is_kept_out_of_pages_until_it_is_released,
    a_message_is_found_and_counted_at_any_depth,
    a_last_page_goes_past_mail_that_has_gone,
    a_sleeper_is_woken_to_check_in_and_forgotten_only_after_a_wake_up_was_sent,
    a_wake_up_is_owed_across_a_restart_until_the_device_is_back,
    mail_right_after_the_last_retry_starts_a_new_round_of_wake_ups,
    a_copy_there_and_back_loses_nothing,
}

fn wakeable() -> WakeChange {
    WakeChange::Set(Some(
        WakeAddress { network: NetworkId::Named("lab".into()), target: "127.0.0.1:9".parse().unwrap() }
            .into(),
    ))
}

fn next_wake(store: &TestStore) -> Wake {
    store.notice(|notice| if let Notice::Wake(_, wake) = notice { Some(wake) } else { None })
}

fn a_device_is_found_only_once_it_is_stored_and_until_it_is_forgotten(location: Location) {
    let store = location.open("limits.absence = '1s'");
    let device = DeviceId::random();
    let is_found = || store.request(Request::Find { devices: vec![DeviceId::random(), device] }).is_ok();
    store.expect_ok(sign_in(device, WakeChange::Set(None)));
    assert!(!is_found());
    store.subscribe(device, address(1), Some("key"));
    assert!(is_found());
    store.expect_ok(Request::Leave { device });
    eventually(|| !is_found());
    assert_eq!(store.refusal(publish(address(1), "")), Some(Refusal::Unknown));
}

fn held_mail_is_kept_out_of_pages_until_it_is_released(location: Location) {
    let store = location.open("");
    let device = DeviceId::random();
    let since = store.subscribe(device, address(1), None);
    store.expect_ok(Request::HoldBelow { device, urgency: Urgency::Low });
    store.expect_ok(Request::Idle { device, is_idle: true });
    for urgency in [Urgency::VeryLow, Urgency::Low, Urgency::Normal] {
        store.expect_ok(Request::Send {
            device,
            since,
            message: Message { urgency, ..message(address(1), &format!("{urgency:?}")) }.into(),
        });
    }
    assert_eq!(store.texts(device), ["Normal"]);
    let Answer::Released(held) = store.expect_ok(Request::Idle { device, is_idle: false }) else { panic!() };
    let selection = Selection { through: held.through, below: Some(held.below), page_bytes: 9999, ..ALL };
    let Answer::Page(page) = store.expect_ok(Request::Fetch { device, selection }) else { panic!() };
    assert_eq!(Vec::from_iter(page.mail.iter().map(|mail| mail.message.urgency)), [Urgency::Low]);

    store.expect_ok(Request::Idle { device, is_idle: true });
    store.expect_ok(Request::SignIn { device, wake: WakeChange::Keep, selection: ALL, ends_idleness: true });
    assert_eq!(store.texts(device), ["Low", "Normal"]);
}

fn a_wake_up_is_owed_across_a_restart_until_the_device_is_back(location: Location) {
    let store = location.open("");
    let device = DeviceId::random();
    store.subscribe(device, address(1), Some("key"));
    assert_eq!(store.refusal(Request::Sleep { device }), Some(Refusal::Unknown));
    store.expect_ok(sign_in(device, wakeable()));
    store.expect_ok(Request::Sleep { device });
    for text in ["one", "burst"] {
        store.expect_ok(publish(address(1), text));
    }
    assert!(matches!(next_wake(&store), Wake::Owed(_, Attempts { count: 0, .. })));
    store.expect_ok(Request::ClaimWake { device, counts: false });
    let Wake::Claimed(_, attempts) = next_wake(&store) else { panic!("a burst is one wake-up") };
    for _ in 0..2 {
        store.expect_ok(Request::CountWake { device, attempts });
    }
    drop(store);

    let store = location.open("");
    assert!(matches!(next_wake(&store), Wake::Owed(_, owed) if owed == attempts));
    store.expect_ok(Request::ClaimWake { device, counts: true });
    assert!(matches!(next_wake(&store), Wake::Claimed(_, Attempts { count: 2, .. })));
    assert_eq!(store.texts(device), ["one", "burst"]);
    store.expect_ok(Request::ClaimWake { device, counts: true });
    assert!(matches!(next_wake(&store), Wake::Settled));
    assert_eq!(store.refusal(Request::Sleep { device }), Some(Refusal::MailWaiting));
}

fn mail_right_after_the_last_retry_starts_a_new_round_of_wake_ups(location: Location) {
    let store = location.open("wakeup.retries = ['1h']");
    let device = DeviceId::random();
    store.subscribe(device, address(1), Some("key"));
    store.expect_ok(sign_in(device, wakeable()));
    store.expect_ok(Request::Sleep { device });
    store.expect_ok(publish(address(1), "missed"));
    for _ in 0..2 {
        store.expect_ok(Request::ClaimWake { device, counts: true });
    }
    store.expect_ok(publish(address(1), "new"));
    assert_eq!(store.profile(device).sleep_state, SleepState::Waking(Attempts::default()));
}

fn a_copy_there_and_back_loses_nothing(location: Location) {
    let first = Location::directory();
    let last = Location::directory();
    let [sleeper, idler] = [(); 2].map(|()| DeviceId::random());
    let store = first.open("");
    let topic = Address::of(APP_SERVICE, &[b"topic"]);
    let stream = Stream::Upstream(SenderTag([1; 8]));
    for device in [sleeper, idler] {
        store.subscribe(device, address(1), Some("key"));
    }
    let app = store.register(idler, "app");
    let keyed = Message { collapse_key: Some(CollapseKey::in_group("", "k")), ..message(topic, "direct") };
    let multicast = |receipt| {
        Request::Multicast(
            Multicast { apps: vec![app()], message: keyed.clone(), receipt, trace: None, is_dry_run: false }
                .into(),
        )
    };
    let requests = [
        sign_in(sleeper, wakeable()),
        Request::Sleep { device: sleeper },
        Request::Idle { device: idler, is_idle: true },
        Request::Follow { app: app().into(), topic },
        multicast(Some(Receipt { stream, payload: "receipt".into() })),
        publish(address(1), "shared"),
        Request::publish_to_topic(message(topic, "topical"), None),
        Request::Append { stream, item: Item { expires_at: after(60.0), payload: "upstream".into() } },
        Request::SetVersion { name: "name".into(), version: Some("1".into()) },
        Request::Put { namespace: Namespace::Monitors, label: 7, value: Some("record".into()) },
    ];
    for request in requests {
        store.expect_ok(request);
    }

    let expected = copy::Copied { devices: 2, subscriptions: 4, messages: 4, items: 1 };
    assert_eq!(copy::copy(&store, &location.open("")), Ok(expected));
    assert!(
        copy::copy(&store, &location.open("")).is_err_and(|error| error.to_string().contains("not empty"))
    );
    let copy = last.open("");
    copy::copy(&location.open(""), &copy).unwrap();
    // Stores may differ in where a last page ends.
    let describe = |mut profile: Profile| {
        profile.page.through = MessageId::default();
        format!("{profile:?}")
    };
    for device in [sleeper, idler] {
        assert_eq!(describe(copy.profile(device)), describe(store.profile(device)));
    }

    // What was copied goes on working.
    for store in [copy, location.open("")] {
        assert!(
            matches!(store.expect_ok(Request::Versions), Answer::Versions(versions) if versions["name"] == "1")
        );
        assert!(
            matches!(store.expect_ok(Request::Scan { namespace: Namespace::Monitors, after: None }), Answer::Records(all) if all == [(7, "record".into())])
        );
        store.expect_ok(Request::Ack { device: idler, ids: vec![store.mail(idler)[0].id] });
        assert_eq!(streams::take(&store, stream, 2), ["upstream", "receipt"]);
        store.expect_ok(publish(address(1), "later"));
        eventually(|| store.texts(sleeper) == ["shared", "later"]);
        for device in [sleeper, idler] {
            store.acknowledge_all(device);
        }
    }
}

fn a_message_is_found_and_counted_at_any_depth(location: Location) {
    let store = location.open("");
    let device = DeviceId::random();
    let since = store.subscribe(device, address(1), None);
    store.subscribe(device, address(2), None);
    store.expect_ok(Request::HoldBelow { device, urgency: Urgency::High });
    let send = |_| Request::Send { device, since, message: message(address(1), "held back").into() };
    let Ok(Answer::Added(id)) = store.request_all((0..50).map(send)).remove(40) else { panic!() };
    let found = || match store.expect_ok(Request::FindMail { device, id }) {
        Answer::Page(page) => Vec::from_iter(page.mail.iter().map(|mail| mail.id)),
        other => panic!("{other:?}"),
    };
    assert_eq!(found(), [id]);
    store.expect_ok(Request::Withdraw { device, id });
    assert_eq!(found(), []);
    let subscriptions = store.profile(device).subscriptions;
    assert_eq!(Vec::from_iter(subscriptions.iter().map(|holding| holding.waiting)), [49, 0]);
}

fn a_last_page_goes_past_mail_that_has_gone(location: Location) {
    let store = location.open("");
    let device = DeviceId::random();
    let since = store.subscribe(device, address(1), None);
    let send = Request::Send { device, since, message: message(address(1), "withdrawn").into() };
    let Answer::Added(id) = store.expect_ok(send) else { panic!() };
    store.expect_ok(Request::Withdraw { device, id });
    let Answer::Page(page) = store.expect_ok(sign_in(device, WakeChange::Keep)) else { panic!() };
    assert!(page.mail.is_empty() && page.through >= id);
}

fn a_sleeper_is_woken_to_check_in_and_forgotten_only_after_a_wake_up_was_sent(location: Location) {
    let store = location.open("limits.absence = '1s'");
    let is_found = |device| store.request(Request::Find { devices: vec![device] }).is_ok();
    let [reachable, stranded] = [(); 2].map(|()| DeviceId::random());
    // The stranded device leaves first, so it would be forgotten first if absence alone were enough.
    for device in [stranded, reachable] {
        store.expect_ok(sign_in(device, wakeable()));
        store.expect_ok(Request::Sleep { device });
        store.expect_ok(Request::Leave { device });
    }
    let mut check_ins = 0;
    eventually(|| {
        for notice in store.notices.try_iter() {
            if matches!(notice, Notice::Wake(device, Wake::Owed(..)) if device == reachable) {
                store.expect_ok(Request::ClaimWake { device: reachable, counts: true });
                check_ins += 1;
            }
        }
        !is_found(reachable)
    });
    assert!(check_ins >= 4, "{check_ins}");
    assert_eq!(store.profile(stranded).sleep_state, SleepState::Waking(Attempts::default()));
}
