//! A store that is overloaded, full or damaged.

mod disk_errors;
mod fairness;
mod repair;
mod slow_disk;
mod slow_redis;
mod space;

use serde_json::json;

use crate::harness::{Browser, Device, Http, Server};

/// Gives its uaid and the path of its push URL.
fn absent_browser(server: &Server) -> (String, String) {
    let mut browser = Browser::new(server);
    let path = browser.register(1, None);
    (browser.leave(), path)
}

fn push(path: &str, body: &str) -> Vec<u8> {
    Http::encode("POST", path, "TTL: 86400\r\nContent-Encoding: aes128gcm\r\n", body)
}

/// It has said hello, and has yet to be answered.
fn greeting(server: &Server, uaid: &str) -> Device {
    let mut device = Device::connect(server, uaid);
    device.send(json!({"messageType": "hello", "use_webpush": true, "uaid": uaid}));
    device
}

fn holds(server: &Server, condition: &str) -> bool {
    server.metric(&format!("store_condition{{condition=\"{condition}\"}}")) == 1
}
