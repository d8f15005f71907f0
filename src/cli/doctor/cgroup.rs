//! Reads the limits that a process's control groups put on its memory and its CPU time, in version 1 or 2.

use std::fs;
use std::path::{Path, PathBuf};

pub struct Cgroups<'a> {
    /// Where the hierarchies are mounted, usually `/sys/fs/cgroup`.
    pub mount: &'a Path,
    /// The text of `/proc/self/cgroup`.
    pub membership: &'a str,
}

impl Cgroups<'_> {
    /// The tightest limit on memory, in bytes.
    pub fn memory_limit(&self) -> Option<usize> {
        let limit = |folder: &PathBuf| {
            read_number(folder, "memory.max", 0).or_else(|| read_number(folder, "memory.limit_in_bytes", 0))
        };
        self.folders("memory").iter().filter_map(limit).min()
    }

    /// The tightest CPU quota, in thousandths of a core.
    pub fn cpu_quota(&self) -> Option<usize> {
        let millicores = |folder: &PathBuf| {
            let read = |file, index| read_number(folder, file, index);
            let quota = read("cpu.max", 0).or_else(|| read("cpu.cfs_quota_us", 0))?;
            let period = read("cpu.max", 1).or_else(|| read("cpu.cfs_period_us", 0))?;
            quota.saturating_mul(1000).checked_div(period)
        };
        self.folders("cpu").iter().filter_map(millicores).min()
    }

    /// The folders of the process's group for a controller, and of every group above that. A container sees its own
    /// group as the root, so some of them may not exist.
    fn folders(&self, controller: &str) -> Vec<PathBuf> {
        let mut folders = Vec::new();
        for line in self.membership.lines() {
            let Some((controllers, group)) = line.split_once(':').and_then(|(_, rest)| rest.split_once(':'))
            else {
                continue;
            };
            // Version 2 has one hierarchy, whose line names no controller.
            let root = if controllers.is_empty() {
                self.mount.to_owned()
            } else if controllers.split(',').any(|name| name == controller) {
                self.mount.join(controller)
            } else {
                continue;
            };
            folders
                .extend(Path::new(group.trim_start_matches('/')).ancestors().map(|group| root.join(group)));
        }
        folders
    }
}

/// A file's `index`th word. "No limit" is written `max` or `-1`, and gives `None`.
fn read_number(folder: &Path, file: &str, index: usize) -> Option<usize> {
    fs::read_to_string(folder.join(file)).ok()?.split_whitespace().nth(index)?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mount_with(files: &[(&str, &str)]) -> tempfile::TempDir {
        let mount = tempfile::tempdir().unwrap();
        for (file, text) in files {
            let path = mount.path().join(file);
            fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(&path, text)).unwrap();
        }
        mount
    }

    #[test]
    fn the_tightest_cgroup_above_a_process_is_its_limit() {
        let mount = mount_with(&[
            ("slice/memory.max", "2000\n"),
            ("slice/unit/memory.max", "max\n"),
            ("slice/unit/leaf/memory.max", "3000\n"),
            ("memory/memory.limit_in_bytes", "1000\n"),
        ]);
        let memory_limit = |membership| Cgroups { mount: mount.path(), membership }.memory_limit();
        assert_eq!(memory_limit("0::/slice/unit/leaf\n"), Some(2000));
        assert_eq!(memory_limit("4:memory:/docker/unseen\n1:cpu:/slice\n0::/\n"), Some(1000));
        assert_eq!(memory_limit("0::/other\n"), None);
    }

    #[test]
    fn a_cpu_quota_is_read_in_either_version() {
        let mount = mount_with(&[
            ("slice/cpu.max", "150000 100000\n"),
            ("slice/unit/cpu.max", "max 100000\n"),
            ("slice/unit/leaf/cpu.max", "100000 50000\n"),
            ("cpu/cpu.cfs_quota_us", "-1\n"),
            ("cpu/cpu.cfs_period_us", "100000\n"),
            ("cpu/pod/cpu.cfs_quota_us", "25000\n"),
            ("cpu/pod/cpu.cfs_period_us", "100000\n"),
        ]);
        let cpu_quota = |membership| Cgroups { mount: mount.path(), membership }.cpu_quota();
        assert_eq!(cpu_quota("0::/slice/unit/leaf\n"), Some(1500));
        assert_eq!(cpu_quota("3:cpu,cpuacct:/pod\n"), Some(250));
        assert_eq!(cpu_quota("3:cpu,cpuacct:/\n2:cpuset:/pod\n"), None);
    }
}
