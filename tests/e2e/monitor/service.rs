//! `/ws/Monitor`.

use serde_json::{Value, json};

use super::{DURABLE, PASSWORD, basic, document, settings, start};
use crate::harness::{Device, Mode, Server};

fn ids(list: &Value) -> Vec<u32> {
    list["items"]
        .as_array()
        .unwrap()
        .iter()
        .map(|item| item["monId"].as_str().unwrap().parse().unwrap())
        .collect()
}

#[test]
fn a_monitor_is_made_read_changed_and_deleted() {
    let server = start("");
    let made = server.ws("POST", "Monitor", &document("monTopic=DeviceCore,XbeeCore monTransportType=TCP"));
    assert_eq!((made.status, made.header("location")), (201, Some("Monitor/1")));
    assert_eq!(made.text(), "<result><location>Monitor/1</location></result>");
    let mut item = json!({
        "monId": "1", "cstId": "1", "monStatus": "INACTIVE", "monWaitingEvents": "0", "monDroppedEvents": "0",
        "monTopic": "DeviceCore,XbeeCore", "monTransportType": "tcp", "monFormatType": "xml", "monBatchSize": "100",
        "monBatchDuration": "10", "monCompression": "none", "monAckOption": "off", "monAutoReplayOnConnect": "false",
    });
    let accepting = basic("ops", PASSWORD) + "Accept: application/json\r\n";
    assert_eq!(
        server.admin().request("GET", "/ws/Monitor/1", &accepting, "").json(),
        json!({
            "resultTotalRows": "1", "requestedStartRow": "0", "resultSize": "1", "requestedSize": "1000",
            "remainingSize": "0", "items": [item],
        })
    );

    let in_xml = server.ws("GET", "Monitor", "").text();
    let read_back = &in_xml[in_xml.find("<Monitor>").unwrap()..in_xml.find("</result>").unwrap()];
    assert_eq!(server.ws("PUT", "Monitor", &read_back.replace(">none<", ">gzip<")).status, 200);
    assert_eq!(server.ws("PUT", "Monitor/1", &document("monDescription=&lt;é&gt;")).status, 200);
    (item["monCompression"], item["monDescription"]) = ("zlib".into(), "<é>".into());
    assert_eq!(server.ws("GET", "Monitor.json", "").json()["items"], json!([item]));

    assert_eq!(
        server.ws("DELETE", "Monitor/1", "").text(),
        "<result><message>1 items deleted</message></result>"
    );
    for method in ["GET", "PUT", "DELETE"] {
        assert_eq!(server.ws(method, "Monitor/1", "<Monitor/>").status, 404);
    }
}

#[test]
fn a_list_has_conditions_and_pages() {
    let server = start("");
    for topics in ["DeviceCore,Message", "DataPoint", "Message"].repeat(4) {
        server.monitor(topics, "");
    }
    let list = |condition: &str, paging: &str| {
        let condition: String = url::form_urlencoded::byte_serialize(condition.as_bytes()).collect();
        server.ws("GET", &format!("Monitor.json?condition={condition}&{paging}"), "").json()
    };
    assert_eq!(ids(&list("monTopic='DeviceCore,Message'", "")), [1, 4, 7, 10]);
    assert_eq!(ids(&list("monId>'9' and monTopic like 'D%' or monId<'2'", "")), [1, 10, 11]);
    let page = list("monTopic like '%Message'", "start=2&size=3");
    assert_eq!(
        (ids(&page), &page["resultTotalRows"], &page["remainingSize"]),
        (vec![4, 6, 7], &json!("8"), &json!("3"))
    );
    assert_eq!(list("", "start=99")["remainingSize"], "0");
    assert!(list("monId=", "")["error"].as_str().unwrap().starts_with("condition: "));
    assert!(list("", "size=-1")["error"].as_str().unwrap().starts_with("size: "));
}

