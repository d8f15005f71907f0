//! Judges a surveyed host against a load: its limits and memory here, and its speed in `throughput`.
//! Nothing here touches the host.

use std::net::SocketAddr;

use super::finding::{Finding, Value, Verdict};
use super::survey::{Host, Rings};
use super::throughput::{self, Load};
use crate::config::{IoBackend, SHARDS_MAX, Settings};
use crate::io::uring::Descriptors;
use crate::io::{BACKLOG, host, uring};
use crate::shard::Capacity;

/// What an idle connection costs, as measured on Linux 6.18 on x86-64.
mod bytes {
    pub const SOCKET: usize = 3_780;
    /// A socket from an IPv6 listener, even if its peer came by IPv4.
    pub const DUAL_STACK_SOCKET: usize = 3_900;
    pub const URING_POLL: usize = 288;
    pub const EPOLL_WATCH: usize = 224;
    pub const CONNTRACK_ENTRY: usize = 256;
    /// The server's own memory: with no TLS, with a compact session, and with a whole rustls session.
    pub const PLAIN: usize = 90;
    pub const COMPACT_TLS: usize = 370;
    pub const RUSTLS: usize = 4_400;
}

/// An allowance for the program, its shards and its store.
const PROCESS_BYTES: usize = 128 << 20;

/// A socket is charged a page or more while it has data unread or unacknowledged, and nothing while idle.
/// The allowance is for one connection in this many to be busy, as in a broadcast over slow networks.
const BUSY_ONE_IN: usize = 4;

/// The listeners' queues should hold one second of a storm in which every device returns within this time.
const STORM_SECONDS: usize = 60;

/// Each incoming packet walks one chain of the kernel's table of connections.
const SOCKETS_EACH_BUCKET_MAX: usize = 8;

/// A shard has this many standard deviations more devices than the mean about once in 30,000 times.
const MARGIN_DEVIATIONS: usize = 4;

/// More open files than any back end can use.
const OPEN_FILES_MAX: usize = 1 << 30;

pub struct Diagnosis<'a> {
    pub load: Load,
    pub settings: &'a Settings,
    pub host: &'a Host,
}

