//! Each scenario, against the load tester's own server.

use std::fs;
use std::process::Command;

use tempfile::TempDir;

use crate::harness::{DEVICES, Report, SCRATCH, command, pass};

/// Every dialect, and between them both transports and both back ends.
const VARIANTS: [&str; 4] =
    ["--dialect notify --tls", "--dialect webpush --io epoll", "--dialect channel", "--dialect gcm"];

#[test]
fn idle_devices_keep_their_sockets_and_their_memory_is_measured() {
    for variant in VARIANTS {
        let report = pass(&format!("idle --duration 300ms --ping-interval 100ms {variant}"));
        assert!(report.count("pongs") > DEVICES, "only the last round of pings was answered");
        assert_eq!((report.timed("sign_in"), report.count("dropped")), (DEVICES, 0));
        assert!(report.figure("resident_settled_bytes") > report.figure("resident_empty_bytes"));
    }
}

#[test]
fn every_ping_is_answered() {
    for variant in VARIANTS {
        let report = pass(&format!("ping --duration 500ms --ping-interval 0 {variant}"));
        assert!(report.count("pings") > 0 && report.figure("cpu_per_ping_seconds") > 0.0);
        assert_eq!([report.count("pongs"), report.timed("ping")], [report.count("pings"); 2]);
    }
}

#[test]
fn a_fixed_rate_sends_exactly_what_is_due() {
    for variant in VARIANTS {
        let report = pass(&format!("push --rate 512 --duration 500ms --subscriptions 3 {variant}"));
        report.assert_delivered(256);
        assert_eq!([report.timed("to_accept"), report.timed("to_deliver")], [256; 2]);
        assert_eq!(report.count("duplicated"), 0);
    }
}

#[test]
fn a_closed_loop_delivers_large_messages_in_order() {
    for variant in VARIANTS {
        let report = pass(&format!("push --in-flight --duration 300ms --payload 4092 {variant}"));
        assert!(report.count("sent") > 0);
        report.assert_delivered(report.count("sent"));
    }
}

#[test]
fn a_broadcast_reaches_everyone() {
    let report = pass("broadcast");
    report.assert_delivered(DEVICES);
    assert_eq!([report.timed("to_accept"), report.timed("to_deliver")], [1, DEVICES]);
}

#[test]
fn a_broadcast_reaches_everyone_though_the_server_is_killed() {
    for variant in ["", "--tls --io epoll"] {
        let report = pass(&format!("broadcast --kill {variant}"));
        report.assert_delivered(DEVICES);
        assert_eq!(report.count("dropped"), DEVICES);
    }
}

#[test]
fn a_backlog_is_drained_in_every_round() {
    for variant in VARIANTS {
        let report = pass(&format!("backlog --rounds 2 --messages 3 {variant}"));
        report.assert_delivered(DEVICES * 3 * 3);
        assert_eq!(report.timed("to_accept_absent"), DEVICES * 3 * 2);
        // Mail that was not properly acknowledged would have come again in the next round.
        assert_eq!(report.count("duplicated"), 0);
    }
}

#[test]
fn a_full_mailbox_is_a_refusal_and_no_loss() {
    let report = pass("backlog --rounds 1 --messages 3 --set limits.subscription_messages=2");
    assert!(report.count("refused") >= DEVICES);
    assert_eq!(report.count("sent"), report.count("accepted") + report.count("refused"));
    assert_eq!((report.count("delivered"), report.count("lost")), (report.count("accepted"), 0));
}

#[test]
fn half_return_from_a_storm_while_the_rest_get_their_pushes() {
    for variant in VARIANTS {
        let report = pass(&format!("storm --rate 200 {variant}"));
        assert!(report.count("sent") > 0);
        report.assert_delivered(report.count("sent"));
        assert_eq!((report.timed("sign_in_again"), report.count("dropped")), (DEVICES / 2, 0));
    }
}

#[test]
fn each_sleeper_is_woken_by_a_datagram() {
    for variant in VARIANTS.iter().filter(|variant| !variant.contains("gcm")) {
        // The offset makes the devices' addresses wrap round the end of their range.
        let report = pass(&format!("wake --burst 0 --offset 8388600 {variant}"));
        report.assert_delivered(DEVICES);
        assert_eq!(report.timed("to_datagram"), DEVICES);
    }
}

#[test]
fn a_proxy_wakes_each_sleeper_and_a_burst_sends_one_datagram() {
    for variant in ["", "--tls"] {
        let report = pass(&format!("wake --proxy {variant}"));
        report.assert_delivered(100 + DEVICES);
        assert_eq!([report.timed("to_datagram"), report.count("datagrams")], [DEVICES, 1 + DEVICES]);
        assert_eq!(report.figure("burst_datagrams"), 1.0);
        assert!(report.figure("proxy_resident_peak_bytes") > 0.0);
        assert!(report.figure("cpu_per_proxied_wakeup_seconds") >= 0.0);
    }
}

