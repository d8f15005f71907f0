//! The `fleet` and `quotas` scenarios, and `--named`.

use crate::harness::{DEVICES, Report, pass, refusal, small};

/// Device numbers start at 0, so 11 of them end in one.
const AWAY: u64 = DEVICES.div_ceil(10);

const QUOTAS: &str = "quotas --duration 400ms --rate 100 --max-rate 100 --max-stored 40KB --enrol-rate 50";

fn assert_traced_and_listed(report: &Report) {
    report.assert_delivered(2 * DEVICES - AWAY);
    let counts = ["acknowledged", "waiting", "recalled"].map(|name| report.figure(name) as u64);
    assert_eq!(counts, [DEVICES - AWAY, AWAY, AWAY]);
    for (grid, step, rows) in [
        ("all_connected", "unfiltered", DEVICES),
        ("all_connected", "narrow_prefix", 10),
        ("tenth_away", "away", AWAY),
        ("handfuls", "away_by_name", 5),
        ("handfuls", "asleep", 5),
        ("handfuls", "banned", 5),
        ("most_absent", "asleep", 45),
        ("most_absent", "away", 50),
        ("most_absent", "connected", 6),
    ] {
        assert_eq!(report.cell(grid, step, "rows") as u64, rows, "{grid}.{step}");
    }
}

fn assert_only_the_greedy_fleet_is_refused(report: &Report) {
    for phase in ["alone", "within_quotas", "past_rate", "full", "alone_again"] {
        assert_eq!(["accepted", "refused"].map(|name| report.cell("fleet_b", phase, name)), [40.0, 0.0]);
    }
    let full =
        ["refused", "throttled", "enrolments", "forbidden"].map(|name| report.cell("fleet_a", "full", name));
    assert_eq!(full, [200.0, 200.0, 20.0, 20.0]);
    assert_eq!(report.count("accepted"), report.count("delivered"));
}

#[test]
fn a_fleet_is_listed_and_its_message_traced_and_recalled() {
    let report = pass("fleet --page-rows 20");
    assert_traced_and_listed(&report);
    assert!(report.cell("all_connected", "wide_prefix", "pages") > 5.0);
    assert!(report.figure("user_per_device_bytes").is_finite());
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn a_fleet_is_listed_and_traced_across_nodes() {
    assert_traced_and_listed(&pass("fleet --store redis --nodes 2 --shards 1"));
}

#[test]
fn a_message_that_expires_instead_of_being_recalled_fails_the_run() {
    let report = Report::of(&mut small("fleet --set limits.ttl=1s --ack-delay 3s --grace 1s"), 1);
    assert!(report.0["failure"].to_string().contains("/fcm/messages/"), "{:#}", report.0);
}

#[test]
fn named_devices_enrol_in_each_dialect() {
    for dialect in ["notify --tls", "webpush", "channel", "gcm"] {
        let report = pass(&format!("push --named --dialect {dialect} --duration 200ms --rate 500"));
        report.assert_delivered(100);
        assert!(report.figure("codes_per_second") > 0.0);
    }
}

#[test]
fn a_fleet_at_its_quotas_is_refused_and_the_other_is_not() {
    assert_only_the_greedy_fleet_is_refused(&pass(QUOTAS));
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn quotas_hold_on_redis_too() {
    assert_only_the_greedy_fleet_is_refused(&pass(&format!("{QUOTAS} --store redis --dialect gcm")));
}

#[test]
fn a_quota_that_lets_too_many_devices_in_fails_the_run() {
    let report = Report::of(&mut small(&format!("{QUOTAS} --set fleets[1].max_devices=0")), 1);
    assert!(report.0["failure"].to_string().contains("4403"), "{:#}", report.0);
}

#[test]
fn flags_that_a_fleet_cannot_use_are_wrong_usage() {
    for (words, advice) in [
        ("fleet --dialect webpush", "--dialect gcm"),
        ("fleet --nodes 2", "--store redis"),
        ("quotas --target http://127.0.0.1:0", "--target"),
        ("idle --named --target http://127.0.0.1:0", "--target"),
    ] {
        assert!(refusal(&mut small(words), 2).contains(advice), "{words}");
    }
}
