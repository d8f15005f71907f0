//! The `restart`, `reload` and `upgrade` scenarios, and their audits.

use crate::harness::{DEVICES, Report, pass, refusal, small};

/// Keeps admission control from refusing pushes when other tests starve the server of CPU.
const LONG_STORE_TIMEOUT: &str = "--set limits.store_timeout=10m";

#[test]
fn a_drain_and_restart_loses_nothing() {
    for variant in ["--tls", "--io epoll --dialect gcm"] {
        let report = pass(&format!("restart --spread 500ms --duration 500ms --rate 400 {variant}"));
        assert!(report.figure("carried_over") > 0.0 && report.figure("accepted_after") > 0.0);
        assert!(
            report.count("dropped") > DEVICES / 2 && report.count("delivered") >= report.count("accepted")
        );
        assert_eq!(report.count("lost"), 0);
    }
}

#[test]
fn a_certificate_changes_with_no_socket_dropped() {
    for variant in ["--dialect gcm", "--io epoll"] {
        let report = pass(&format!("reload --times 2 --pause 300ms --rate 400 {variant}"));
        assert_eq!((report.figure("certificates"), report.count("dropped")), (2.0, 0));
        report.assert_delivered(report.count("sent").max(1));
    }
}

#[test]
fn upgrades_drop_no_socket_and_refuse_no_sender() {
    for variant in ["", "--io epoll --dialect gcm"] {
        let report =
            pass(&format!("upgrade --times 2 --interval 300ms --rate 400 {LONG_STORE_TIMEOUT} {variant}"));
        assert_eq!((report.figure("upgrades"), report.count("dropped")), (2.0, 0));
        assert!(report.figure("resident_both_bytes") > report.figure("resident_after_bytes"));
        assert!(report.0.to_string().contains(&format!("{} on TLS", DEVICES / 2)));
        report.assert_delivered(report.count("sent").max(1));
    }
}

/// At this rate messages cross the server's notice.
#[test]
fn xmpp_senders_move_to_the_new_process_with_what_the_old_did_not_take() {
    let report =
        pass(&format!("upgrade --times 3 --interval 300ms --rate 2000 {LONG_STORE_TIMEOUT} --dialect gcm"));
    report.assert_delivered(report.count("sent").max(1));
}

#[test]
fn an_upgrade_that_is_given_up_fails_the_run() {
    let report = Report::of(&mut small("upgrade --interval 0 --set upgrade.pause_timeout=1ms"), 1);
    assert!(report.0["failure"].as_str().unwrap().contains("not upgraded"), "{}", report.0);
}

#[test]
fn mail_that_does_not_outlast_the_restart_fails_the_run() {
    let words = "restart --spread 1s --duration 500ms --grace 300ms --set limits.ttl=100ms";
    assert!(Report::of(&mut small(words), 1).count("lost") > 0);
}

#[test]
fn a_running_server_is_not_signalled() {
    for scenario in ["restart", "reload", "upgrade"] {
        assert!(
            refusal(&mut small(&format!("{scenario} --target http://127.0.0.1:0")), 2).contains("--target")
        );
    }
}
