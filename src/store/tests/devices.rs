//! Presence, sleep, and a device as a whole.

use super::*;
use crate::config::NetworkId;
use crate::model::{CollapseKey, SenderTag};

on_every_store! {
    a_device_is_found_only_once_it_is_stored_and_until_it_is_forgotten,
    held_mail_is_kept_out_of_pages_until_it_is_released,
    a_message_is_found_and_counted_at_any_depth,
    a_last_page_goes_past_mail_that_has_gone,
    a_sleeper_is_woken_to_check_in_and_forgotten_only_once_it_has_been_sent_for,
    a_wake_up_is_owed_across_a_restart_until_the_device_is_back,
    mail_right_after_the_last_retry_starts_a_round,
    a_copy_there_and_back_loses_nothing,
}

fn wakeable() -> WakeChange {
    WakeChange::Set(Some(
        WakeAddress { network: NetworkId::Named("lab".into()), target: "127.0.0.1:9".parse().unwrap() }
            .into(),
    ))
}

fn next_wake(bench: &Bench) -> Wake {
    bench.notice(|notice| if let Notice::Wake(_, wake) = notice { Some(wake) } else { None })
}

fn a_device_is_found_only_once_it_is_stored_and_until_it_is_forgotten(place: Place) {
    let (bench, device) = (place.open("limits.absence = '1s'"), DeviceId::random());
    let is_found = || bench.ask(Request::Find { devices: vec![DeviceId::random(), device] }).is_ok();
    bench.done(sign_in(device, WakeChange::Set(None)));
    assert!(!is_found());
    bench.subscribe(device, address(1), Some("key"));
    assert!(is_found());
    bench.done(Request::Leave { device });
    eventually(|| !is_found());
    assert_eq!(bench.refusal(publish(address(1), "")), Some(Refusal::Unknown));
}

fn held_mail_is_kept_out_of_pages_until_it_is_released(place: Place) {
    let (bench, device) = (place.open(""), DeviceId::random());
    let since = bench.subscribe(device, address(1), None);
    bench.done(Request::HoldBelow { device, urgency: Urgency::Low });
    bench.done(Request::Idle { device, is_idle: true });
    for urgency in [Urgency::VeryLow, Urgency::Low, Urgency::Normal] {
        bench.done(Request::Send {
            device,
            since,
            message: Message { urgency, ..message(address(1), &format!("{urgency:?}")) }.into(),
        });
    }
    assert_eq!(bench.texts(device), ["Normal"]);
    let Answer::Released(held) = bench.done(Request::Idle { device, is_idle: false }) else { panic!() };
    let selection = Selection { through: held.through, below: Some(held.below), page_bytes: 9999, ..ALL };
    let Answer::Page(page) = bench.done(Request::Fetch { device, selection }) else { panic!() };
    assert_eq!(Vec::from_iter(page.mail.iter().map(|mail| mail.message.urgency)), [Urgency::Low]);

    bench.done(Request::Idle { device, is_idle: true });
    bench.done(Request::SignIn { device, wake: WakeChange::Keep, selection: ALL, ends_idleness: true });
    assert_eq!(bench.texts(device), ["Low", "Normal"]);
}

fn a_wake_up_is_owed_across_a_restart_until_the_device_is_back(place: Place) {
    let (bench, device) = (place.open(""), DeviceId::random());
    bench.subscribe(device, address(1), Some("key"));
    assert_eq!(bench.refusal(Request::Sleep { device }), Some(Refusal::Unknown));
    bench.done(sign_in(device, wakeable()));
    bench.done(Request::Sleep { device });
    ["one", "burst"].into_iter().for_each(|text| _ = bench.done(publish(address(1), text)));
    assert!(matches!(next_wake(&bench), Wake::Owed(_, Attempts { count: 0, .. })));
    bench.done(Request::ClaimWake { device, counts: false });
    let Wake::Claimed(_, attempts) = next_wake(&bench) else { panic!("a burst is one wake-up") };
    (0..2).for_each(|_| _ = bench.done(Request::CountWake { device, attempts }));
    drop(bench);

    let bench = place.open("");
    assert!(matches!(next_wake(&bench), Wake::Owed(_, owed) if owed == attempts));
    bench.done(Request::ClaimWake { device, counts: true });
    assert!(matches!(next_wake(&bench), Wake::Claimed(_, Attempts { count: 2, .. })));
    assert_eq!(bench.texts(device), ["one", "burst"]);
    bench.done(Request::ClaimWake { device, counts: true });
    assert!(matches!(next_wake(&bench), Wake::Settled));
    assert_eq!(bench.refusal(Request::Sleep { device }), Some(Refusal::MailWaiting));
}

fn mail_right_after_the_last_retry_starts_a_round(place: Place) {
    let (bench, device) = (place.open("wakeup.retries = ['1h']"), DeviceId::random());
    bench.subscribe(device, address(1), Some("key"));
    bench.done(sign_in(device, wakeable()));
    bench.done(Request::Sleep { device });
    bench.done(publish(address(1), "missed"));
    (0..2).for_each(|_| _ = bench.done(Request::ClaimWake { device, counts: true }));
    bench.done(publish(address(1), "new"));
    assert_eq!(bench.profile(device).rest, Rest::Waking(Attempts::default()));
}

