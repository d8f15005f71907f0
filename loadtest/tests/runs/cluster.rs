//! The `cluster` scenario, under each fault.

use crate::harness::{DEVICES, Report, pass, refusal, small};

/// A run that passes has no disorder, and has seen senders accepted again.
fn run_cluster(flags: &str) -> Report {
    pass(&format!("cluster --duration 2s --rate 200 --shards 1 {flags}"))
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn with_no_fault_redis_is_measured_too() {
    let report = run_cluster("--tls");
    report.assert_delivered(400 + 5 * DEVICES);
    assert!(report.figure("total_cpu_per_push_seconds") > report.figure("cpu_per_push_seconds"));
    assert!(report.figure("redis_per_device_bytes").is_finite());
    assert!(report.figure("redis_per_message_bytes").is_finite());
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn a_dead_node_drops_only_its_own_devices_and_loses_nothing() {
    let report = run_cluster("--fault node");
    assert!((1..DEVICES / 2).contains(&report.count("dropped")), "{:#}", report.0);
    assert_eq!(report.count("lost"), 0);
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn a_restart_of_redis_refuses_senders_and_loses_nothing() {
    let report = run_cluster("--fault redis");
    assert!(report.count("refused") > 0 && report.figure("refused_for_seconds") > 0.0);
    assert_eq!([report.count("lost"), report.count("dropped")], [0, 0]);
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn moving_slots_lose_nothing() {
    let report = run_cluster("--fault slot");
    assert!(report.figure("keys_moved") > 0.0);
    assert_eq!([report.count("lost"), report.count("dropped")], [0, 0]);
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn a_failover_reports_what_the_replica_lacked() {
    assert!(run_cluster("--fault failover --grace 2s").count("lost") > 0);
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn a_failover_loses_nothing_that_waited_for_the_replica() {
    assert_eq!(run_cluster("--fault failover --replicas 1").count("lost"), 0);
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn nodes_leave_a_master_that_is_cut_off_and_what_only_it_had_is_reported() {
    assert!(run_cluster("--fault partition --grace 2s").count("lost") > 0);
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn a_partition_loses_nothing_that_waited_for_the_replica() {
    assert_eq!(run_cluster("--fault partition --replicas 1").count("lost"), 0);
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn a_dead_master_refuses_only_its_share_and_loses_nothing() {
    // The master is dead for longer than the leases that it has.
    let report = run_cluster("--fault master --set redis.lease=2s");
    assert!((0.4..0.95).contains(&report.figure("accepted_share")), "{:#}", report.0);
    assert_eq!([report.count("lost"), report.count("dropped")], [0, 0]);
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn a_failover_by_sentinels_reports_what_the_replicas_lacked() {
    assert!(run_cluster("--fault sentinel --grace 2s").count("lost") > 0);
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn a_failover_by_sentinels_loses_nothing_that_waited_for_a_replica() {
    assert_eq!(run_cluster("--fault sentinel --replicas 1").count("lost"), 0);
}

#[test]
fn flags_that_do_not_fit_a_cluster_are_refused() {
    for (flags, cure) in [
        ("--target http://127.0.0.1:0", "--target"),
        ("--fault node --nodes 1", "--nodes 2"),
        ("--replicas 1", "--fault failover"),
        ("--fault master --replicas 1", "--fault failover"),
        ("--fault master --dialect notify", "--dialect"),
        ("--set store=embedded", "--set"),
    ] {
        assert!(refusal(&mut small(&format!("cluster {flags}")), 2).contains(cure));
    }
}

#[test]
fn a_missing_redis_is_named() {
    assert!(refusal(small("cluster").env("PATH", "/nonexistent"), 1).contains("cannot run redis-server"));
}
