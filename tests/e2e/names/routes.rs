//! Routes with their methods, on every HTTP port.
//!
//! No port lists its routes, so the test tries every method on each listed path, and on each path in the manual.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use super::{Daemons, FLEET_KEY, List};
use crate::harness::{Browser, Http};

const PORTS: [&str; 5] = ["listen", "admin", "relay-admin", "wakeup-proxy", "wakeup-proxy-admin"];
const METHODS: [&str; 6] = ["DELETE", "GET", "HEAD", "OPTIONS", "POST", "PUT"];
/// No route takes this method.
const WRONG_METHOD: &str = "PATCH";

/// The monitors' service hides its routes from anyone but a user.
const MONITOR_USER: &str = "Authorization: Basic b3BzOm9wcw==\r\n";

/// The P-256 generator point, which serves as a sender's public key.
const VAPID_KEY: &str =
    "BGsX0fLhLEJH-Lzm5WOkQPJ3A32BLeszoPShOUXYmMKWT-NC4v4af5uO5-tKfA-eFivOM1drMV7Oy7ZAaDe_UfU";

struct Prober {
    daemons: Daemons,
    /// Real values for the placeholders whose routes answer a wrong one as they do an unknown path.
    values: [(&'static str, String); 3],
}

impl Prober {
    fn start() -> Self {
        let daemons = Daemons::start();
        let mut browser = Browser::new(&daemons.server);
        let mut token = |channel, key| browser.register(channel, key).rsplit('/').next().unwrap().to_owned();
        let values = [
            ("<key>", FLEET_KEY.into()),
            ("<open-endpoint>", token(1, None)),
            ("<bound-endpoint>", token(2, Some(VAPID_KEY))),
        ];
        Self { daemons, values }
    }

    fn value_of<'a>(&'a self, segment: &'a str) -> &'a str {
        match self.values.iter().find(|(placeholder, _)| *placeholder == segment) {
            Some((_, value)) => value,
            None if is_placeholder(segment) => "1",
            None => segment,
        }
    }

    /// The status, and the length that the body has or, after `HEAD`, would have.
    fn answer(&self, port: &str, method: &str, segments: &[&str]) -> (u16, Option<String>) {
        let Daemons { server, relay, proxy } = &self.daemons;
        let mut http = match port {
            "listen" => server.http(),
            "admin" => server.admin(),
            "relay-admin" => relay.admin(),
            "wakeup-proxy" => proxy.http(),
            "wakeup-proxy-admin" => proxy.admin(),
            _ => panic!("there is no port {port}"),
        };
        let path = String::from_iter(segments.iter().flat_map(|segment| ["/", self.value_of(segment)]));
        http.send(Http::encode(method, &path, MONITOR_USER, ""));
        let response = http.head().unwrap();
        (response.status, response.header("content-length").map(String::from))
    }

    /// Whether the answer differs from that to a wrong method, and from that to an unknown word in any fixed segment.
    fn has_route(&self, port: &str, method: &str, path: &str) -> bool {
        let segments = segments_of(path);
        let answer = self.answer(port, method, &segments);
        let is_recognised = |index: usize| {
            let mut unknown = segments.clone();
            unknown[index] = "unknown";
            is_placeholder(segments[index]) || self.answer(port, method, &unknown) != answer
        };
        answer.0 != 405
            && answer != self.answer(port, WRONG_METHOD, &segments)
            && (0..segments.len()).all(is_recognised)
    }
}

fn segments_of(path: &str) -> Vec<&str> {
    path.split('/').skip(1).collect()
}

fn is_placeholder(segment: &str) -> bool {
    segment.starts_with('<')
}

/// Whether `path` is `pattern`, with anything in place of its placeholders.
fn is_instance(path: &str, pattern: &str) -> bool {
    let (path, pattern) = (segments_of(path), segments_of(pattern));
    path.len() == pattern.len()
        && path.iter().zip(pattern).all(|(segment, wanted)| is_placeholder(wanted) || *segment == wanted)
}

/// Every word of the manual's inline code that could be a route's path.
fn paths_in_manual() -> BTreeSet<String> {
    let is_in_path = |letter: char| letter.is_ascii_alphanumeric() || "/<>._-".contains(letter);
    let mut paths = BTreeSet::new();
    for entry in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs")).unwrap() {
        let Ok(page) = fs::read_to_string(entry.unwrap().path()) else { continue };
        let code = page.lines().flat_map(|line| line.split('`').skip(1).step_by(2));
        for word in code.flat_map(|code| code.split([' ', '?'])) {
            let is_whole = word.matches('<').count() == word.matches('>').count() && !word.ends_with('/');
            if word.starts_with('/') && word.chars().all(is_in_path) && is_whole {
                paths.insert(word.to_owned());
            }
        }
    }
    paths
}

#[test]
fn every_route_keeps_its_path_and_its_methods() {
    let (list, prober) = (List::read("routes.txt"), Prober::start());
    let listed = BTreeSet::from_iter(list.names.iter().map(|name| name.split(' ').nth(1).unwrap()));
    let mut unlisted = paths_in_manual();
    unlisted.retain(|path| !listed.iter().any(|pattern| is_instance(path, pattern)));

    let mut found = BTreeSet::new();
    for path in listed.into_iter().chain(unlisted.iter().map(String::as_str)) {
        for port in PORTS {
            // A route refuses a wrong method in its own way, so one request shows that this port lacks the path.
            let segments = segments_of(path);
            if prober.answer(port, WRONG_METHOD, &segments) == prober.answer(port, WRONG_METHOD, &["unknown"])
            {
                continue;
            }
            for method in METHODS.into_iter().filter(|method| prober.has_route(port, method, path)) {
                found.insert(format!("{port} {path} {method}"));
            }
        }
    }
    list.check(&found);
}
