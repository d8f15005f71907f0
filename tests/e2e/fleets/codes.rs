//! Enrolment codes, each for one device of a name.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use super::admin::{self, ask_for_codes, issue_code};
use super::client::{DIALECTS, Dialect, Route, absent, refusals};
use super::{AWKWARD_NAME, closed, start};
use crate::harness::{eventually, eventually_eq, numbered};
use crate::secrets::secrets;

fn expiry(issued: &Value) -> SystemTime {
    humantime::parse_rfc3339(issued["expires_at"].as_str().unwrap()).unwrap()
}

#[test]
fn a_code_gives_the_same_identity_until_that_is_used_and_is_then_spent() {
    let server = start(&closed(""));
    for dialect in DIALECTS {
        let name = format!("{dialect:?}");
        let route = Route::named(&server, &name);
        let lost = dialect.obtain(&server, &route).unwrap();
        let credential = dialect.obtain(&server, &route).unwrap();
        assert_eq!(credential.id(&server), lost.id(&server));

        let mut client = credential.sign_in(&server, &Route::bare());
        let address = client.subscribe();
        for dialect in DIALECTS {
            dialect.expect_refusal(&server, &route, "code_spent");
        }
        client.expect_mail(&server, &address);
        // A browser goes on using the URL that it was given.
        client.leave().sign_in(&server, &route).expect_mail(&server, &address);
        let report = credential.report(&server);
        assert_eq!([&report["fleet"], &report["name"]], ["terminals", &name]);
    }
    eventually_eq(|| admin::census(&server, "terminals")[0], 3);
}

#[test]
fn a_code_is_spent_by_a_return_through_its_own_path() {
    let server = start(&closed(""));
    for dialect in DIALECTS {
        let route = Route::named(&server, &format!("{dialect:?}"));
        let mut client = dialect.obtain(&server, &route).unwrap().sign_in(&server, &route);
        dialect.expect_refusal(&server, &route, "code_spent");
        client.expect_nothing();
    }
}

#[test]
fn a_code_that_many_show_at_once_makes_one_device() {
    let server = start(&closed(""));
    let route = Route::named(&server, "T-1");
    let tokens = std::thread::scope(|scope| {
        let threads = [(); 12].map(|()| scope.spawn(|| Dialect::Notify.obtain(&server, &route).unwrap()));
        threads.map(|thread| thread.join().unwrap())
    });
    assert_eq!(BTreeSet::from_iter(tokens.iter().map(|token| token.id(&server))).len(), 1);
    assert_eq!(admin::listed(&server, "", "name"), ["T-1"]);
}

#[test]
fn a_forged_code_is_refused() {
    let (server, other) = (start(&closed("")), start(&closed("")));
    let code = issue_code(&server, "terminals", "T-1");
    let altered = |at: usize| {
        let other_digit = if &code[at..=at] == "a" { 'b' } else { 'a' };
        format!("{}{other_digit}{}", &code[..at], &code[at + 1..])
    };
    let mut forgeries = Vec::from_iter((0..code.len()).map(altered));
    forgeries.extend([issue_code(&other, "terminals", "T-1"), code[1..].into(), format!("{code}AAAA")]);
    for (forgery, dialect) in forgeries.iter().zip(DIALECTS.into_iter().cycle()) {
        assert_eq!(dialect.obtain(&server, &Route::with(forgery)), None);
    }
    eventually_eq(|| refusals(&server, "wrong_key"), forgeries.len() as u64);
    assert_eq!(admin::listed(&server, "", "id"), [""; 0]);
    Dialect::Channel.enrol(&server, &Route::with(&code));
}

#[test]
fn a_code_expires_and_the_device_that_it_enrolled_does_not() {
    let server = start(&closed(""));
    let lasting = ask_for_codes(&server, "terminals", json!({"name": "lasting"})).json();
    let days = expiry(&lasting).duration_since(SystemTime::now()).unwrap().as_secs_f64() / 86_400.0;
    assert_eq!(days.round(), 30.0);

    server.reload(&closed("code_ttl = '1s'"));
    let mut enrolled = None;
    eventually("a code is used in time", || {
        let route = Route::named(&server, "prompt");
        enrolled = Dialect::Channel.obtain(&server, &route).zip(Some(route));
        enrolled.is_some()
    });
    let late = ask_for_codes(&server, "terminals", json!({"name": "late"})).json();
    eventually("it has expired", || SystemTime::now() > expiry(&late) + Duration::from_secs(1));
    for dialect in DIALECTS {
        dialect.expect_refusal(&server, &Route::with(late["code"].as_str().unwrap()), "code_expired");
    }
    assert_eq!(admin::listed(&server, "", "name"), ["prompt"]);
    let (credential, route) = enrolled.unwrap();
    credential.sign_in(&server, &route);
    Dialect::Channel.enrol(&server, &Route::with(lasting["code"].as_str().unwrap()));
}

#[test]
fn a_newer_code_voids_an_unused_one() {
    let server = start(&closed(""));
    let [older, newer] = [(); 2].map(|()| Route::named(&server, "T-1"));
    let same_name_elsewhere = Route::with(&issue_code(&server, "kiosks", "T-1"));
    for dialect in DIALECTS {
        dialect.expect_refusal(&server, &older, "code_spent");
    }
    assert_eq!(admin::listed(&server, "", "id"), [""; 0]);
    let _clients = [&newer, &same_name_elsewhere].map(|route| Dialect::Channel.enrol(&server, route));
    Dialect::Channel.expect_refusal(&server, &older, "code_spent");
    assert_eq!(admin::sorted(admin::listed(&server, "name=T-1", "fleet")), ["kiosks", "terminals"]);
}

