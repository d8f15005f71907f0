//! Runs against a server that is already there.

use crate::harness::{Report, command, small};
use crate::server::Server;

const SETTINGS: &str = "token_key = 'sesame'";

#[test]
fn two_generators_share_a_server() {
    let server = Server::start(SETTINGS);
    let words = "push --rate 256 --duration 1s --dialect notify --token-key sesame --target";
    let mut plain =
        small(&format!("{words} {} --server-pid {}", server.url("listening on "), server.process.id()));
    let mut secure = small(&format!("{words} {} --offset 1000 --source 127.2.0.0/29", server.url("TLS on ")));
    secure.arg("--ca").arg(server.folder.path().join("cert.pem"));
    let (plain, secure) = std::thread::scope(|scope| {
        let other = scope.spawn(|| Report::of(&mut secure, 0));
        (Report::of(&mut plain, 0), other.join().unwrap())
    });
    plain.assert_delivered(256);
    secure.assert_delivered(256);
    assert!(plain.figure("resident_settled_bytes") > 0.0);
    assert!(
        secure.0["figures"].get("resident_settled_bytes").is_none(),
        "it was given no process to measure"
    );
    assert!(!plain.0.to_string().contains("sesame"));
}

#[test]
fn devices_that_cannot_sign_in_fail_the_run_with_the_reason() {
    let server = Server::start(SETTINGS);
    let words = format!(
        "idle --devices 5 --dialect notify --timeout 2s --json --target {}",
        server.url("listening on ")
    );
    let report = Report::of(&mut command(&words), 1);
    assert!(report.count("failed_sign_ins") > 0 && report.0["notes"].to_string().contains("token_key"));
}
