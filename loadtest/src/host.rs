//! Reads this host's hardware, free memory and limits from `/proc` and `/sys`.

use std::fs;
use std::path::Path;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

pub fn cores() -> u32 {
    std::thread::available_parallelism().map_or(1, |cores| cores.get() as u32)
}

/// Raises the limit on open files as far as it goes, for this process and those it starts, and returns it.
pub fn raise_open_files() -> u32 {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    getrlimit(Resource::Nofile).current.and_then(|limit| limit.try_into().ok()).unwrap_or(u32::MAX)
}

pub fn describe() -> String {
    let processors = read("/proc/cpuinfo");
    let model = processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    format!(
        "{} cores of {}, {:.0} GiB, Linux {}",
        cores(),
        model.map_or(std::env::consts::ARCH, |(_, model)| model),
        kibibytes(&read("/proc/meminfo"), "MemTotal:").unwrap_or(0) as f64 / f64::from(1 << 30),
        read("/proc/sys/kernel/osrelease").trim()
    )
}

/// The least of what the host has available, less `pinned_bytes`, and what each enclosing cgroup still allows.
pub fn available_bytes(pinned_bytes: u64) -> u64 {
    let host =
        kibibytes(&read("/proc/meminfo"), "MemAvailable:").unwrap_or(u64::MAX).saturating_sub(pinned_bytes);
    cgroup_room(Path::new("/sys/fs/cgroup"), &read("/proc/self/cgroup")).map_or(host, |room| room.min(host))
}

pub fn reclaimable_slab_bytes() -> u64 {
    kibibytes(&read("/proc/meminfo"), "SReclaimable:").unwrap_or(0)
}

fn cgroup_room(root: &Path, memberships: &str) -> Option<u64> {
    let room_in = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
        let (root, [limit, usage, cache]) = match controllers {
            "" => (root.into(), ["memory.max", "memory.current", "inactive_file "]),
            "memory" => (
                root.join("memory"),
                ["memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file "],
            ),
            _ => return None,
        };
        let rooms = Path::new(group).ancestors().filter_map(|group| {
            let figure = |file, label| number(&read(root.join(group).join(file)), label);
            // Cache that has not been used lately is given up on demand.
            let used = figure(usage, "")?.saturating_sub(figure("memory.stat", cache).unwrap_or(0));
            Some(figure(limit, "")?.saturating_sub(used))
        });
        rooms.min()
    };
    memberships.lines().filter_map(room_in).min()
}

/// The kernel's own objects and TCP buffers, for the whole host.
pub fn kernel_bytes() -> u64 {
    let sockets = read("/proc/net/sockstat");
    let pages = sockets.lines().find_map(|line| number(line.strip_prefix("TCP:")?.split_once(" mem")?.1, ""));
    kibibytes(&read("/proc/meminfo"), "Slab:").unwrap_or(0)
        + pages.unwrap_or(0) * rustix::param::page_size() as u64
}

/// A file of `/proc` or `/sys`, or nothing if this kernel lacks it.
pub fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap_or_default()
}

/// The bytes in a line such as `Rss: 12 kB`.
pub fn kibibytes(text: &str, label: &str) -> Option<u64> {
    number(text, label).map(|count| count << 10)
}

fn number(text: &str, label: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(label)?.split_whitespace().next()?.parse().ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_enclosing_cgroup_sets_the_room() {
        let root = tempfile::tempdir().unwrap();
        fs::create_dir_all(root.path().join("outer/inner")).unwrap();
        for (file, text) in [
            ("outer/memory.max", "1000\n"),
            ("outer/memory.current", "700\n"),
            ("outer/memory.stat", "anon 500\ninactive_file 100\n"),
            ("outer/inner/memory.max", "max\n"),
            ("outer/inner/memory.current", "10\n"),
        ] {
            fs::write(root.path().join(file), text).unwrap();
        }
        assert_eq!(cgroup_room(root.path(), "1:cpu:/\n0::/outer/inner\n"), Some(400));
        assert_eq!(cgroup_room(root.path(), "0::/\n"), None);
    }
}
