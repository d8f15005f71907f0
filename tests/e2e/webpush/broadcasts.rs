//! Broadcast versions, from the admin API to browsers.

use serde_json::json;

use crate::harness::{Browser, Mode, Server};

fn set(server: &Server, name: &str, version: &str) -> u16 {
    server.admin().request("PUT", &format!("/api/broadcasts/{name}"), "", version).status
}

#[test]
fn a_browser_hears_of_the_versions_that_differ_and_of_later_changes() {
    let mut server = Server::start(Mode::ANY, "");
    assert_eq!([set(&server, "settings/monitor", "\"v2\"\n"), set(&server, "same", "v1")], [204; 2]);
    server.restart();
    let listed = server.admin().request("GET", "/api/broadcasts", "", "").json();
    assert_eq!(listed, json!({"settings/monitor": "\"v2\"", "same": "v1"}));

    let claims = json!({"broadcasts": {"settings/monitor": "v1", "same": "v1", "<no\"such>": "v1"}});
    let (mut early, hello) = Browser::hello(&server, claims);
    assert_eq!(
        hello["broadcasts"],
        json!({"settings/monitor": "\"v2\"", "errors": {"<no\"such>": "Broadcast not found"}})
    );
    let mut followers: Vec<_> = (0..8).map(|_| Browser::new(&server)).collect();
    for follower in &mut followers {
        let reply = follower.call("broadcast_subscribe", json!({"broadcasts": {"same": "v0"}}));
        assert_eq!(reply, json!({"messageType": "broadcast", "broadcasts": {"same": "v1"}}));
        follower.send(json!({"messageType": "broadcast_subscribe", "broadcasts": {"same": "v1"}}));
    }

    assert_eq!(
        [set(&server, "same", "v1"), set(&server, "settings/monitor", "v3"), set(&server, "same", "v4")],
        [204; 3]
    );
    assert_eq!(early.frame()["broadcasts"], json!({"settings/monitor": "v3"}));
    followers.push(early);
    for follower in &mut followers {
        assert_eq!(follower.frame(), json!({"messageType": "broadcast", "broadcasts": {"same": "v4"}}));
        follower.expect_nothing();
    }
}

#[test]
fn a_delete_says_whether_there_was_such_a_name() {
    let server = Server::start(Mode::ANY, "");
    set(&server, "settings", "v1");
    for detail in ["deleted", "no broadcast has that name"] {
        let response = server.admin().request("DELETE", "/api/broadcasts/settings", "", "");
        assert!(response.status == 204 && response.names(detail), "{response:?}");
    }
}

#[test]
fn names_are_bounded_and_a_deleted_one_makes_room() {
    let server = Server::start(Mode::ANY, "");
    assert_eq!([set(&server, "errors", "v1"), set(&server, "empty", "")], [400; 2]);
    (0..32).for_each(|name| assert_eq!(set(&server, &name.to_string(), "v1"), 204));
    assert_eq!(set(&server, "more", "v1"), 409);
    assert_eq!(server.admin().request("DELETE", "/api/broadcasts/7", "", "").status, 204);
    assert_eq!(set(&server, "more", "v1"), 204);
    let (mut browser, hello) =
        Browser::hello(&server, json!({"broadcasts": {"7": "v1", "31": "v1", "more": "v0"}}));
    assert_eq!(hello["broadcasts"], json!({"more": "v1", "errors": {"7": "Broadcast not found"}}));
    set(&server, "31", "v2");
    assert_eq!(browser.frame()["broadcasts"], json!({"31": "v2"}));
}

#[test]
fn the_api_needs_its_token_or_else_a_local_name() {
    let open = Server::start(Mode::ANY, "");
    assert_eq!(
        open.admin().send("GET /api/broadcasts HTTP/1.1\r\nHost: example.com\r\n\r\n").response().status,
        403
    );
    let guarded = Server::start(Mode::ANY, "admin.token = 'sesame'");
    assert_eq!(set(&guarded, "name", "v1"), 401);
    assert_eq!(
        guarded
            .admin()
            .request("PUT", "/api/broadcasts/name", "Authorization: Bearer sesame\r\n", "v1")
            .status,
        204
    );
}
