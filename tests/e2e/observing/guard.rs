//! What keeps out strangers, and other sites' pages.

use super::{call, look_up, path_of};
use crate::harness::{Device, Mode, Server};

#[test]
fn nothing_that_a_browser_sends_for_another_site_is_obeyed() {
    let server = Server::start(Mode::ANY, "");
    let mut device = Device::new(&server);
    let path = path_of(&look_up(&server, &device.token));
    let disconnect = format!("{path}/disconnect");
    for (method, path) in [("POST", &*disconnect), ("DELETE", &path), ("GET", &path), ("GET", "/api/stats")] {
        for headers in [
            "Host: localhost\r\nOrigin: https://site.example",
            "Host: localhost:8081\r\nOrigin: http://localhost:8000",
            "Host: localhost\r\nOrigin: null",
            "Host: localhost\r\nSec-Fetch-Site: cross-site",
            "Host: localhost\r\nSec-Fetch-Site: same-site",
            "Host: rebound.example\r\nOrigin: http://rebound.example\r\nSec-Fetch-Site: same-origin",
            "Host: localhost.rebound.example",
            "Host: 127.0.0.1.rebound.example",
        ] {
            let response =
                server.admin().send(format!("{method} {path} HTTP/1.1\r\n{headers}\r\n\r\n")).response();
            assert_eq!(response.status, 403, "{method} {path} with {headers}");
            assert_eq!(response.header("access-control-allow-origin"), None);
        }
    }
    assert!(device.waiting().is_empty());
    let own = "Origin: http://localhost\r\nSec-Fetch-Site: same-origin\r\n";
    assert_eq!(server.admin().request("POST", &disconnect, own, "").status, 204);
}

#[test]
fn the_token_guards_the_data_and_not_the_page() {
    let server = Server::start(Mode::ANY, "[admin]\ntoken = 'sésame'");
    for (method, path) in [("GET", "/api/stats"), ("POST", "/api/lookup"), ("DELETE", "/api/devices/1")] {
        let status = |headers| server.admin().request(method, path, headers, "").status;
        assert_eq!([status(""), status("Authorization: Bearer wrong\r\n")], [401, 401]);
        assert!(matches!(status("Authorization: Bearer sésame\r\n"), 200 | 400));
    }
    let page = call(&server, "GET", "/");
    let policy = page.header("content-security-policy").unwrap();
    assert!(page.status == 200 && !page.text().contains("://"));
    assert!(policy.contains("default-src 'none'") && policy.contains("frame-ancestors 'none'"));
    assert!(!policy.contains("unsafe"));
}

#[test]
fn silent_sockets_are_bounded_in_time_and_in_number() {
    let server = Server::start(Mode::ANY, "limits.sign_in_timeout = '300ms'");
    server.admin().send("GET /metr").expect_end();

    let server = Server::start(Mode::ANY, "limits.sign_in_timeout = '10m'");
    let mut silent: Vec<_> = (0..300).map(|_| server.admin()).collect();
    assert_eq!(call(&server, "GET", "/readyz").status, 200);
    silent[..40].iter_mut().for_each(|socket| socket.expect_end());
}
