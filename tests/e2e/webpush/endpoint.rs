//! The sender's headers and errors.

use serde_json::json;

use super::expect_error;
use crate::harness::{Browser, Mode, Server};

#[test]
fn each_coding_reaches_the_browser_with_just_the_headers_that_it_needs() {
    let server = Server::start(Mode::ANY, "");
    let mut browser = Browser::new(&server);
    let (path, mut http) = (browser.register(1, None), server.http());
    let old = json!({"encoding": "aesgcm", "encryption": "salt=c2-_", "crypto_key": "dh=BNo"});
    for (headers, expected) in [
        ("Content-Encoding: AES128GCM\r\nEncryption: salt=unused\r\n", json!({"encoding": "aes128gcm"})),
        ("Content-Encoding: aesgcm\r\nEncryption: salt=c2-_\r\nCrypto-Key: dh=BNo\r\n", old.clone()),
        (
            "content-encoding: aesgcm\r\nencryption: other=\"a;salt=b\"; Salt=\"c2+/==\"\r\ncrypto-key: p256ecdsa=K, dh = \"BNo=\"\r\n",
            old.clone(),
        ),
        (
            "Content-Encoding: aesgcm\r\nEncryption: salt=c2-_\r\nCrypto-Key: p256ecdsa=K\r\nCrypto-Key: other=x;dh=BNo\r\n",
            old,
        ),
        (
            "Content-Encoding: aesgcm\r\nEncryption: rs=24;salt=c2\r\n",
            json!({"encoding": "aesgcm", "encryption": "salt=c2;rs=24"}),
        ),
    ] {
        assert_eq!(
            http.request("POST", &path, &format!("TTL: 60\r\n{headers}"), [0xfb, 0xff]).status,
            201,
            "{headers}"
        );
        let notification = browser.frame();
        assert_eq!((&notification["data"], &notification["headers"]), (&json!("-_8"), &expected));
    }
}

#[test]
fn key_ids_reach_the_browser_so_that_it_picks_the_right_key() {
    let server = Server::start(Mode::ANY, "");
    let mut browser = Browser::new(&server);
    let (path, mut http) = (browser.register(1, None), server.http());
    let mut post = |[encryption, keys]: [&str; 2]| {
        let headers = format!(
            "TTL: 60\r\nContent-Encoding: aesgcm\r\nEncryption: {encryption}\r\nCrypto-Key: {keys}\r\n"
        );
        http.request("POST", &path, &headers, "body")
    };
    for (sent, passed_on) in [
        (
            ["keyid=new;salt=c2", "keyid=old;dh=BAA, keyid=v;p256ecdsa=K, dh=BBB;keyid=new;p256ecdsa=K"],
            ["keyid=new;salt=c2", "keyid=old;dh=BAA,keyid=new;dh=BBB"],
        ),
        (
            [r#"keyid="https://site.example/k/1";salt="c2==""#, r#"KeyID="k2"; dh="BAA=""#],
            ["keyid=https://site.example/k/1;salt=c2", "keyid=k2;dh=BAA"],
        ),
        (
            [r#"keyid="a;b,c";salt=c2"#, r#"keyid="a;b,c";dh=BAA"#],
            ["keyid=a%3Bb%2Cc;salt=c2", "keyid=a%3Bb%2Cc;dh=BAA"],
        ),
        (["keyid=a;salt=c2", "dh=BAA"], ["keyid=a;salt=c2", "keyid=a;dh=BAA"]),
        (["salt=c2, keyid=b;salt=c3;rs=9", "dh=BAA"], ["salt=c2", "dh=BAA"]),
        (["salt=c2, rs=9", "dh=BAA"], ["salt=c2;rs=9", "dh=BAA"]),
    ] {
        assert_eq!(post(sent).status, 201, "{sent:?}");
        let headers = &browser.frame()["headers"];
        assert_eq!([&headers["encryption"], &headers["crypto_key"]], passed_on);
    }
    expect_error(&post([&format!("keyid={};salt=c2", "k".repeat(4000)), "dh=BAA"]), 400, 110, "3 KiB");
    expect_error(&post(["salt=c2", &"dh=BAA,".repeat(1000)]), 400, 110, "3 KiB");
}

#[test]
fn the_answer_gives_the_ttl_in_force_and_is_open_to_pages() {
    let server = Server::start(Mode::ANY, "");
    let (path, mut http) = (Browser::new(&server).register(1, None), server.http());
    for (asked, given) in [("60", "60"), ("007", "7"), ("99999999999999999999999", "2592000")] {
        let response = http.push(&path, &format!("TTL: {asked}\r\n"), &"x".repeat(5632));
        assert_eq!((response.status, response.header("ttl")), (201, Some(given)));
        assert_eq!(response.header("access-control-expose-headers"), Some("Location, TTL"));
    }
    let preflight = http.request("OPTIONS", &path, "", "");
    assert_eq!((preflight.status, preflight.header("access-control-allow-origin")), (204, Some("*")));
}

#[test]
fn each_error_has_its_status_errno_and_cure() {
    let server = Server::start(Mode::ANY, "");
    let mut browser = Browser::new(&server);
    let (path, mut http) = (browser.register(1, None), server.http());
    for (headers, errno, named) in [
        ("", 111, "TTL"),
        ("TTL: 1.5\r\n", 111, "whole number"),
        ("TTL: 1\r\nTTL: 2\r\n", 111, "several"),
        ("TTL: -1\r\n", 114, "negative"),
        ("TTL: 1\r\n", 110, "Content-Encoding"),
        ("TTL: 1\r\nContent-Encoding: gzip\r\n", 110, "aes128gcm"),
        ("TTL: 1\r\nContent-Encoding: aesgcm\r\nCrypto-Key: dh=BNo\r\n", 110, "salt="),
        (
            "TTL: 1\r\nContent-Encoding: aesgcm\r\nEncryption: salt=c2\r\nCrypto-Key: p256ecdsa=K\r\n",
            110,
            "dh=",
        ),
    ] {
        expect_error(&http.request("POST", &path, headers, "body"), 400, errno, named);
    }
    for topic in ["x".repeat(33), "two words".into(), "é".into(), "a,b".into()] {
        expect_error(&http.push(&path, &format!("Topic: {topic}\r\n"), "body"), 400, 113, "Topic");
    }
    expect_error(&http.push(&path, "Urgency: extreme\r\n", "body"), 400, 111, "Urgency");
    expect_error(&http.push(&path, "", &"x".repeat(5633)), 413, 104, "limits.webpush_payload");
    for wrong in ["/wpush".into(), "/wpush/v1/".into(), path.replace("v1", "v2"), path.replace("v1", "v3")] {
        expect_error(&http.push(&wrong, "", "body"), 404, 102, "did not issue");
    }
    expect_error(&http.request("GET", &path, "", ""), 405, 111, "Allow");
    expect_error(&http.push(&path, "", &"x".repeat(2 << 20)), 413, 104, "limits.http_body");
    browser.expect_nothing();
}

#[test]
fn a_full_store_asks_senders_to_try_later() {
    let mut server = Server::start(Mode::ANY, "");
    let path = Browser::new(&server).register(1, None);
    server.configure("limits.store_size = 1");
    server.restart();
    let response = server.http().push(&path, "", "body");
    expect_error(&response, 503, 201, "limits.store_size");
    assert!(response.header("retry-after").is_some());
}