#[test]
fn a_bad_document_gets_a_400_that_names_the_field() {
    let server = start("");
    let good = "monTopic=DeviceCore monTransportType=tcp";
    let wrong = [
        "monTopic=Devices",
        "monTopic=",
        "monTransportType=smtp",
        "monFormatType=csv",
        "monBatchSize=65536",
        "monBatchDuration=-1",
        "monCompression=zip",
        "monAckOption=on",
        "monAutoReplayOnConnect=1",
        "monTransportMethod=GET",
        "monTransportToken=hunter",
        "monDescription=a&b",
        "monBatchSise=1",
        "monTransportUrl= monTransportType=http",
        &format!("monTransportUrl={} monTransportType=http", server.url()),
    ];
    let bodies = wrong.map(|field| (document(&format!("{good} {field}")), field.split('=').next().unwrap()));
    let missing = [
        (document("monTopic=DeviceCore"), "monTransportType"),
        (document(""), "monTopic"),
        ("{}".into(), "the body"),
    ];
    for (body, name) in bodies.into_iter().chain(missing) {
        let response = server.ws("POST", "Monitor", &body);
        let text = response.text();
        assert!(
            response.status == 400 && text.starts_with(&format!("<result><error>{name}")),
            "{body}: {text}"
        );
        assert!(!text.contains("hunter"));
    }
    assert_eq!(server.ws("POST", "Monitor", &" ".repeat((64 << 10) + 1)).status, 413);
    assert_eq!(server.ws("DELETE", "Monitor", "").status, 405);
    assert!(ids(&server.ws("GET", "Monitor.json", "").json()).is_empty());
}

#[test]
fn each_user_has_only_their_own_monitors_and_only_so_many() {
    let server = start("per_user = 1");
    let body = document("monTopic=DeviceCore monTransportType=tcp");
    let call = |method, path, headers: &str| server.admin().request(method, path, headers, &body);
    for headers in ["", &basic("ops", "x"), &basic("ops", ""), "Authorization: Basic !\r\n"] {
        for path in ["/ws/Monitor", "/ws/DeviceCore?size=1"] {
            let response = call("GET", path, headers);
            assert!(
                response.status == 401 && response.header("www-authenticate").unwrap().starts_with("Basic")
            );
        }
    }
    let other = basic("other", "x");
    assert_eq!(call("GET", "/ws/DeviceCore.json?size=1", &other).json()["requestedSize"], "1");
    assert_eq!(server.monitor("DeviceCore", ""), 1);
    assert!(server.ws("POST", "Monitor", &body).text().contains("monitor.per_user"));
    assert_eq!(["GET", "PUT", "DELETE"].map(|method| call(method, "/ws/Monitor/1", &other).status), [404; 3]);
    assert_eq!(call("POST", "/ws/Monitor", &format!("{other}Origin: http://localhost\r\n")).status, 403);
    assert_eq!(call("POST", "/ws/Monitor", &other).status, 201);
    assert_eq!(ids(&call("GET", "/ws/Monitor.json", &other).json()), [2]);
}

#[test]
fn monitors_survive_a_kill_and_no_id_is_used_again() {
    let mut server = start("");
    let [kept, deleted] = [(); 2].map(|()| server.monitor("Subscription", DURABLE));
    server.ws("DELETE", &format!("Monitor/{deleted}"), "");
    let before = server.ws("GET", "Monitor", "").text();
    server.restart();
    assert_eq!(server.ws("GET", "Monitor", "").text(), before);
    assert_eq!(server.monitor("Message", ""), deleted + 1);

    // While its user is out of the settings, a monitor keeps what it has and records nothing.
    let restart = |server: &mut Server, settings: &str| {
        Device::absent(server, "anyone");
        server.configure(settings);
        server.restart();
    };
    restart(&mut server, "");
    server.await_log("monitor.users again");
    restart(&mut server, &settings(Mode::ANY, ""));
    assert_eq!(server.field(kept, "monWaitingEvents"), "1");
    Device::absent(&server, "anyone");
    assert_eq!(server.field(kept, "monWaitingEvents"), "2");
}
