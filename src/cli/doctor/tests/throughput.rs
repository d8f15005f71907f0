//! The doctor's judgement of cores and of the disk.

use super::*;

fn findings_at(host: &Host, text: &str, rate: Option<usize>) -> Vec<Finding> {
    Diagnosis { load: Load { connections: MILLION, rate }, settings: &settings(text), host }.findings()
}

fn finding_at(host: &Host, text: &str, rate: Option<usize>, name: &str) -> Finding {
    findings_at(host, text, rate).into_iter().find(|finding| finding.name == name).expect(name)
}

#[test]
fn cores_are_estimated_as_the_manual_says() {
    let manual = include_str!("../../../../docs/tuning.md");
    for row in ["| A ping | 20 µs |", "| A push | 60 µs |", "| A push, with Redis as the store | 100 µs |"]
    {
        assert!(manual.contains(row), "{row}");
    }
    let needed = |text, rate| finding_at(&roomy(), text, rate, "cores").needed;
    assert_eq!(needed("", None), Value::Millicores(67));
    assert_eq!(needed("limits.silence = '20s'", None), Value::Millicores(1000));
    assert_eq!(needed("", Some(10_000)), Value::Millicores(67 + 600));
    assert_eq!(needed("store = 'redis://localhost'", Some(10_000)), Value::Millicores(67 + 1000));
}

#[test]
fn the_fix_for_cores_names_the_tighter_of_affinity_and_quota_and_is_enough() {
    let cores = |allowed_cores, quota_millicores| {
        let host = Host { allowed_cores: Some(allowed_cores), quota_millicores, ..roomy() };
        finding_at(&host, "", Some(50_000), "cores")
    };
    let pinned = cores(2, Some(8000));
    assert_eq!(pinned.current, Value::Millicores(2000));
    assert_eq!(cores(advised(&pinned, "give it "), None).verdict, Verdict::Fine);

    let throttled = cores(16, Some(1500));
    assert_eq!(throttled.current, Value::Millicores(1500));
    assert!(matches!(&throttled.verdict, Verdict::Short(fix) if fix.contains("CPUQuota=700%")));
    assert_eq!(cores(16, Some(7000)).verdict, Verdict::Fine);
    assert!(matches!(cores(4, None).verdict, Verdict::Note(note) if note.starts_with("over half")));
}

#[test]
fn too_few_threads_leave_cores_unused() {
    let host = Host { threads: 1, allowed_cores: Some(16), ..roomy() };
    assert_eq!(advised(&finding_at(&host, "", Some(50_000), "threads"), "threads = "), 4);
    assert!(findings_at(&host, "", Some(1000)).iter().all(|finding| finding.name != "threads"));
}

#[test]
fn without_a_rate_cores_are_only_a_note() {
    let (host, busy) = (Host { threads: 1, ..roomy() }, "limits.silence = '1s'");
    for name in ["cores", "threads"] {
        assert!(matches!(finding_at(&host, busy, None, name).verdict, Verdict::Note(_)));
        assert!(finding_at(&host, busy, Some(1), name).is_obstacle());
    }
}

#[test]
fn any_trouble_with_the_disk_is_a_note_with_its_cure() {
    let median = |micros| Some(SyncTime::Median(Duration::from_micros(micros)));
    let read_only = SyncTime::Unwritable { folder: "/srv".into(), cause: "Read-only file system".into() };
    for (sync_time, expected) in [
        (
            median(25_000),
            "on a local SSD that nothing else keeps busy, or have senders keep 50 pushes in flight",
        ),
        (median(2), "may not reach the disk"),
        (Some(SyncTime::TimedOut), "within 1s; put data_dir on a local SSD"),
        (Some(SyncTime::InMemory), "put it on a disk"),
        (Some(read_only), "cannot write in /srv: Read-only file system; run the doctor as the server's user"),
        (None, "Redis syncs the mail"),
    ] {
        let verdict = finding_at(&Host { sync_time, ..roomy() }, "", Some(1000), "disk sync time").verdict;
        assert!(matches!(&verdict, Verdict::Note(note) if note.contains(expected)), "{verdict:?}");
    }
    for micros in [20, 10_000] {
        let host = Host { sync_time: median(micros), ..roomy() };
        assert_eq!(finding_at(&host, "", Some(1000), "disk sync time").verdict, Verdict::Fine);
    }
}