impl Diagnosis<'_> {
    pub fn findings(&self) -> Vec<Finding> {
        let Self { load, settings, host } = *self;
        let limits = [
            self.rings(),
            self.memlock(),
            self.socket_tables(),
            Some(self.open_files()),
            Some(self.nr_open()),
            // A socket in a ring's table has no descriptor, but is still one of the host's files.
            Some(Finding::sysctl(
                "fs.file-max",
                host.file_max,
                load.connections + host::own_files(host.shards),
            )),
            self.epoll_watches(),
            self.connections_limit(),
            Some(self.memory()),
            self.cgroup_memory(),
            Some(self.tcp_memory()),
            Some(self.backlog()),
            Some(self.tcp_buckets()),
            Some(self.conntrack()),
        ];
        limits.into_iter().flatten().chain(throughput::findings(load, settings, host)).collect()
    }

    /// Whether the settings forbid falling back to epoll.
    fn requires_rings(&self) -> bool {
        matches!(self.settings.io, IoBackend::Uring | IoBackend::UringFd)
    }

    /// The kind of descriptors on io_uring, or `None` on epoll. Where rings are required and fail, the other limits
    /// are judged as if the rings could be made.
    pub fn ring_descriptors(&self) -> Option<Descriptors> {
        match (&self.host.rings, self.settings.io) {
            (Rings::Made { descriptors, .. }, _) => Some(*descriptors),
            (_, IoBackend::Uring) => Some(Descriptors::Direct),
            (_, IoBackend::UringFd) => Some(Descriptors::Ordinary),
            (_, IoBackend::Auto | IoBackend::Epoll) => None,
        }
    }

    fn is_on_uring(&self) -> bool {
        self.ring_descriptors().is_some()
    }

    /// Whether each shard has a table of sockets to itself, so that more shards hold more.
    fn has_ring_tables(&self) -> bool {
        self.ring_descriptors() == Some(Descriptors::Direct)
    }

    pub fn is_tls(&self) -> bool {
        self.settings.tls.listen.is_some()
    }

    /// The room for connections that `rouse serve` logs as it starts.
    pub fn capacity(&self) -> usize {
        self.capacity_with(self.host.open_files, self.host.shards, self.settings.limits.connections)
    }

    fn capacity_with(&self, open_files: usize, shards: usize, limit: usize) -> usize {
        if self.has_ring_tables() {
            Capacity::new(uring::table_size(open_files), shards, limit).total
        } else {
            Capacity::new(host::shared_table_size(open_files, shards), 1, limit).total
        }
    }

    /// The capacity with no limit on open files.
    fn capacity_max(&self) -> usize {
        self.capacity_with(OPEN_FILES_MAX, self.host.shards, 0)
    }

    /// The connections, and a margin for the fullest ring. A device's shard follows from its id, so the
    /// devices of one shard stray from the mean by about the mean's square root.
    fn with_margin(&self, shards: usize) -> usize {
        let connections = self.load.connections;
        if self.has_ring_tables() && shards > 1 {
            connections + MARGIN_DEVIATIONS * (connections * shards).isqrt()
        } else {
            connections
        }
    }

    fn open_files_for(&self, connections: usize) -> usize {
        let (shards, wanted) = (self.host.shards, connections.min(self.capacity_max()));
        let for_sockets =
            least_sufficient(OPEN_FILES_MAX, |files| self.capacity_with(files, shards, 0) >= wanted);
        for_sockets.unwrap_or(OPEN_FILES_MAX).max(host::own_files(shards))
    }

    fn open_files_advised(&self) -> usize {
        self.open_files_for(self.with_margin(self.host.shards))
    }

    /// The fewest shards that hold the connections under a limit on open files. `None` if no number of them does.
    fn shards_needed(&self, open_files: usize) -> Option<usize> {
        if !self.has_ring_tables() {
            return None;
        }
        let fits = |shards| self.capacity_with(open_files, shards, 0) >= self.with_margin(shards);
        let shards = least_sufficient(SHARDS_MAX.into(), fits)?;
        (host::own_files(shards) <= open_files).then_some(shards)
    }

    fn rings(&self) -> Option<Finding> {
        let is_required = self.requires_rings();
        let (current, verdict) = match &self.host.rings {
            Rings::NotTried => return None,
            Rings::Made { why_not_direct: None, .. } => ("works", Verdict::Fine),
            Rings::Made { why_not_direct: Some(cause), .. } => ("works", Verdict::Note(cause.clone())),
            Rings::Failed { cause } if is_required => {
                ("fails", Verdict::Short(format!("{cause}; cure that, or set io = \"epoll\"")))
            }
            Rings::Failed { cause } => {
                ("fails", Verdict::Note(format!("{cause}; the server falls back to epoll")))
            }
        };
        let needed = Value::Word(if is_required { "works" } else { "optional" });
        Some(Finding { name: "io_uring", current: Value::Word(current), needed, verdict })
    }

    fn memlock(&self) -> Option<Finding> {
        let were_rings_made = match self.host.rings {
            Rings::NotTried => return None,
            Rings::Made { .. } => true,
            Rings::Failed { .. } => false,
        };
        let needed = uring::locked_bytes(self.host.shards, self.host.page_bytes);
        let kibibytes = needed >> 10;
        // Rings that were made under too low a limit were not charged, as with CAP_IPC_LOCK.
        let preamble =
            if were_rings_made { "it is not enforced on this process; for another user, " } else { "" };
        let fix = format!(
            "{preamble}set LimitMEMLOCK={kibibytes}K in the systemd unit, or memlock {kibibytes} in limits.d"
        );
        let finding = Finding::at_least("memlock", Value::Bytes, Some(self.host.memlock_bytes), needed, fix);
        Some(finding.note_unless(!were_rings_made && self.requires_rings()))
    }

    /// The size of the tables of sockets. It is shown only when no limit on open files would be enough.
    fn socket_tables(&self) -> Option<Finding> {
        let fix = match self.shards_needed(OPEN_FILES_MAX) {
            Some(shards) => {
                format!("set shards = {shards} or more, since a ring's table can grow no further")
            }
            None => "use more hosts, or io = \"uring\" on Linux 6.13 or later, since a table that all shards share can grow no further".into(),
        };
        let capacity = Some(self.capacity_max());
        Some(Finding::at_least("socket tables", Value::Count, capacity, self.load.connections, fix))
            .filter(Finding::is_obstacle)
    }

    fn open_files(&self) -> Finding {
        let (current, advised) = (self.host.open_files, self.open_files_advised());
        let mut fix =
            format!("set LimitNOFILE={advised} in the systemd unit, or nofile {advised} in limits.d");
        if let Some(shards) = self.shards_needed(current).filter(|more| *more > self.host.shards) {
            fix += &format!("; or set shards = {shards}");
        }
        let needed = self.open_files_for(self.load.connections);
        let mut finding = Finding::at_least("open files", Value::Count, Some(current), needed, &fix);
        if (needed..advised).contains(&current) {
            finding.verdict = Verdict::Note(format!("shards fill unevenly, so one may run out first; {fix}"));
        }
        finding
    }

    /// `fs.nr_open` is the most that a limit on open files can be.
    fn nr_open(&self) -> Finding {
        let fix = format!("sysctl -w fs.nr_open={}", self.open_files_advised());
        Finding::at_least(
            "fs.nr_open",
            Value::Count,
            self.host.nr_open,
            self.open_files_for(self.load.connections),
            fix,
        )
    }

    fn epoll_watches(&self) -> Option<Finding> {
        if self.is_on_uring() {
            return None;
        }
        let needed = self.load.connections + host::own_files(self.host.shards);
        Some(Finding::sysctl("fs.epoll.max_user_watches", self.host.epoll_watches, needed))
    }

    fn connections_limit(&self) -> Option<Finding> {
        let limit = self.settings.limits.connections;
        if limit == 0 {
            return None;
        }
        let fix = "raise it, or set it to 0 for what the host allows";
        Some(Finding::at_least("limits.connections", Value::Count, Some(limit), self.load.connections, fix))
    }

    /// The pages of the kernel's memory that are allowed for data in flight.
    fn busy_pages(&self) -> usize {
        self.load.connections.div_ceil(BUSY_ONE_IN)
    }

    fn memory_needed(&self) -> usize {
        let Self { load: Load { connections, .. }, settings, host } = *self;
        let socket = if self.listener().is_ipv6() { bytes::DUAL_STACK_SOCKET } else { bytes::SOCKET };
        let poll = if self.is_on_uring() { bytes::URING_POLL } else { bytes::EPOLL_WATCH };
        // A ring's table is allocated whole, a pointer a slot.
        let slots = uring::table_size(host.open_files.max(self.open_files_advised()));
        let tables = if self.has_ring_tables() { host.shards * slots * size_of::<usize>() } else { 0 };
        let server = match (self.is_tls(), settings.tls.compact) {
            (false, _) => bytes::PLAIN,
            (true, true) => bytes::COMPACT_TLS,
            (true, false) => bytes::RUSTLS,
        };
        let tracked =
            if host.conntrack.is_some() && !self.is_port_exempt() { bytes::CONNTRACK_ENTRY } else { 0 };
        let sockets = connections * (socket + poll + tracked + server) + self.busy_pages() * host.page_bytes;
        (sockets + tables + PROCESS_BYTES)
            .saturating_add(settings.limits.buffer_memory.bytes())
            .saturating_add(settings.limits.store_queue.bytes())
            .saturating_add(settings.embedded.cache.bytes())
            .saturating_add(settings.embedded.memory_for(host.threads))
    }

    fn memory(&self) -> Finding {
        let fix = "add memory, or spread the devices over more hosts";
        Finding::at_least("memory", Value::Bytes, self.host.memory_bytes, self.memory_needed(), fix)
    }

    /// The kernel's memory for a socket is charged to the cgroup too.
    fn cgroup_memory(&self) -> Option<Finding> {
        let limit =
            self.host.cgroup_bytes.filter(|limit| *limit < self.host.memory_bytes.unwrap_or(usize::MAX))?;
        let needed = self.memory_needed();
        let mebibytes = needed.div_ceil(1 << 20);
        let fix = format!("set MemoryMax={mebibytes}M in the systemd unit, or raise the container's limit");
        Some(Finding::at_least("cgroup memory", Value::Bytes, Some(limit), needed, fix))
    }

    fn tcp_memory(&self) -> Finding {
        // The three thresholds keep the kernel's own proportions.
        let pages = self.busy_pages();
        let fix = format!("sysctl -w net.ipv4.tcp_mem='{} {pages} {}'", pages * 3 / 4, pages * 3 / 2);
        Finding::at_least("net.ipv4.tcp_mem", Value::Count, self.host.tcp_pressure_pages, pages, fix)
    }

    fn backlog(&self) -> Finding {
        let needed = self.load.connections.div_ceil(STORM_SECONDS * self.host.shards).min(BACKLOG as usize);
        Finding::sysctl("net.core.somaxconn", self.host.somaxconn, needed)
    }

    fn tcp_buckets(&self) -> Finding {
        let needed = self.load.connections.div_ceil(SOCKETS_EACH_BUCKET_MAX);
        let entries = self.load.connections.next_power_of_two();
        let fix = format!("every packet is slower to find its socket; boot with thash_entries={entries}");
        Finding::at_least("TCP hash buckets", Value::Count, self.host.tcp_buckets, needed, fix).into_note()
    }

    /// The listener that all the connections are assumed to use.
    fn listener(&self) -> SocketAddr {
        self.settings.tls.listen.unwrap_or(self.settings.listen)
    }

    fn is_port_exempt(&self) -> bool {
        let ports = self.host.conntrack.as_ref().and_then(|conntrack| conntrack.exempt_ports.as_ref());
        ports.is_some_and(|ports| ports.contains(&self.listener().port()))
    }

    fn conntrack(&self) -> Finding {
        let (name, needed, port) = ("conntrack entries", self.load.connections, self.listener().port());
        let not_needed = |why| Finding {
            name,
            current: Value::Word(why),
            needed: Value::Count(0),
            verdict: Verdict::Fine,
        };
        let conntrack = match &self.host.conntrack {
            None => return not_needed("not in use"),
            Some(_) if self.is_port_exempt() => return not_needed("port exempt"),
            Some(conntrack) => conntrack,
        };
        // Two entries a connection, because a device that vanishes returns before its old entry has expired.
        let mut fix = format!(
            "sysctl -w net.netfilter.nf_conntrack_max={}, or exempt port {port} with tuning/notrack.nft",
            2 * needed
        );
        if conntrack.exempt_ports.is_none() {
            fix += " (only root can see whether it is)";
        }
        Finding::at_least(name, Value::Count, Some(conntrack.entries_max), needed, fix)
    }
}

/// The least number from 1 to `max` that is enough, given that every greater one is too.
fn least_sufficient(max: usize, is_enough: impl Fn(usize) -> bool) -> Option<usize> {
    let (mut too_few, mut enough) = (0, max);
    while enough - too_few > 1 {
        let middle = too_few.midpoint(enough);
        if is_enough(middle) {
            enough = middle;
        } else {
            too_few = middle;
        }
    }
    is_enough(enough).then_some(enough)
}