#[test]
fn a_proxy_past_its_rate_loses_no_sleeper() {
    let report = pass("wake --proxy --burst 0 --rate 100000 --set wakeup_proxy.network_rate=50");
    report.assert_delivered(DEVICES);
    assert!(report.0["notes"].to_string().contains("429"), "{:#}", report.0);
}

const OVERLOAD: &str = "overload --duration 1s --patience 2s --in-flight 4";

/// With enough devices that the store moves them from memory into its tables, where a read is slow.
fn overload(flags: &str) -> Command {
    command(&format!("{OVERLOAD} --devices 4000 --workers 2 --json {flags}"))
}

/// Checks that each request that was offered ended in one way, and that all accepted mail arrived.
#[track_caller]
fn assert_accounted_for(report: &Report) {
    let ended = ["served", "shed", "timed_out", "failed"].map(|name| report.count(name));
    assert_eq!(ended.iter().sum::<u64>(), report.count("offered"), "{:#}", report.0);
    assert!(report.count("delivered") >= report.count("accepted"), "{:#}", report.0);
    assert_eq!([report.count("lost"), report.count("outstanding")], [0, 0]);
}

#[test]
fn an_overload_of_sign_ins_reads_the_disk_and_is_plotted() {
    let plots = TempDir::new_in(SCRATCH).unwrap();
    let mut run = overload("--requests sign-in --multiples 10 --read-delay 100ms --plots");
    let report = Report::of(run.arg(plots.path()), 0);
    assert_accounted_for(&report);
    assert!(report.cell("sign_ins", "closed_loop", "disk_reads_per_second") > 0.0);
    let useful = ["closed_loop", "10x"].map(|step| report.cell("sign_ins", step, "useful_per_second"));
    let share = useful[1] / useful[0].max(useful[1]);
    assert!((report.figure("sign_ins_last_to_peak") - share).abs() < 1e-9);
    assert!(fs::read_to_string(plots.path().join("overload-sign-ins.svg")).unwrap().contains("<circle"));
}

#[test]
fn an_overload_of_pushes_loses_none_that_was_accepted() {
    let flags = "--requests push --multiples 100 --read-delay 100ms --set limits.buffer_memory=32MiB";
    let report = Report::of(&mut overload(flags), 0);
    assert_accounted_for(&report);
    assert_eq!(report.count("sent"), report.count("offered"));
    assert!(report.count("accepted") >= report.count("served") && report.count("served") > 0);
    assert!(report.count("shed") + report.count("timed_out") > 0, "{:#}", report.0);
    assert_eq!(report.figure("limits_buffer_memory_bytes"), f64::from(32 << 20));
    assert!(report.figure("budgets_bytes") > f64::from(32 << 20) && report.figure("growth_peak_bytes") > 0.0);
}

#[test]
fn a_load_that_finds_no_socket_is_not_counted_as_offered() {
    let report = pass(&format!("{OVERLOAD} --requests push --multiples 10 --sockets 4 --sync-delay 100ms"));
    assert_accounted_for(&report);
    assert!(report.count("not_offered") > 0 && report.count("sent") == report.count("offered"));
    assert!(report.0["notes"].to_string().contains("could be offered"), "{:#}", report.0);
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn an_overload_of_redis_loses_no_push_that_was_accepted() {
    let report = Report::of(&mut overload("--store redis --requests push --multiples 10"), 0);
    assert_accounted_for(&report);
    assert!(report.count("served") > 0 && report.count("shed") + report.count("timed_out") > 0);
}

#[test]
fn two_sizes_of_store_get_the_same_load() {
    let report = pass("scale --factor 3 --messages 4 --sign-ins 64 --pushes 150 --collect");
    report.assert_delivered(4 * (DEVICES + 3 * DEVICES) + 2 * 150);
    let cells = |name| ["smaller", "larger"].map(|step| report.cell("stores", step, name));
    assert_eq!(cells("messages"), [4 * DEVICES, 12 * DEVICES].map(|count| count as f64));
    assert_eq!([cells("sign_in_count"), cells("push_count")], [[64.0; 2], [150.0; 2]]);
    assert_eq!(report.cell("stores", "ratio", "devices"), 3.0);
    assert!(cells("start_up_read_bytes").iter().all(|bytes| *bytes > 0.0));
    assert!(cells("written_per_push_bytes").iter().all(|bytes| *bytes > 0.0));
}

#[test]
fn idle_devices_can_hold_long_polls() {
    let report = pass("idle --poll --tls --duration 100ms");
    assert_eq!((report.count("dropped"), report.count("failed_sign_ins")), (0, 0));
}
