//! The doctor's judgement, on made-up hosts.

mod profiles;
mod throughput;

use std::time::Duration;

use super::diagnosis::Diagnosis;
use super::disk::SyncTime;
use super::finding::{Finding, Value, Verdict};
use super::parse_count;
use super::report::Report;
use super::survey::{Conntrack, Host, Rings};
use super::throughput::Load;
use crate::config::Settings;
use crate::io::uring::Descriptors;

const MILLION: usize = 1_000_000;

fn working(descriptors: Descriptors) -> Rings {
    Rings::Made { descriptors, why_not_direct: None }
}

/// A host with the kernel's defaults for its memory, and a firewall that tracks connections.
fn untuned(memory_bytes: usize, shards: usize) -> Host {
    Host {
        threads: 4,
        shards,
        page_bytes: 4096,
        rings: working(Descriptors::Direct),
        open_files: 4096,
        memlock_bytes: 64 << 10,
        memory_bytes: Some(memory_bytes),
        cgroup_bytes: None,
        nr_open: Some(1 << 20),
        file_max: Some(memory_bytes / 10_240),
        epoll_watches: Some(memory_bytes / 4_600),
        tcp_pressure_pages: Some(memory_bytes / 4096 / 16),
        tcp_buckets: Some(1 << 19),
        somaxconn: Some(4096),
        conntrack: Some(Conntrack { entries_max: 65_536, exempt_ports: Some(Vec::new()) }),
        allowed_cores: Some(4),
        quota_millicores: None,
        sync_time: Some(SyncTime::Median(Duration::from_millis(1))),
    }
}

/// A host with room for a million.
fn roomy() -> Host {
    Host { open_files: 1 << 20, memlock_bytes: 8 << 20, conntrack: None, ..untuned(32 << 30, 8) }
}

fn settings(text: &str) -> Settings {
    toml::from_str(text).unwrap()
}

fn findings(host: &Host, text: &str, connections: usize) -> Vec<Finding> {
    Diagnosis { load: Load { connections, rate: None }, settings: &settings(text), host }.findings()
}

fn obstacles(host: &Host, text: &str, connections: usize) -> Vec<&'static str> {
    findings(host, text, connections)
        .into_iter()
        .filter(Finding::is_obstacle)
        .map(|found| found.name)
        .collect()
}

fn finding(host: &Host, connections: usize, name: &str) -> Finding {
    findings(host, "", connections).into_iter().find(|found| found.name == name).expect(name)
}

/// The number that follows `text` in a fix.
fn advised(finding: &Finding, text: &str) -> usize {
    let Verdict::Short(fix) = &finding.verdict else { panic!("{finding:?}") };
    fix.split_once(text).expect(fix).1.split([' ', ',']).next().unwrap().parse().unwrap()
}

#[test]
fn each_shortage_is_named_alone() {
    assert!(findings(&roomy(), "", MILLION).iter().all(|found| found.verdict == Verdict::Fine));
    let on_epoll = Host { rings: Rings::NotTried, ..roomy() };
    for (name, text, host) in [
        ("open files", "", Host { open_files: 100_000, ..roomy() }),
        ("fs.nr_open", "", Host { nr_open: Some(100_000), ..roomy() }),
        ("fs.file-max", "", Host { file_max: Some(MILLION), ..roomy() }),
        ("fs.epoll.max_user_watches", "io = 'epoll'", Host { epoll_watches: Some(MILLION), ..on_epoll }),
        ("limits.connections", "limits.connections = 999999", roomy()),
        ("memory", "", Host { memory_bytes: Some(4 << 30), ..roomy() }),
        (
            "memory",
            "tls = { listen = '[::]:443', compact = false }",
            Host { memory_bytes: Some(8 << 30), ..roomy() },
        ),
        ("cgroup memory", "", Host { cgroup_bytes: Some(4 << 30), ..roomy() }),
        ("net.ipv4.tcp_mem", "", Host { tcp_pressure_pages: Some(100_000), ..roomy() }),
        ("net.core.somaxconn", "", Host { somaxconn: Some(128), ..roomy() }),
        ("conntrack entries", "", Host { conntrack: untuned(0, 1).conntrack, ..roomy() }),
    ] {
        assert_eq!(obstacles(&host, text, MILLION), [name]);
    }
}

#[test]
fn open_files_count_for_each_ring_but_once_on_epoll() {
    let host = Host { open_files: 20_000, shards: 64, ..roomy() };
    assert!(obstacles(&host, "", MILLION).is_empty());
    let found = finding(&Host { rings: Rings::NotTried, ..host }, MILLION, "open files");
    assert!(matches!(found.needed, Value::Count(MILLION..)), "{found:?}");
    assert!(matches!(found.verdict, Verdict::Short(fix) if !fix.contains("shards")));
}

#[test]
fn a_kernel_that_holds_direct_descriptors_is_noted_and_more_shards_are_no_cure() {
    let rings = Rings::Made { descriptors: Descriptors::Ordinary, why_not_direct: Some("too old".into()) };
    let host = Host { rings, epoll_watches: Some(0), shards: 64, ..roomy() };
    assert_eq!(finding(&host, MILLION, "io_uring").verdict, Verdict::Note("too old".into()));
    for text in ["", "io = 'uring'"] {
        assert!(obstacles(&host, text, MILLION).is_empty());
        assert_eq!(obstacles(&Host { open_files: 20_000, ..host.clone() }, text, MILLION), ["open files"]);
    }
    let found = finding(&Host { open_files: 20_000, ..host }, MILLION, "open files");
    assert!(advised(&found, "LimitNOFILE=") > MILLION);
    assert!(matches!(found.verdict, Verdict::Short(fix) if !fix.contains("shards")));
}

