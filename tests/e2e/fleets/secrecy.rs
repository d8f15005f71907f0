//! Keys and codes go no further than the request that shows them, and only the operator learns of devices.

use serde_json::json;

use super::client::{DIALECTS, Dialect, Route};
use super::{KIOSKS_KEY, TERMINALS_KEY, admin, closed, start};
use crate::harness::{Browser, Device, Mode};
use crate::monitor::{self, Consumer};

#[test]
fn no_key_or_code_reaches_the_log_an_event_a_report_or_a_push_url() {
    let settings = format!("log.level = 'debug'\n{}{}", monitor::settings(Mode::ANY, ""), closed(""));
    let mut server = start(&settings);
    let monitor = server.monitor("DeviceCore,Subscription,Message", "");
    let mut consumer = Consumer::of(&mut server, monitor);
    let mistyped = "a-key-with-a-typing-mistake";
    let (mut secrets, mut shown) =
        (Vec::from([TERMINALS_KEY, KIOSKS_KEY, mistyped].map(String::from)), Vec::new());
    for dialect in DIALECTS {
        let code = admin::issue_code(&server, "terminals", &format!("{dialect:?}"));
        for route in [Route::terminals(), Route::with(&code)] {
            let mut client = dialect.enrol(&server, &route);
            let address = client.subscribe();
            client.expect_mail(&server, &address);
            shown.extend([client.credential.report(&server).to_string(), address.text]);
            shown.push(client.leave().sign_in(&server, &route).credential.text);
        }
        dialect.expect_refusal(&server, &Route::with(&code), "code_spent");
        dialect.expect_refusal(&server, &Route::with(mistyped), "wrong_key");
        secrets.push(code);
    }
    for secret in &secrets {
        for (method, path) in [("GET", "/unknown"), ("PUT", "/token")] {
            shown.push(Route::with(secret).request(&server, method, path, "").text());
        }
    }

    // Whole URLs, whose start comes from the request when there is no `public_url`.
    let mut device = Dialect::Notify.enrol(&server, &Route::terminals());
    shown.push(device.device().call("registerWA", Device::application("app")).to_string());
    let mut browser = Dialect::WebPush.enrol(&server, &Route::terminals());
    browser.device().send(json!({"messageType": "register", "channelID": Browser::channel(1)}));
    shown.push(browser.device().frame().to_string());

    let last = Dialect::Channel.enrol(&server, &Route::named(&server, "the last")).credential.id(&server);
    while !shown.last().unwrap().contains(&last) {
        shown.push(consumer.event().to_string());
    }
    server.reload(&settings.replace(KIOSKS_KEY, "a-newer-key-0123456789"));
    for path in ["/metrics", "/api/stats", "/api/fleets", "/api/devices"] {
        shown.push(admin::call(&server, "GET", path).text());
    }
    shown.push(server.log());
    for text in shown {
        assert!(!secrets.iter().any(|secret| text.contains(secret)), "{text}");
    }
}

#[test]
fn the_operator_s_routes_need_the_admin_token_and_obey_no_other_site() {
    let (guarded, local) = (start(&closed("[admin]\ntoken = 'sesame'")), start(&closed("")));
    let ban = "/api/devices/3f2c9a1e-7b44-4c0d-9e58-1d6a0b7c4f00/ban";
    for (method, path) in [
        ("GET", "/api/fleets"),
        ("POST", "/api/fleets/terminals/codes"),
        ("GET", "/api/devices"),
        ("POST", ban),
        ("DELETE", ban),
        ("GET", "/api/messages/1"),
        ("DELETE", "/api/messages/1"),
    ] {
        let body = json!({"name": "T-1"}).to_string();
        let statuses = [
            guarded.admin().request(method, path, "", &body).status,
            local.admin().request(method, path, "Origin: https://site.example\r\n", &body).status,
            local.http().request(method, path, "", &body).status,
        ];
        assert_eq!(statuses, [401, 403, 404], "{method} {path}");
    }
}

#[test]
fn the_metrics_name_no_device() {
    let server = start(&closed(""));
    let client = Dialect::Channel.enrol(&server, &Route::named(&server, "a-telling-name"));
    let metrics = admin::call(&server, "GET", "/metrics").text();
    assert!(!metrics.contains("a-telling-name") && !metrics.contains(&client.credential.id(&server)));
}
