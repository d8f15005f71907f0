//! `POST /api/udp-push/events`.

use serde_json::{Value, json};

use super::{Node, ROUTE, Socket, event};
use crate::harness::{Mode, Server, eventually};

#[test]
fn a_bad_request_names_the_field() {
    let node = Node::start("[limits]\nhttp_body = 1000");
    for field in ["folder", "module", "context", "users"] {
        for wrong in json!([null, "1", -1, 1.5, 2147483648u32, {}, [], [1, "x"], [-1]]).as_array().unwrap() {
            let mut body: Value = event(31, 1, &[7]).parse().unwrap();
            body[field] = wrong.clone();
            let response = node.post("", body.to_string());
            assert!(response.status == 400 && response.text().starts_with(field), "{body}: {response:?}");
        }
    }
    for body in ["", "[]", "{", "folder=1"] {
        assert_eq!(node.post("", body).status, 400);
    }
    let response = node.post("", event(31, 1, &[1000; 200]));
    assert!(response.status == 413 && response.text().contains("limits.http_body"));
    assert_eq!(node.metric("events_total"), 0);
}

#[test]
fn curl_may_raise_events_and_another_sites_page_may_not() {
    let mut node = Node::start("");
    let status = |node: &Node, headers| node.post(headers, event(1, 19, &[7])).status;
    assert_eq!(status(&node, "Content-Type: application/x-www-form-urlencoded\r\n"), 202);
    assert_eq!(status(&node, "Origin: http://localhost\r\n"), 202);
    for origin in ["Origin: https://site.example\r\n", "Origin: http://localhost:1\r\n", "Origin: null\r\n"] {
        assert_eq!(status(&node, origin), 403);
    }
    assert_eq!(node.metric("events_total"), 2);

    node.restart("[admin]\ntoken = 'sesame'");
    assert_eq!([status(&node, ""), status(&node, "Authorization: Bearer sesame\r\n")], [401, 202]);
}

#[test]
fn past_event_memory_new_events_are_refused_but_not_repeats_or_mail() {
    let node = Node::start("event_memory = 600");
    [31, 32, 31].into_iter().for_each(|folder| node.raise(folder, 1, &[7]));
    for (users, status) in [(1, 429), (100, 413)] {
        let response = node.post("", event(33, 1, &Vec::from_iter(0..users)));
        assert!(response.status == status && response.text().contains("udp_push.event_memory"));
    }
    node.raise(1, 19, &[7]);
    node.await_refused("events_full", 2);
}

#[test]
fn what_the_store_refuses_is_not_confirmed() {
    let node = Node::start("[limits]\nstore_size = 1");
    let mut folders = 31..;
    eventually("the store is full", || {
        let response = node.post("", event(folders.next().unwrap(), 1, &[7]));
        response.status == 503 && response.text().contains("limits.store_size")
    });
    Socket::on("127.0.0.1").send(&node, "1|7|5678");
    node.await_refused("store", 2);
    assert_eq!(node.metric("sent_total{kind=\"ok\"}"), 0);
}

#[test]
fn with_no_listener_the_route_says_so() {
    let response = Server::start(Mode::ANY, "").admin().request("POST", ROUTE, "", event(31, 1, &[7]));
    assert!(response.status == 404 && response.text().contains("udp_push.listen"));
}
