//! Metrics with their types and labels, as each command's `/metrics` gives them.

use std::collections::BTreeSet;
use std::net::TcpListener;

use super::{Daemons, List};
use crate::harness::{Server, eventually};

fn scrape(daemon: &Server) -> String {
    daemon.admin().request("GET", "/metrics", "", "").text()
}

/// A sample's labels in order, such as `{dialect=notify,state=live}`. A value that is a number or a version is `*`.
fn labels_of(sample: &str) -> String {
    let Some((_, rest)) = sample.split_once('{') else { return String::new() };
    let mut labels = BTreeSet::new();
    for label in rest.split_once('}').unwrap().0.split(',') {
        let (name, value) = label.split_once('=').unwrap();
        let value = value.trim_matches('"');
        let is_number = value.starts_with(|first: char| first.is_ascii_digit()) || value == "+Inf";
        labels.insert(format!("{name}={}", if is_number { "*" } else { value }));
    }
    format!("{{{}}}", Vec::from_iter(labels).join(","))
}

#[test]
fn every_metric_keeps_its_name_its_type_and_its_labels() {
    let Daemons { server, relay, proxy } = Daemons::start();
    // Some series appear only once they have counted something.
    server.token();
    let handset = TcpListener::bind("127.0.0.1:0").unwrap();
    let wake_up = format!("/wakeup?ip=127.0.0.1&port={}&proto=tcp", handset.local_addr().unwrap().port());
    assert_eq!(proxy.http().request("GET", &wake_up, "", "").status, 200);
    eventually("the wake-up is counted", || scrape(&proxy).contains("rouse_wakeup_proxy_tcp_total{"));
    eventually("the proxy has been polled", || scrape(&server).contains("rouse_wakeup_network_up{"));

    let mut found = BTreeSet::new();
    for (command, daemon) in [("serve", &server), ("relay", &relay), ("wakeup-proxy", &proxy)] {
        let text = scrape(daemon);
        let mut kind = "untyped";
        for line in text.lines() {
            if let Some(family) = line.strip_prefix("# TYPE ") {
                kind = family.split_once(' ').unwrap().1;
            } else if line.starts_with("rouse_") {
                let name = line.split(['{', ' ']).next().unwrap();
                found.insert(format!("{command} {name}{} {kind}", labels_of(line)));
            }
        }
    }
    List::read("metrics.txt").check(&found);
}
