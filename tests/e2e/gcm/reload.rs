//! Senders that come, go and change their keys.

use serde_json::json;

use super::{CATEGORY, Ccs, post, post_as, receive_all, register, registered, settings, start};
use crate::harness::{Channel, Mode, Server};

fn with_senders(senders: &str) -> String {
    format!("{}senders = [{senders}]", settings("").split_once("senders").unwrap().0)
}

#[test]
fn the_first_sender_reaches_a_device_that_was_already_connected() {
    let server = Server::start(Mode::ANY, &with_senders(""));
    let (mut device, mut early) = (Channel::new(&server), Ccs::connect(&server));
    early.open();
    server.reload(&settings(""));
    let id = register(&mut device, "123", CATEGORY);
    post(&server, &id, "1", json!({}));
    assert_eq!(receive_all(&mut device, 1), ["1"]);
    assert!(early.authenticate("\x00123\0key-123").until(">").starts_with("<success"));
}

#[test]
fn only_a_sender_that_has_gone_or_changed_is_cut_off_and_its_upstream_waits() {
    let server = start("");
    let (mut device, id) = registered(&server);
    let [mut changed, mut kept] = ["123", "456"].map(|sender| Ccs::new(&server, sender));
    device.tell(
        "GCM",
        json!({"messageType": "upstream", "registration_id": id, "message_id": "up", "data": {}}),
    );
    assert_eq!(changed.message()["message_id"], "up");

    server.reload(&with_senders("{id = 456, api_key = 'key-456'}, {id = 123, api_key = 'other'}"));
    assert!(changed.rest().contains("no longer in gcm.senders"));
    assert_eq!(post_as(&server, "123", json!({"to": id})).status, 401);
    // It has another place in the list, and is still itself.
    let its_own = register(&mut device, "456", CATEGORY);
    assert_eq!(kept.tell(json!({"to": its_own, "message_id": "m"})).message()["message_type"], "ack");

    server.reload(&with_senders("{id = 123, api_key = 'key-123'}"));
    assert!(kept.rest().contains("<reset "));
    assert_eq!(Ccs::new(&server, "123").message()["message_id"], "up");
}
