//! Judges a surveyed host's cores and disk against a load. Nothing here touches the host.

use std::time::Duration;

use super::disk::{SyncTime, TIME_LIMIT};
use super::finding::{Finding, Value, Verdict, grouped};
use super::survey::Host;
use crate::config::{Settings, StoreBackend};

/// The server's CPU time for a push with its ack: the dearest kind in `docs/performance.md` at full load, rounded.
/// A push costs more at a low rate, where there is little to batch, but then the cores have time to spare.
const EMBEDDED_PUSH_MICROS: usize = 60;
/// A node's CPU time for a push with Redis as its store. Redis's own is not included.
const REDIS_PUSH_MICROS: usize = 100;
const PING_MICROS: usize = 20;

/// A slower sync makes a hard disk or a distant volume likely.
const SYNC_TIME_MAX: Duration = Duration::from_millis(10);
/// Hardly any drive completes a write in less.
const SYNC_TIME_MIN: Duration = Duration::from_micros(20);

/// What the host is asked to carry.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    pub connections: usize,
    /// Pushes a second, if `--rate` gives them.
    pub rate: Option<usize>,
}

impl Load {
    /// The words that follow the connections in a sentence about the load. They are empty without a rate.
    pub fn rate_clause(&self) -> String {
        match self.rate {
            None => String::new(),
            Some(1) => " and 1 push a second".into(),
            Some(rate) => format!(" and {} pushes a second", grouped(rate)),
        }
    }
}

/// The CPU time that a load is taken to need.
pub struct CpuEstimate {
    pub push_micros: usize,
    pub ping_micros: usize,
    /// The server pings a device that has been silent for this long, so each connection has a ping at least so often.
    pub ping_interval: Duration,
}

impl CpuEstimate {
    pub fn new(settings: &Settings) -> Self {
        let push_micros = match settings.store {
            StoreBackend::Embedded => EMBEDDED_PUSH_MICROS,
            StoreBackend::Redis(_) => REDIS_PUSH_MICROS,
        };
        Self { push_micros, ping_micros: PING_MICROS, ping_interval: *settings.limits.silence }
    }

    fn millicores(&self, load: Load) -> usize {
        let interval_ms = (self.ping_interval.as_millis() as usize).max(1);
        let pings = (load.connections * self.ping_micros).div_ceil(interval_ms);
        pings + (load.rate.unwrap_or(0) * self.push_micros).div_ceil(1000)
    }
}

/// Cores can stand in the way only of a rate that was asked for, and the disk never does: its timing is too noisy.
pub fn findings(load: Load, settings: &Settings, host: &Host) -> Vec<Finding> {
    let needed = CpuEstimate::new(settings).millicores(load);
    let mut findings = vec![cores(host, needed).note_unless(load.rate.is_some())];
    if let Some(finding) = threads(host, needed) {
        findings.push(finding.note_unless(load.rate.is_some()));
    }
    findings.push(sync_time(host, load));
    findings
}

/// The thousandths of a core that the process may use, under both its affinity and its quota.
fn usable_millicores(host: &Host) -> Option<usize> {
    [host.allowed_cores.map(|cores| cores * 1000), host.quota_millicores].into_iter().flatten().min()
}

fn cores(host: &Host, needed: usize) -> Finding {
    let usable = usable_millicores(host);
    // Twice the estimate, which leaves room for a storm of reconnects.
    let advised = (2 * needed).div_ceil(1000);
    let fix = if usable.is_some() && usable == host.quota_millicores {
        format!(
            "set CPUQuota={advised}00% in the systemd unit, or raise the container's limit to {advised} CPUs"
        )
    } else {
        format!("give it {advised} cores, by a larger host or a wider CPUAffinity=, or use more hosts")
    };
    let mut finding = Finding::at_least("cores", Value::Millicores, usable, needed, &fix);
    if usable.is_some_and(|usable| (needed..2 * needed).contains(&usable)) {
        finding.verdict =
            Verdict::Note(format!("over half is in use, and a storm of reconnects needs more; {fix}"));
    }
    finding
}

/// Shown only if the settings leave cores unused that the load needs.
fn threads(host: &Host, needed_millicores: usize) -> Option<Finding> {
    let needed = needed_millicores.min(usable_millicores(host)?).div_ceil(1000);
    let fix = format!("set threads = {needed}, and shards to at least that");
    Some(Finding::at_least("threads", Value::Count, Some(host.threads), needed, fix))
        .filter(Finding::is_obstacle)
}

fn sync_time(host: &Host, load: Load) -> Finding {
    const USE_AN_SSD: &str = "put data_dir on a local SSD that nothing else keeps busy";
    let (current, note) = match &host.sync_time {
        None => (
            Value::Word("in Redis"),
            Some("Redis syncs the mail, so time its disk: run the doctor there, with data_dir on that disk".into()),
        ),
        Some(SyncTime::InMemory) => (
            Value::Word("in RAM"),
            Some("data_dir is on a file system in RAM, so a reboot loses all mail; put it on a disk".into()),
        ),
        Some(SyncTime::Unwritable { folder, cause }) => (
            Value::Word("unknown"),
            Some(format!(
                "cannot write in {}: {cause}; run the doctor as the server's user, or set data_dir to a writable directory",
                folder.display()
            )),
        ),
        Some(SyncTime::TimedOut) => (
            Value::Word("timed out"),
            Some(format!("no sync could be timed within {TIME_LIMIT:?}; {USE_AN_SSD}")),
        ),
        Some(SyncTime::Median(time)) if *time > SYNC_TIME_MAX => {
            let mut note = format!("each sender waits up to twice this long for its answer; {USE_AN_SSD}");
            if let Some(rate) = load.rate {
                // A push waits for the sync that is under way, and then for its own.
                let in_flight = (rate as f64 * 2.0 * time.as_secs_f64()).ceil() as usize;
                note += &format!(", or have senders keep {} pushes in flight", grouped(in_flight));
            }
            (Value::Time(*time), Some(note))
        }
        Some(SyncTime::Median(time)) if *time < SYNC_TIME_MIN => (
            Value::Time(*time),
            Some(
                "a sync this fast may not reach the disk, and a power cut would then lose accepted mail; unless the \
                 drive has power-loss protection, turn off nobarrier or the hypervisor's unsafe cache"
                    .into(),
            ),
        ),
        Some(SyncTime::Median(time)) => (Value::Time(*time), None),
    };
    let verdict = note.map_or(Verdict::Fine, Verdict::Note);
    Finding { name: "disk sync time", current, needed: Value::TimeAtMost(SYNC_TIME_MAX), verdict }
}
