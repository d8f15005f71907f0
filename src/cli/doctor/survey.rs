//! Reads what the host would allow a server that was started in this process's place.

use std::fs;
use std::path::Path;

use rustix::process::{Resource, getrlimit};

use super::cgroup::Cgroups;
use super::conntrack;
use super::disk::{self, SyncTime};
use crate::config::{IoBackend, Settings, StoreBackend};
use crate::io::uring::Descriptors;
use crate::io::{Waker, host, uring};
use crate::model::Layout;

/// A value is `None` where the host does not show it, as a container may not.
#[derive(Clone)]
pub struct Host {
    pub shards: usize,
    pub threads: usize,
    pub page_bytes: usize,
    pub rings: Rings,
    /// The limit on open files, once it has been raised as the server raises it.
    pub open_files: usize,
    pub memlock_bytes: usize,
    pub memory_bytes: Option<usize>,
    /// The tightest limit on memory of this process's cgroup and those above it.
    pub cgroup_bytes: Option<usize>,
    pub nr_open: Option<usize>,
    pub file_max: Option<usize>,
    pub epoll_watches: Option<usize>,
    /// The second number of `tcp_mem`.
    pub tcp_pressure_pages: Option<usize>,
    pub tcp_buckets: Option<usize>,
    pub somaxconn: Option<usize>,
    /// `None` if no connection is being tracked.
    pub conntrack: Option<Conntrack>,
    /// The cores that this process's affinity lets it run on.
    pub allowed_cores: Option<usize>,
    /// The tightest CPU quota of this process's cgroup and those above it, in thousandths of a core.
    pub quota_millicores: Option<usize>,
    /// `None` if the store is in Redis.
    pub sync_time: Option<SyncTime>,
}

/// The outcome of making the server's io_uring rings.
#[derive(Clone)]
pub enum Rings {
    /// The settings ask for epoll.
    NotTried,
    Made {
        descriptors: Descriptors,
        /// Why the descriptors are ordinary, if the settings did not ask for that.
        why_not_direct: Option<String>,
    },
    Failed {
        cause: String,
    },
}

/// The firewall's connection tracking.
#[derive(Clone)]
pub struct Conntrack {
    pub entries_max: usize,
    /// The ports that `tuning/notrack.nft` exempts. `None` if this process may not ask.
    pub exempt_ports: Option<Vec<u16>>,
}

impl Host {
    pub fn survey(settings: &Settings) -> Self {
        let (layout, open_files) = (host::layout(settings), host::raise_open_files());
        let memlock = getrlimit(Resource::Memlock).current;
        let membership = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        let cgroups = Cgroups { mount: Path::new("/sys/fs/cgroup"), membership: &membership };
        Self {
            shards: layout.shards(),
            threads: layout.threads(),
            page_bytes: host::page_bytes(),
            rings: try_rings(settings.io, layout, open_files),
            open_files,
            memlock_bytes: memlock.map_or(usize::MAX, |bytes| bytes as usize),
            memory_bytes: read_number("/proc/meminfo", 1).map(|kibibytes| kibibytes << 10),
            cgroup_bytes: cgroups.memory_limit(),
            nr_open: sysctl("fs.nr_open", 0),
            file_max: sysctl("fs.file-max", 0),
            epoll_watches: sysctl("fs.epoll.max_user_watches", 0),
            tcp_pressure_pages: sysctl("net.ipv4.tcp_mem", 1),
            tcp_buckets: sysctl("net.ipv4.tcp_ehash_entries", 0),
            somaxconn: sysctl("net.core.somaxconn", 0),
            conntrack: conntrack_in_use(),
            allowed_cores: host::allowed_cores(),
            quota_millicores: cgroups.cpu_quota(),
            sync_time: match settings.store {
                StoreBackend::Embedded => Some(disk::time_syncs(&settings.data_dir)),
                StoreBackend::Redis(_) => None,
            },
        }
    }
}

/// Really makes the rings, since a seccomp filter, a sysctl, the kernel's age and memlock can each forbid them.
fn try_rings(setting: IoBackend, layout: Layout, open_files: usize) -> Rings {
    if setting == IoBackend::Epoll {
        return Rings::NotTried;
    }
    let wakers = match (0..layout.shards()).map(|_| Waker::new()).collect::<Result<Vec<_>, _>>() {
        Ok(wakers) => wakers,
        Err(error) => return Rings::Failed { cause: format!("cannot try io_uring: {error}") },
    };
    let (descriptors, why_not_direct) = uring::choose_descriptors(setting);
    match uring::create_drivers(&wakers, layout, open_files, descriptors) {
        Ok(_) => Rings::Made { descriptors, why_not_direct: why_not_direct.map(|cause| cause.to_string()) },
        Err(error) => Rings::Failed { cause: error.to_string() },
    }
}

/// A file's `index`th word. The sign is dropped: a network namespace shows a table that it shares as negative.
fn read_number(path: impl AsRef<Path>, index: usize) -> Option<usize> {
    fs::read_to_string(path).ok()?.split_whitespace().nth(index)?.trim_start_matches('-').parse().ok()
}

fn sysctl(key: &str, index: usize) -> Option<usize> {
    read_number(Path::new("/proc/sys").join(key.replace('.', "/")), index)
}

/// Goes by the count of entries, since the loaded module tracks nothing until a firewall rule needs it to.
fn conntrack_in_use() -> Option<Conntrack> {
    sysctl("net.netfilter.nf_conntrack_count", 0).filter(|count| *count > 0)?;
    Some(Conntrack {
        entries_max: sysctl("net.netfilter.nf_conntrack_max", 0)?,
        exempt_ports: conntrack::exempt_ports(),
    })
}