#[test]
fn a_new_code_replaces_the_old_device_once_it_is_used() {
    let server = start(&closed(""));
    for dialect in DIALECTS {
        let name = format!("{dialect:?}");
        let first_code = Route::named(&server, &name);
        let (old, old_address) = absent(&server, dialect, &first_code);
        let second_code = Route::named(&server, &name);
        let mut old_client = old.sign_in(&server, &Route::bare());
        old_client.expect_mail(&server, &old_address);
        old_address.send(&server, "for the old device");
        old_client.device().message();

        let mut new_client = dialect.enrol(&server, &second_code);
        old_client.expect_eviction();
        let new_address = new_client.subscribe();
        for route in [Route::bare(), Route::terminals(), first_code.clone(), second_code] {
            old.expect_refusal(&server, &route, "superseded");
        }
        dialect.expect_refusal(&server, &first_code, "code_spent");
        old_address.expect_gone(&server);
        new_client.expect_mail(&server, &new_address);
        assert_eq!(admin::look_up(&server, &name)["id"], new_client.credential.id(&server));
    }
    eventually_eq(|| admin::census(&server, "terminals")[0], 3);
    assert_eq!(admin::listed(&server, "fleet=terminals", "name").len(), 3);
}

#[test]
fn a_replaced_device_stays_out_of_an_open_server_and_through_a_restart() {
    let mut server = start(&super::open(""));
    let replaced = DIALECTS.map(|dialect| {
        let [(old, _), _] =
            [(); 2].map(|()| absent(&server, dialect, &Route::named(&server, &format!("{dialect:?}"))));
        old
    });
    server.restart();
    for credential in replaced {
        credential.expect_refusal(&server, &Route::bare(), "superseded");
    }
}

#[test]
fn a_spent_code_stays_spent_when_its_device_is_deleted() {
    let server = start(&closed(""));
    let route = Route::named(&server, "T-1");
    let credential = Dialect::Channel.obtain(&server, &route).unwrap().sign_in(&server, &route).leave();
    let path = format!("/api/devices/{}", credential.id(&server));
    assert_eq!(admin::call(&server, "DELETE", &path).status, 204);
    for dialect in DIALECTS {
        dialect.expect_refusal(&server, &route, "code_spent");
    }
    Dialect::Channel.enrol(&server, &Route::named(&server, "T-1"));
}

#[test]
fn a_code_outlasts_a_change_of_secret() {
    let mut server = start(&(secrets("1") + &closed("")));
    let route = Route::named(&server, "T-1");
    server.configure(&(secrets("21") + &closed("")));
    server.restart();
    assert_eq!(Dialect::Channel.enrol(&server, &route).credential.report(&server)["name"], "T-1");
}

#[test]
fn codes_come_in_the_form_in_which_their_names_were_given() {
    let server = start(&closed(""));
    let longest = "é".repeat(127) + "x";
    let issue = |body| ask_for_codes(&server, "terminals", body).json();
    let issued = [
        json!([issue(json!({"name": AWKWARD_NAME}))]),
        issue(json!({"names": [longest, "b"]}))["codes"].take(),
        issue(json!(["d", "c"])),
        issue(json!([{"name": "C"}])),
    ];
    let issued = Vec::from_iter(issued.iter().flat_map(|list| list.as_array().unwrap()));
    assert_eq!(
        Vec::from_iter(issued.iter().map(|one| &one["name"])),
        [AWKWARD_NAME, &longest, "b", "d", "c", "C"]
    );
    for one in issued {
        let code = one["code"].as_str().unwrap();
        assert!(code.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.~".contains(&byte)), "{code}");
        assert!(expiry(one) > SystemTime::now());
        let client = Dialect::WebPush.enrol(&server, &Route::with(code));
        assert_eq!(client.credential.report(&server)["name"], one["name"]);
    }
}

#[test]
fn a_long_list_gets_a_different_code_for_each_name() {
    let server = start(&closed(""));
    let names = numbered(0..1000);
    let issued = ask_for_codes(&server, "terminals", json!(names)).json();
    let member =
        |name: &str| Vec::from_iter(issued.as_array().unwrap().iter().map(|one| one[name].as_str().unwrap()));
    assert_eq!(member("name"), names);
    assert_eq!(BTreeSet::from_iter(member("code")).len(), names.len());
    let last = Dialect::Channel.enrol(&server, &Route::with(member("code")[999]));
    assert_eq!(last.credential.report(&server)["name"], "999");
}

#[test]
fn a_request_with_one_bad_name_issues_nothing() {
    let server = start(&closed(""));
    let earlier = Route::named(&server, "good");
    let bad_names = ["", " a", "a ", "a\nb", "a\0", "a\u{7f}", "a\u{85}b", &"é".repeat(128), "good"];
    let mut bodies = Vec::from(bad_names.map(|bad| json!({"names": ["good", bad]})));
    bodies.extend([json!({}), json!("good"), json!({"name": null}), json!(["good", true])]);
    bodies.push(json!([numbered(0..10_000), vec!["good".into()]].concat()));
    for body in bodies {
        let response = ask_for_codes(&server, "terminals", body.clone());
        assert_eq!((response.status, response.text().lines().count()), (400, 1), "{:.80}", body.to_string());
    }
    assert_eq!(server.admin().request("POST", "/api/fleets/terminals/codes", "", "{").status, 400);
    assert_eq!(ask_for_codes(&server, "unknown", json!({"name": "good"})).status, 404);
    // A code that had been issued would have voided this one.
    Dialect::Channel.enrol(&server, &earlier);
}
