//! Keeps the files in `tuning/` true to the kernel and to what the doctor asks for.

use std::fs;
use std::path::{Path, PathBuf};

use super::super::conntrack::ports_in_set;
use super::*;

/// Each server profile's folder, which names its size, and the fewest shards that it is meant for.
const SERVERS: [(&str, usize); 3] = [("100k", 1), ("1m", 1), ("10m", 10)];

/// Keys that a network namespace, and so a container, does not show.
const HOST_WIDE: [&str; 2] = ["net.ipv4.tcp_mem", "net.core.netdev_max_backlog"];

fn tuning() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tuning")
}

fn read(profile: &str, file: &str) -> String {
    fs::read_to_string(tuning().join(profile).join(file)).unwrap()
}

/// Every file of every profile, with its text.
fn files() -> Vec<(PathBuf, String)> {
    let paths = |folder| fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let profiles: Vec<_> =
        paths(tuning()).filter(|path| path.is_dir() && !path.ends_with("debian")).collect();
    assert_eq!(profiles.len(), SERVERS.len() + 1, "a profile is missing from SERVERS");
    profiles
        .into_iter()
        .flat_map(paths)
        .map(|path| (path.clone(), fs::read_to_string(path).unwrap()))
        .collect()
}

fn is_setting(line: &str) -> bool {
    !line.is_empty() && !line.starts_with(['#', '['])
}

/// The `index`th number on the line that starts with `start`.
fn value(text: &str, start: &str, index: usize) -> Option<usize> {
    let rest = text.lines().find_map(|line| line.strip_prefix(start))?;
    rest.split(|letter: char| !letter.is_ascii_digit()).filter_map(|digits| digits.parse().ok()).nth(index)
}

fn tuned(profile: &str, host: Host) -> Host {
    let (sysctl, limits) = (read(profile, "sysctl.conf"), read(profile, "limits.conf"));
    let entries_max = value(&sysctl, "-net.netfilter.nf_conntrack_max", 0).unwrap();
    Host {
        open_files: value(&limits, "rouse hard nofile", 0).unwrap(),
        memlock_bytes: value(&limits, "rouse - memlock", 0).unwrap() << 10,
        nr_open: value(&sysctl, "fs.nr_open", 0).or(host.nr_open),
        file_max: value(&sysctl, "fs.file-max", 0).or(host.file_max),
        tcp_pressure_pages: value(&sysctl, "net.ipv4.tcp_mem", 1).or(host.tcp_pressure_pages),
        tcp_buckets: value(&sysctl, "# Also boot with thash_entries", 0).or(host.tcp_buckets),
        somaxconn: value(&sysctl, "net.core.somaxconn", 0).or(host.somaxconn),
        conntrack: Some(Conntrack { entries_max, exempt_ports: None }),
        ..host
    }
}

#[test]
fn every_setting_has_its_reason_above_it() {
    for (path, text) in files() {
        let lines: Vec<_> = [""].into_iter().chain(text.lines()).collect();
        for pair in lines.windows(2).filter(|pair| is_setting(pair[1])) {
            assert!(pair[0].starts_with("# "), "{}: {}", path.display(), pair[1]);
        }
    }
}

#[test]
fn every_key_is_the_kernels_or_may_fail_for_want_of_its_module() {
    let exists = |key: &str| Path::new("/proc/sys").join(key.replace('.', "/")).exists();
    let in_namespace = !HOST_WIDE.into_iter().any(exists);
    let has_module = exists("net.netfilter.nf_conntrack_count");
    for (path, text) in files().into_iter().filter(|(path, _)| path.ends_with("sysctl.conf")) {
        for line in text.lines().filter(|line| is_setting(line)) {
            let key = line.split_once(" = ").expect(line).0;
            let is_sound = match key.strip_prefix('-') {
                Some(key) => key.starts_with("net.netfilter.nf_conntrack_") && (exists(key) || !has_module),
                None => {
                    !key.contains("netfilter") && (exists(key) || in_namespace && HOST_WIDE.contains(&key))
                }
            };
            assert!(is_sound, "{}: {key}", path.display());
        }
    }
}

#[test]
fn each_profile_satisfies_the_doctor_in_the_ram_that_it_names() {
    for (profile, fewest_shards) in SERVERS {
        let connections = parse_count(profile).unwrap();
        let not_compact = "tls = { listen = '[::]:443', compact = false }";
        for (index, text) in [(0, ""), (0, "tls.listen = '[::]:443'"), (1, not_compact)] {
            // A tenth is left for the kernel and the rest of the system.
            let memory_bytes =
                (value(&read(profile, "sysctl.conf"), "# RAM:", index).unwrap() << 30) / 10 * 9;
            let (direct, ordinary) = (working(Descriptors::Direct), working(Descriptors::Ordinary));
            for (shards, rings) in [
                (fewest_shards, direct.clone()),
                (64, direct),
                (1, ordinary.clone()),
                (64, ordinary),
                (1, Rings::NotTried),
                (64, Rings::NotTried),
            ] {
                let before = Host { rings, ..untuned(memory_bytes, shards) };
                let after = tuned(profile, before.clone());
                assert!(Some(after.open_files) <= after.nr_open, "{profile}");
                assert!(!obstacles(&before, text, connections).is_empty(), "{profile}");
                for found in findings(&after, text, connections) {
                    assert_eq!(found.verdict, Verdict::Fine, "{profile}, {shards} shards, {text}: {found:?}");
                }
            }
        }
    }
}

#[test]
fn a_service_gets_the_same_limits_as_a_login() {
    for (profile, _) in SERVERS {
        let (login, unit) = (tuned(profile, roomy()), read(profile, "systemd.conf"));
        assert!(unit.contains(&format!("\nLimitNOFILE={}\n", login.open_files)), "{profile}");
        assert!(unit.contains(&format!("\nLimitMEMLOCK={}M\n", login.memlock_bytes >> 20)), "{profile}");
    }
}

#[test]
fn the_rules_exempt_the_default_port() {
    assert!(ports_in_set(&read("", "notrack.nft")).contains(&Settings::default().listen.port()));
}
