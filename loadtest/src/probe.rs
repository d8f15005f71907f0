//! Reads a server's memory and CPU time from `/proc`, over all of its processes.

use std::fs;
use std::ops::Sub;
use std::time::Duration;

use anyhow::{Result, anyhow};

use crate::host::{kibibytes, read};

/// Fields of `/proc/<pid>/stat`, counted from the one after the name.
const PARENT: usize = 1;
const USER_TICKS: usize = 11;
const SYSTEM_TICKS: usize = 12;

#[derive(Clone, Copy, Default)]
pub struct Cpu {
    pub user: Duration,
    pub system: Duration,
}

impl Cpu {
    pub fn total(self) -> Duration {
        self.user + self.system
    }
}

impl Sub for Cpu {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self {
            user: self.user.saturating_sub(earlier.user),
            system: self.system.saturating_sub(earlier.system),
        }
    }
}

pub struct Probe {
    /// The servers, then their descendants.
    processes: Vec<u32>,
    servers: usize,
}

impl Probe {
    pub fn attach(pid: u32) -> Result<Self> {
        fs::read(format!("/proc/{pid}/smaps_rollup")).map_err(|error| {
            anyhow!("cannot measure process {pid}: {error}; name a running process of this user")
        })?;
        let mut probe = Self { processes: vec![pid], servers: 1 };
        probe.find_descendants();
        Ok(probe)
    }

    /// Counts another node of the same cluster too.
    pub fn with_node(mut self, pid: u32) -> Self {
        self.processes.insert(0, pid);
        self.servers += 1;
        self
    }

    pub fn find_descendants(&mut self) {
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse::<u32>().ok());
        let parents: Vec<_> = pids.map(|pid| (pid, statistics(pid, [PARENT]))).collect();
        self.processes.truncate(self.servers);
        let mut next = 0;
        while let Some(&ancestor) = self.processes.get(next) {
            let children = parents.iter().filter(|(_, parent)| *parent == [u64::from(ancestor)]);
            self.processes.extend(children.map(|(pid, _)| pid));
            next += 1;
        }
    }

    /// All resident memory, exactly: heap, stacks, rings, and the code that has run. Reading it walks the page tables.
    pub fn resident_bytes(&self) -> u64 {
        self.sum("smaps_rollup", "Rss:")
    }

    /// The kernel's running count, which can be read under load without holding the server up.
    pub fn resident_bytes_roughly(&self) -> u64 {
        self.sum("status", "VmRSS:")
    }

    /// The most that has been resident since the server started.
    pub fn high_water_bytes(&self) -> u64 {
        self.sum("status", "VmHWM:")
    }

    /// Lowers the high-water mark to what is resident now. Where the kernel refuses, the mark stays too high.
    pub fn reset_high_water(&self) {
        for pid in &self.processes {
            _ = fs::write(format!("/proc/{pid}/clear_refs"), "5");
        }
    }

    /// The CPU time so far, including that of threads that have exited, and io_uring's workers.
    pub fn cpu(&self) -> Cpu {
        let tick = Duration::from_secs(1) / rustix::param::clock_ticks_per_second() as u32;
        let ticks = self.processes.iter().map(|pid| statistics(*pid, [USER_TICKS, SYSTEM_TICKS]));
        ticks.fold(Cpu::default(), |sum, [user, system]| Cpu {
            user: sum.user + tick.mul_f64(user as f64),
            system: sum.system + tick.mul_f64(system as f64),
        })
    }

    /// The CPU time of the running threads that have this name.
    pub fn cpu_of_threads(&self, name: &str) -> Duration {
        let tasks = self.processes.iter().flat_map(|pid| fs::read_dir(format!("/proc/{pid}/task"))).flatten();
        let named =
            tasks.flatten().map(|task| task.path()).filter(|task| read(task.join("comm")).trim_end() == name);
        let ticks: u64 =
            named.flat_map(|task| fields(&read(task.join("stat")), [USER_TICKS, SYSTEM_TICKS])).sum();
        Duration::from_secs_f64(ticks as f64 / rustix::param::clock_ticks_per_second() as f64)
    }

    /// The bytes that the server has sent, or will cause to be sent, to the disk.
    pub fn written_bytes(&self) -> u64 {
        self.sum_io("write_bytes: ")
    }

    /// The bytes that the server's calls to `read` and `pread` have returned, from the disk or the kernel's cache.
    pub fn read_bytes(&self) -> u64 {
        self.sum_io("rchar: ")
    }

    fn sum_io(&self, label: &str) -> u64 {
        let count = |pid| {
            read(format!("/proc/{pid}/io"))
                .lines()
                .find_map(|line| line.strip_prefix(label)?.parse::<u64>().ok())
        };
        self.processes.iter().filter_map(count).sum()
    }

    fn sum(&self, file: &str, label: &str) -> u64 {
        self.processes.iter().filter_map(|pid| kibibytes(&read(format!("/proc/{pid}/{file}")), label)).sum()
    }
}

fn statistics<const N: usize>(pid: u32, wanted: [usize; N]) -> [u64; N] {
    fields(&read(format!("/proc/{pid}/stat")), wanted)
}

fn fields<const N: usize>(line: &str, wanted: [usize; N]) -> [u64; N] {
    // The name is in parentheses, and may itself hold spaces and parentheses.
    let fields = line.rsplit_once(')').map_or("", |(_, fields)| fields);
    wanted.map(|index| fields.split_whitespace().nth(index).and_then(|field| field.parse().ok()).unwrap_or(0))
}
