//! `/fcm/topics`, where a sender puts a device in a topic.

use serde_json::json;

use super::app::{App, expect_waiting, request_as, set_topic};
use super::client::{Dialect, Route};
use super::trace::Trace;
use super::{AWKWARD_NAME, admin, closed, open, start};
use crate::gcm;
use crate::harness::Channel;

#[test]
fn a_sender_puts_a_device_in_a_topic_and_takes_it_out_by_name_or_by_registration_id() {
    let server = start(&open(""));
    let (named, anonymous) = (App::named(&server, AWKWARD_NAME), App::new(&server, &Route::bare()));
    for (device, mut app) in
        [(AWKWARD_NAME.to_owned(), named), (anonymous.registration_id.clone(), anonymous)]
    {
        let set_twice = |method| {
            for _ in 0..2 {
                let response = set_topic(&server, method, "news", &device);
                assert_eq!((response.status, response.json()), (200, json!({})));
            }
        };
        set_twice("PUT");
        let heard = Trace::send(&server, "/topics/news", "heard", json!({}));
        app.expect(&["heard"]);
        heard.await_counts(&server, json!({"recipients": 1, "acknowledged": 1}));
        set_twice("DELETE");
        gcm::post(&server, "/topics/news", "unheard", json!({}));
        expect_waiting(&server, &app.leave(), &[]);
    }
}

#[test]
fn an_absent_device_is_put_in_a_topic_for_good_and_may_leave_it_by_itself() {
    let mut server = start(&closed(""));
    let app = App::named(&server, "T-1");
    let (registration_id, credentials) = (app.registration_id.clone(), app.leave());
    assert_eq!(set_topic(&server, "PUT", "news", "T-1").status, 200);
    server.restart();
    gcm::post(&server, "/topics/news", "heard", json!({}));
    let mut app = App { channel: Channel::returning(&server, &credentials), registration_id };
    app.expect(&["heard"]);
    assert_eq!(app.change("unsubscribe", "news"), 200);
    Trace::send(&server, "/topics/news", "unheard", json!({})).await_counts(&server, json!({}));
}

#[test]
fn a_name_stands_for_each_app_of_the_sender_and_a_registration_id_for_one() {
    let server = start(&closed(""));
    let mut channel = Dialect::Channel.enrol(&server, &Route::named(&server, "T-1")).into_channel();
    let [first, ..] = [("123", "a"), ("123", "b"), ("456", "c")]
        .map(|(sender, app)| gcm::register(&mut channel, sender, app));
    let mut expect = |apps: &[&str]| {
        gcm::post_as(&server, "456", json!({"to": "/topics/news"}));
        gcm::post(&server, "/topics/news", "news", json!({}));
        assert_eq!(admin::sorted(apps.iter().map(|_| gcm::receive(&mut channel)["category"].take())), apps);
        channel.expect_nothing();
    };
    assert_eq!(set_topic(&server, "PUT", "news", "T-1").status, 200);
    expect(&["a", "b"]);
    assert_eq!(request_as(&server, "456", "DELETE", "/fcm/topics/news/T-1").status, 200);
    assert_eq!(set_topic(&server, "DELETE", "news", &first).status, 200);
    expect(&["b"]);
}

#[test]
fn a_sender_cannot_touch_a_device_that_has_no_app_of_its_own() {
    let server = start(&closed(""));
    let mut app = App::named(&server, "T-1").following("news");
    let mut gone = App::named(&server, "gone");
    assert_eq!(gone.change("unregister", ""), 200);
    for method in ["PUT", "DELETE"] {
        for (sender, device) in [
            ("123", "T-2"),
            ("123", "gone"),
            ("123", &gone.registration_id),
            ("456", "T-1"),
            ("456", &app.registration_id),
        ] {
            let response = request_as(&server, sender, method, &format!("/fcm/topics/news/{device}"));
            let is_out_already = method == "DELETE" && device == gone.registration_id;
            assert_eq!(
                response.status,
                if is_out_already { 200 } else { 404 },
                "{method} {device} as {sender}"
            );
        }
        assert_eq!(request_as(&server, "wrong", method, "/fcm/topics/news/T-1").status, 401);
        assert_eq!(server.http().request(method, "/fcm/topics/news/T-1", "", "").status, 401);
        assert_eq!(set_topic(&server, method, "a!b", "T-1").status, 400);
    }
    assert_eq!(set_topic(&server, "GET", "news", "T-1").status, 405);
    gcm::post(&server, "/topics/news", "still heard", json!({}));
    app.expect(&["still heard"]);
}