#[test]
fn memory_is_allowed_as_the_manual_says() {
    let manual = include_str!("../../../../docs/tuning.md");
    assert!(manual.contains("| 3,780, or 3,900 on an IPv6 or dual-stack listener |"));
    for (text, socket) in [("listen = '0.0.0.0:80'", 3_780), ("listen = '[::]:80'", 3_900)] {
        let needed = |connections| {
            let memory =
                findings(&roomy(), text, connections).into_iter().find(|found| found.name == "memory");
            let Value::Bytes(bytes) = memory.unwrap().needed else { panic!("not bytes") };
            bytes
        };
        assert_eq!((needed(2 * MILLION) - needed(MILLION)) / MILLION, socket + 288 + 90 + 1_024, "{text}");
    }
}

#[test]
fn either_fix_for_open_files_leaves_a_margin() {
    let host = Host { open_files: 20_000, ..roomy() };
    let found = finding(&host, MILLION, "open files");
    let Value::Count(needed) = found.needed else { panic!("{found:?}") };
    let verdict =
        |open_files, shards| finding(&Host { open_files, shards, ..roomy() }, MILLION, "open files").verdict;
    assert!(matches!(verdict(needed - 1, host.shards), Verdict::Short(_)));
    assert!(matches!(verdict(needed, host.shards), Verdict::Note(_)));
    assert_eq!(verdict(advised(&found, "LimitNOFILE="), host.shards), Verdict::Fine);
    assert_eq!(verdict(host.open_files, advised(&found, "shards = ")), Verdict::Fine);
}

#[test]
fn no_limit_on_open_files_makes_a_table_larger_than_it_can_be() {
    let host = Host { open_files: 1 << 30, ..roomy() };
    assert_eq!(advised(&finding(&host, 10 * MILLION, "socket tables"), "shards = "), 10);
    let on_epoll = Host { rings: Rings::NotTried, ..host };
    assert!(!obstacles(&on_epoll, "", 10 * MILLION).contains(&"socket tables"));
    assert!(obstacles(&on_epoll, "", 20 * MILLION).contains(&"socket tables"));
}

#[test]
fn failed_rings_stand_in_the_way_only_if_epoll_will_not_do() {
    let host =
        Host { rings: Rings::Failed { cause: "no memory".into() }, memlock_bytes: 64 << 10, ..roomy() };
    assert!(obstacles(&host, "", MILLION).is_empty());
    assert_eq!(obstacles(&host, "io = 'uring'", MILLION), ["io_uring", "memlock"]);
    assert_eq!(obstacles(&host, "io = 'uring-fd'", MILLION), ["io_uring", "memlock"]);
    assert_eq!(obstacles(&Host { open_files: 200_000, ..host.clone() }, "", MILLION), ["open files"]);
    assert!(
        obstacles(&Host { rings: working(Descriptors::Direct), ..host }, "io = 'uring'", MILLION).is_empty()
    );
}

#[test]
fn tracking_is_excused_only_for_the_port_that_devices_use() {
    let exempting =
        |exempt_ports| Host { conntrack: Some(Conntrack { entries_max: 9, exempt_ports }), ..roomy() };
    let (tls, short) = ("tls.listen = '[::]:443'", ["conntrack entries"]);
    assert!(obstacles(&exempting(Some(vec![443])), tls, MILLION).is_empty());
    assert_eq!(obstacles(&exempting(Some(vec![8080])), tls, MILLION), short);
    assert_eq!(obstacles(&exempting(None), tls, MILLION), short);
}

#[test]
fn the_report_gives_each_value_its_need_and_its_fix() {
    let host = Host { somaxconn: Some(128), tcp_pressure_pages: None, file_max: Some(usize::MAX), ..roomy() };
    let diagnosis =
        Diagnosis { load: Load { connections: 1_200_000, rate: None }, settings: &settings(""), host: &host };
    let report = Report { diagnosis: &diagnosis, findings: &diagnosis.findings() }.to_string();
    let words = report.split_whitespace().collect::<Vec<_>>().join(" ");
    for expected in [
        "SHORT net.core.somaxconn 128 2,500 fix: sysctl -w net.core.somaxconn=2500",
        "note net.ipv4.tcp_mem unknown 300,000",
        "ok fs.file-max unlimited 1,200,",
    ] {
        assert!(words.contains(expected), "{report}");
    }
    assert!(!words.contains("Nothing stands"), "{report}");
}

#[test]
fn a_count_may_be_grouped_or_scaled() {
    for text in ["1000000", "1_000_000", "1,000,000", "1000k", "1M"] {
        assert_eq!(parse_count(text), Ok(MILLION));
    }
    for text in ["", "0", "-1", "1.5m", "k", "1km", "1001m", "18446744073709551615k"] {
        assert!(parse_count(text).is_err(), "{text}");
    }
}