fn a_copy_there_and_back_loses_nothing(place: Place) {
    let (first, last) = (Place::directory(), Place::directory());
    let ([sleeper, idler], bench) = ([(); 2].map(|()| DeviceId::random()), first.open(""));
    let (topic, stream) = (Address::of(APP_SERVICE, &[b"topic"]), Stream::Upstream(SenderTag([1; 8])));
    [sleeper, idler].into_iter().for_each(|device| _ = bench.subscribe(device, address(1), Some("key")));
    let app = bench.register(idler, "app");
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
        Request::announce(message(topic, "topical"), None),
        Request::Append { stream, item: Item { expires_at: after(60.0), payload: "upstream".into() } },
        Request::SetVersion { name: "name".into(), version: Some("1".into()) },
        Request::Put { namespace: Namespace::Monitors, label: 7, value: Some("record".into()) },
    ];
    requests.into_iter().for_each(|request| _ = bench.done(request));

    let expected = copy::Copied { devices: 2, subscriptions: 4, messages: 4, items: 1 };
    assert_eq!(copy::copy(&bench, &place.open("")), Ok(expected));
    assert!(copy::copy(&bench, &place.open("")).is_err_and(|error| error.contains("not empty")));
    let copy = last.open("");
    copy::copy(&place.open(""), &copy).unwrap();
    // Where a last page ends is each store's own affair.
    let describe = |mut profile: Profile| {
        profile.page.through = MessageId::default();
        format!("{profile:?}")
    };
    for device in [sleeper, idler] {
        assert_eq!(describe(copy.profile(device)), describe(bench.profile(device)));
    }

    // What was copied goes on working.
    for bench in [copy, place.open("")] {
        assert!(
            matches!(bench.done(Request::Versions), Answer::Versions(versions) if versions["name"] == "1")
        );
        assert!(
            matches!(bench.done(Request::Scan { namespace: Namespace::Monitors, after: None }), Answer::Records(all) if all == [(7, "record".into())])
        );
        bench.done(Request::Ack { device: idler, ids: vec![bench.mail(idler)[0].id] });
        assert_eq!(streams::take(&bench, stream, 2), ["upstream", "receipt"]);
        bench.done(publish(address(1), "later"));
        eventually(|| bench.texts(sleeper) == ["shared", "later"]);
        [sleeper, idler].into_iter().for_each(|device| bench.acknowledge_all(device));
    }
}

fn a_message_is_found_and_counted_at_any_depth(place: Place) {
    let (bench, device) = (place.open(""), DeviceId::random());
    let since = bench.subscribe(device, address(1), None);
    bench.subscribe(device, address(2), None);
    bench.done(Request::HoldBelow { device, urgency: Urgency::High });
    let send = |_| Request::Send { device, since, message: message(address(1), "held back").into() };
    let Ok(Answer::Added(id)) = bench.ask_all((0..50).map(send)).remove(40) else { panic!() };
    let found = || match bench.done(Request::FindMail { device, id }) {
        Answer::Page(page) => Vec::from_iter(page.mail.iter().map(|mail| mail.id)),
        other => panic!("{other:?}"),
    };
    assert_eq!(found(), [id]);
    bench.done(Request::Withdraw { device, id });
    assert_eq!(found(), []);
    let subscriptions = bench.profile(device).subscriptions;
    assert_eq!(Vec::from_iter(subscriptions.iter().map(|holding| holding.waiting)), [49, 0]);
}

fn a_last_page_goes_past_mail_that_has_gone(place: Place) {
    let (bench, device) = (place.open(""), DeviceId::random());
    let since = bench.subscribe(device, address(1), None);
    let send = Request::Send { device, since, message: message(address(1), "withdrawn").into() };
    let Answer::Added(id) = bench.done(send) else { panic!() };
    bench.done(Request::Withdraw { device, id });
    let Answer::Page(page) = bench.done(sign_in(device, WakeChange::Keep)) else { panic!() };
    assert!(page.mail.is_empty() && page.through >= id);
}

fn a_sleeper_is_woken_to_check_in_and_forgotten_only_once_it_has_been_sent_for(place: Place) {
    let bench = place.open("limits.absence = '1s'");
    let is_found = |device| bench.ask(Request::Find { devices: vec![device] }).is_ok();
    let [reachable, stranded] = [(); 2].map(|()| DeviceId::random());
    // The stranded one has the longer to be forgotten in.
    for device in [stranded, reachable] {
        bench.done(sign_in(device, wakeable()));
        bench.done(Request::Sleep { device });
        bench.done(Request::Leave { device });
    }
    let mut check_ins = 0;
    eventually(|| {
        for notice in bench.notices.try_iter() {
            if matches!(notice, Notice::Wake(device, Wake::Owed(..)) if device == reachable) {
                bench.done(Request::ClaimWake { device: reachable, counts: true });
                check_ins += 1;
            }
        }
        !is_found(reachable)
    });
    assert!(check_ins >= 4, "{check_ins}");
    assert_eq!(bench.profile(stranded).rest, Rest::Waking(Attempts::default()));
}
