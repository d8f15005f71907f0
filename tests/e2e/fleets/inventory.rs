//! `/api/devices`, `/api/fleets`, the look-up by name, and the fleets' metrics.

use serde_json::{Value, json};

use super::admin::{self, census, issue_code, listed, sorted};
use super::app::App;
use super::client::{DIALECTS, Dialect, Route, absent};
use super::{AWKWARD_NAME, closed, open, percent_encoded, start};
use crate::gcm;
use crate::harness::{Channel, Server, eventually_eq};
use crate::sleep::{self, Radio};

/// Expects the list, `/api/fleets` and the metrics to agree on which terminals are connected, asleep and away.
#[track_caller]
fn await_presence(server: &Server, names: [&[&str]; 3]) {
    let counts = names.map(|names| names.len() as u64);
    eventually_eq(
        || census(server, "terminals")[..4].to_vec(),
        [&[counts.iter().sum()], &counts[..]].concat(),
    );
    for (presence, names) in ["connected", "asleep", "away"].into_iter().zip(names) {
        let query = format!("fleet=terminals&presence={presence}");
        eventually_eq(|| sorted(listed(server, &query, "name")), names);
        assert_eq!(listed(server, &query, "presence"), vec![presence; names.len()]);
        let metric = format!("fleet_devices{{fleet=\"terminals\",presence=\"{presence}\"}}");
        eventually_eq(|| server.metric(&metric), names.len() as u64);
    }
}

#[test]
fn a_device_is_counted_where_it_is_through_sleep_and_a_kill() {
    let (mut server, radio) = (start(&closed(&sleep::settings("'10m'"))), Radio::on("127.0.0.1"));
    let [stays, mut sleeps, leaves, drops] = ["a", "b", "c", "d"].map(|name| App::named(&server, name));
    let _kiosk = App::new(&server, &Route::kiosks());
    await_presence(&server, [&["a", "b", "c", "d"], &[], &[]]);
    sleeps.offer_to_sleep(&radio);
    let _second_socket = Channel::returning(&server, &stays.channel.credentials());
    leaves.leave();
    drop(drops);
    let sleeper = sleeps.fall_asleep();
    await_presence(&server, [&["a"], &["b"], &["c", "d"]]);

    server.restart();
    await_presence(&server, [&[], &["b"], &["a", "c", "d"]]);
    gcm::post(&server, "/devices/b", "wake up", json!({}));
    radio.expect_datagram();
    await_presence(&server, [&[], &["b"], &["a", "c", "d"]]);
    let _awake = Channel::returning(&server, &sleeper);
    await_presence(&server, [&["b"], &[], &["a", "c", "d"]]);
}

#[test]
fn a_listed_device_has_what_its_report_has() {
    let server = start(&open(""));
    for dialect in DIALECTS {
        for route in
            [Route::bare(), Route::kiosks(), Route::named(&server, &format!("{dialect:?}{AWKWARD_NAME}"))]
        {
            let (_, address) = absent(&server, dialect, &route);
            (0..2).for_each(|_| address.send(&server, "waiting"));
        }
    }
    eventually_eq(|| listed(&server, "", "presence"), ["away"; 9]);
    admin::ban(&server, listed(&server, "fleet=kiosks", "id")[0].as_str().unwrap());
    for device in admin::device_pages(&server, "").concat() {
        let report = admin::get(&server, &format!("/api/devices/{}", device["id"].as_str().unwrap()));
        let members = ["id", "name", "fleet", "presence", "seen_at", "waiting", "banned"];
        assert_eq!(device, Value::from_iter(members.map(|member| (member, report[member].clone()))));
        assert!(device["waiting"] == 2 && device["seen_at"].is_u64() && device["banned"].is_boolean());
    }
    assert_eq!(listed(&server, "presence=banned", "fleet"), ["kiosks"]);
    assert_eq!(listed(&server, "fleet=terminals&presence=banned", "id"), [""; 0]);
    assert_eq!(listed(&server, "fleet=&presence=&name=&limit=", "id").len(), 9);
}

#[test]
fn pages_hold_each_device_once_in_the_order_of_ids_or_of_names() {
    let server = start(&closed(""));
    let names = Vec::from_iter((0..15).map(|number| format!("T-{number:02}")));
    let enrol = |route| Dialect::Channel.enrol(&server, &route).into_channel().id;
    let terminals = Vec::from_iter(names.iter().rev().map(|name| enrol(Route::named(&server, name))));
    let kiosks = ["T-07", "K-1", "t-07"].map(|name| enrol(Route::with(&issue_code(&server, "kiosks", name))));
    for limit in [1, 4, 1000] {
        let list = |query: &str, member| {
            let query = format!("{query}&limit={limit}");
            assert!(admin::device_pages(&server, &query).iter().all(|page| page.len() <= limit));
            listed(&server, &query, member)
        };
        assert_eq!(list("", "id"), sorted([&terminals[..], &kiosks].concat()));
        assert_eq!(list("fleet=kiosks", "id"), sorted(kiosks.clone()));
        assert_eq!(list("fleet=terminals&name=T", "name"), names);
        assert_eq!(list("name=T-1", "name"), names[10..]);
        assert_eq!(list("name=T-0", "name"), [&names[..8], &names[7..10]].concat());
        assert_eq!(list("name=T-077", "name"), [""; 0]);
    }
}

