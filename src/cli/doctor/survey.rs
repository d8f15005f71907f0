//! Reads what the host would allow a server that was started in this process's place.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;
use std::process::Command;

use rustix::process::{Resource, getrlimit};

use crate::config::{IoBackend, Settings};
use crate::io::uring::Descriptors;
use crate::io::{Bell, host, uring};
use crate::model::Layout;

/// A value is `None` where the host does not show it, as a container may not.
#[derive(Clone)]
pub struct Host {
    pub shards: usize,
    pub threads: usize,
    pub page_bytes: usize,
    /// The outcome of making the server's rings. `None` if the settings ask for epoll.
    pub rings: Option<Result<Rings, String>>,
    /// The limit once it has been raised as the server raises it.
    pub open_files: usize,
    pub memlock_bytes: usize,
    pub memory_bytes: Option<usize>,
    /// The tightest limit of this process's cgroup and those above it.
    pub cgroup_bytes: Option<usize>,
    pub nr_open: Option<usize>,
    pub file_max: Option<usize>,
    pub epoll_watches: Option<usize>,
    /// The second number of `tcp_mem`.
    pub tcp_pressure_pages: Option<usize>,
    pub tcp_buckets: Option<usize>,
    pub somaxconn: Option<usize>,
    /// `None` if no connection is being tracked.
    pub tracking: Option<Tracking>,
}

#[derive(Clone)]
pub struct Rings {
    pub descriptors: Descriptors,
    /// Why the descriptors are ordinary, if the settings did not ask for that.
    pub why_not_direct: Option<String>,
}

#[derive(Clone)]
pub struct Tracking {
    pub entries_max: usize,
    /// The ports that `tuning/notrack.nft` exempts. `None` without the right to ask.
    pub exempt_ports: Option<Vec<u16>>,
}

impl Host {
    pub fn survey(settings: &Settings) -> Self {
        let (layout, open_files) = (host::layout(settings), host::raise_open_files());
        let memlock = getrlimit(Resource::Memlock).current;
        let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        Self {
            shards: layout.shards(),
            threads: layout.threads(),
            page_bytes: host::page_bytes(),
            rings: (settings.io != IoBackend::Epoll).then(|| try_rings(settings.io, layout, open_files)),
            open_files,
            memlock_bytes: memlock.map_or(usize::MAX, |bytes| bytes as usize),
            memory_bytes: number("/proc/meminfo", 1).map(|kibibytes| kibibytes << 10),
            cgroup_bytes: cgroup_limit(Path::new("/sys/fs/cgroup"), &groups),
            nr_open: sysctl("fs.nr_open", 0),
            file_max: sysctl("fs.file-max", 0),
            epoll_watches: sysctl("fs.epoll.max_user_watches", 0),
            tcp_pressure_pages: sysctl("net.ipv4.tcp_mem", 1),
            tcp_buckets: sysctl("net.ipv4.tcp_ehash_entries", 0),
            somaxconn: sysctl("net.core.somaxconn", 0),
            tracking: tracking(),
        }
    }
}

/// Only trying tells: a seccomp filter, a sysctl, the kernel's age and memlock can each forbid them.
fn try_rings(setting: IoBackend, layout: Layout, open_files: usize) -> Result<Rings, String> {
    let bells = (0..layout.shards()).map(|_| Bell::new()).collect::<Result<Vec<_>, _>>();
    let bells = bells.map_err(|error| format!("cannot try io_uring: {error}"))?;
    let (descriptors, why_not_direct) = uring::choose_descriptors(setting);
    uring::drivers(&bells, layout, open_files, descriptors).map(|_| Rings { descriptors, why_not_direct })
}

/// A file's `index`th word. The sign is dropped: a network namespace shows a table that it shares as negative.
fn number(path: impl AsRef<Path>, index: usize) -> Option<usize> {
    fs::read_to_string(path).ok()?.split_whitespace().nth(index)?.trim_start_matches('-').parse().ok()
}

fn sysctl(key: &str, index: usize) -> Option<usize> {
    number(Path::new("/proc/sys").join(key.replace('.', "/")), index)
}

/// `groups` is `/proc/self/cgroup`. A container sees its own group as the root, where the walk up ends.
pub fn cgroup_limit(mount: &Path, groups: &str) -> Option<usize> {
    let limit = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (root, file) = match controllers {
            "" => (mount.to_owned(), "memory.max"),
            "memory" => (mount.join("memory"), "memory.limit_in_bytes"),
            _ => return None,
        };
        let groups = Path::new(group.trim_start_matches('/')).ancestors();
        groups.filter_map(|group| number(root.join(group).join(file), 0)).min()
    };
    groups.lines().filter_map(limit).min()
}

/// That the module is loaded says little: it tracks nothing until a firewall rule needs it to.
fn tracking() -> Option<Tracking> {
    sysctl("net.netfilter.nf_conntrack_count", 0).filter(|count| *count > 0)?;
    Some(Tracking { entries_max: sysctl("net.netfilter.nf_conntrack_max", 0)?, exempt_ports: exempt_ports() })
}

fn exempt_ports() -> Option<Vec<u16>> {
    let mut nft = Command::new("nft");
    match nft.args(["list", "set", "inet", "rouse", "ports"]).env("LC_ALL", "C").output() {
        Ok(output) if output.status.success() => Some(set_elements(&String::from_utf8_lossy(&output.stdout))),
        Ok(output) => String::from_utf8_lossy(&output.stderr).contains("No such file").then(Vec::new),
        // Other users often lack sbin in their path, so for them its absence proves nothing.
        Err(error) => {
            (error.kind() == ErrorKind::NotFound && rustix::process::geteuid().is_root()).then(Vec::new)
        }
    }
}

/// The ports in nft's listing of a set.
pub fn set_elements(listing: &str) -> Vec<u16> {
    let elements = listing.split_once("elements = {").and_then(|(_, rest)| rest.split('}').next());
    elements.unwrap_or_default().split(',').filter_map(|port| port.trim().parse().ok()).collect()
}
