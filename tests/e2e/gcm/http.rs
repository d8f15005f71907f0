//! `/gcm/send` and `/fcm/send`.

use serde_json::json;

use super::{Ccs, post_as, receive, receive_all, registered, settings, start};
use crate::harness::{Channel, Mode, Server};

#[test]
fn a_multicast_has_a_result_for_each_id_in_order() {
    let server = start("");
    let ((mut first, a), (mut second, b)) = (registered(&server), registered(&server));
    let answer =
        post_as(&server, "123", json!({"registration_ids": [a, "junk", b], "data": {"n": "hi"}})).json();
    assert_eq!([&answer["success"], &answer["failure"], &answer["canonical_ids"]], [2, 1, 0]);
    let ids = [0, 2].map(|index| answer["results"][index]["message_id"].as_str().unwrap());
    assert!(answer["multicast_id"].is_u64() && ids[0] != ids[1] && !ids.concat().contains('='), "{answer}");
    assert_eq!(answer["results"][1], json!({"error": "InvalidRegistration"}));
    assert_eq!([receive_all(&mut first, 1), receive_all(&mut second, 1)], [["hi"], ["hi"]]);

    let many = |count| post_as(&server, "123", json!({"registration_ids": vec![&a; count], "dry_run": true}));
    assert_eq!(many(1000).json()["success"], 1000);
    assert_eq!(many(0).json()["results"], json!([{"error": "MissingRegistration"}]));
    assert!(many(1001).status == 400 && many(1001).text().contains("registration_ids"));
    first.expect_nothing();
}

#[test]
fn a_form_is_answered_in_lines() {
    let server = start("");
    let (mut device, id) = registered(&server);
    let post = |kind: &str, body: &str| {
        server.http().request("POST", "/fcm/send", &format!("Authorization: key=key-123\r\n{kind}"), body)
    };
    for kind in ["", "Content-Type: application/x-www-form-urlencoded;charset=UTF-8\r\n"] {
        let body = format!(
            "registration_id={id}&data.score=4x8&data.a%22b=%C3%A9+%26&delay_while_idle=True&time_to_live=9"
        );
        assert!(post(kind, &body).text().starts_with("id=0:"));
        assert_eq!(receive(&mut device)["data"], json!({"score": "4x8", "a\"b": "é &"}));
    }
    assert_eq!(post("", "registration_id=junk").text(), "Error=InvalidRegistration");
    let mistaken = post("", &json!({"to": id}).to_string());
    assert!(mistaken.text() == "Error=MissingRegistration" && mistaken.names("application/json"));
    let bad = post("", &format!("registration_id={id}&time_to_live=long"));
    assert!(bad.status == 400 && bad.text().contains("time_to_live"));
    assert_eq!(post("Content-Type: application/json\r\n", "{").status, 400);
}

#[test]
fn only_a_senders_key_opens_the_route() {
    let server = start("");
    for header in
        ["", "Authorization: key=\r\n", "Authorization: key=key-12\r\n", "Authorization: Bearer=key-123\r\n"]
    {
        let response = server.http().request("POST", "/gcm/send", header, "");
        assert!(response.status == 401 && response.text().contains("Unauthorized"), "{}", response.text());
    }
    assert_eq!(server.http().request("GET", "/gcm/send", "", "").status, 405);
    assert_eq!(post_as(&Server::start(Mode::ANY, ""), "123", json!({})).status, 401);
}

#[test]
fn an_id_of_a_retired_secret_works_and_is_given_its_successor() {
    let with_secrets = |digits: &[&str]| {
        format!(
            "secrets = {:?}\n{}",
            Vec::from_iter(digits.iter().map(|digit| digit.repeat(64))),
            settings("")
        )
    };
    let mut server = Server::start(Mode::ANY, &with_secrets(&["1"]));
    let (device, old) = registered(&server);
    let credentials = device.leave();
    server.configure(&with_secrets(&["2", "1"]));
    server.restart();

    let answer = post_as(&server, "123", json!({"to": old, "data": {"n": "old"}})).json();
    let new = answer["results"][0]["registration_id"].as_str().unwrap();
    assert!(answer["canonical_ids"] == 1 && new != old);
    let ack = Ccs::new(&server, "123").tell(json!({"to": old, "message_id": "m", "dry_run": true})).message();
    assert_eq!(ack["registration_id"], new);
    let form = server.http().request(
        "POST",
        "/gcm/send",
        "Authorization: key=key-123\r\n",
        format!("registration_id={old}&dry_run=1"),
    );
    assert!(form.text().ends_with(&format!("\nregistration_id={new}")));
    assert_eq!(post_as(&server, "123", json!({"to": new, "data": {"n": "new"}})).json()["canonical_ids"], 0);
    assert_eq!(receive_all(&mut Channel::connect(&server).helo(60).renew(&credentials), 2), ["old", "new"]);
}
