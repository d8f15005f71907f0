//! Callers that stall, or send too much.

use super::routes::{form, wake};
use super::{BEARER, TOKEN, proxy};
use crate::sleep::Radio;

#[test]
fn a_request_is_bounded_in_size_and_time() {
    let proxy = proxy("[limits]\nrequest_timeout = '500ms'");
    let post = "POST /wakeup HTTP/1.1\r\nHost: localhost\r\n";
    let stalls = [
        (post.to_owned(), 408),
        (format!("{post}Content-Length: 9\r\n\r\nip="), 408),
        (format!("{post}Content-Length: 4097\r\n\r\n"), 413),
        (format!("{post}Padding: {}", "x".repeat(40_000)), 431),
        ("\0\0\0\r\n\r\n".into(), 400),
    ];
    let mut silent = proxy.http();
    let callers = stalls.map(|(bytes, status)| {
        let mut http = proxy.http();
        http.send(bytes);
        (http, status)
    });
    for (mut http, status) in callers {
        assert_eq!(http.response().status, status);
        http.expect_end();
    }
    silent.expect_end();
}

#[test]
fn stalled_strangers_make_way_for_a_server() {
    let proxy = proxy(&format!("token = '{TOKEN}'\n[limits]\nconnections = 8\nrequest_timeout = '10m'"));
    let (radio, mut kept) = (Radio::on("127.0.0.1"), proxy.http());
    let form = form(radio.address());
    assert_eq!(kept.request("POST", "/wakeup", BEARER, &form).status, 200);
    let mut strangers: Vec<_> = (0..50).map(|_| proxy.http()).collect();
    assert_eq!(wake(&proxy, &form).status, 200);
    assert_eq!(kept.request("POST", "/wakeup", BEARER, &form).status, 200);
    strangers[..46].iter_mut().for_each(|stranger| stranger.expect_end());
}