#[test]
fn a_page_goes_on_after_a_device_that_has_since_been_deleted() {
    let server = start(&closed(""));
    let ids =
        sorted([(); 6].map(|()| Dialect::Channel.enrol(&server, &Route::terminals()).into_channel().id));
    let pages = admin::pages(|after| {
        let page = admin::get(&server, &format!("/api/devices?limit=2&after={after}"));
        for device in page["devices"].as_array().unwrap() {
            let path = format!("/api/devices/{}", device["id"].as_str().unwrap());
            assert_eq!(admin::call(&server, "DELETE", &path).status, 204);
        }
        page
    });
    assert_eq!(Vec::from_iter(pages.concat().iter().map(|device| device["id"].clone())), ids);
}

#[test]
fn a_bad_query_is_refused_in_one_line() {
    let server = start(&closed(""));
    for query in ["presence=dancing", "limit=many", "limit=-1", "after=%00junk"] {
        let response = admin::call(&server, "GET", &format!("/api/devices?{query}"));
        assert_eq!((response.status, response.text().lines().count()), (400, 1), "{query}");
    }
    assert_eq!(admin::call(&server, "GET", "/api/devices?fleet=unknown").status, 404);
}

#[test]
fn a_name_is_looked_up_and_searched_for_whatever_it_holds() {
    let server = start(&closed(""));
    // The last three look like other things that the look-up takes.
    for name in [AWKWARD_NAME, "T 1", "\"quoted\",", "/wpush/v1/AQ", &"0".repeat(32), &"f".repeat(64)] {
        let id = Dialect::Channel.enrol(&server, &Route::named(&server, name)).into_channel().id;
        let report = admin::look_up(&server, name);
        assert_eq!([&report["id"], &report["name"], &report["fleet"]], [&id, name, "terminals"]);
        assert_eq!(listed(&server, &format!("name={}", percent_encoded(name)), "id"), [id]);
    }
    assert_eq!(admin::look_up(&server, "T 1\n")["name"], "T 1");
    assert_eq!(server.admin().request("POST", "/api/lookup", "", "T").status, 404);
}

#[test]
fn a_name_that_two_fleets_have_is_looked_up_with_its_fleet() {
    let server = start(&closed(""));
    let look_up = |query: &str| server.admin().request("POST", &format!("/api/lookup{query}"), "", "same");
    let enrol = |fleet| {
        Dialect::Channel.enrol(&server, &Route::with(&issue_code(&server, fleet, "same"))).into_channel().id
    };
    let terminal = enrol("terminals");
    assert_eq!([look_up("").status, look_up("?fleet=kiosks").status], [200, 404]);
    let kiosk = enrol("kiosks");
    assert_eq!(look_up("").status, 409);
    assert_eq!(
        ["?fleet=terminals", "?fleet=kiosks"].map(|query| look_up(query).json()["id"].take()),
        [terminal, kiosk]
    );
}

#[test]
fn a_fleet_shows_its_quotas() {
    let server = start(&closed("max_devices = 400000\nmax_stored = '4GiB'\nmax_rate = 5000"));
    let empty = |name, [max_devices, max_stored, max_rate]: [Option<u64>; 3]| {
        json!({
            "name": name, "devices": 0, "connected": 0, "asleep": 0, "away": 0, "banned": 0, "stored_bytes": 0,
            "max_devices": max_devices, "max_stored": max_stored, "max_rate": max_rate,
        })
    };
    let quotas = [400_000, 4 << 30, 5000];
    assert_eq!(
        admin::get(&server, "/api/fleets"),
        json!({"anonymous": false, "fleets": [empty("kiosks", [None; 3]), empty("terminals", quotas.map(Some))]})
    );
    let metric = |quota| server.metric(&format!("fleet_quota{{fleet=\"terminals\",quota=\"{quota}\"}}"));
    assert_eq!(["devices", "stored_bytes", "rate"].map(metric), quotas);

    server.reload(&closed("max_devices = 0\nmax_rate = 7"));
    assert_eq!(admin::fleet(&server, "terminals"), empty("terminals", [None, None, Some(7)]));
    assert_eq!(metric("rate"), 7);
}
