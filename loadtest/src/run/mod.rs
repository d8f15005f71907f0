//! One server and one pool of workers, and the steps that scenarios are made of.
//!
//! All waiting goes through [`Run::sleep_and_poll`], which bounds it, keeps the timeline and guards the host's memory.

mod absent;
mod fleets;
mod load;
mod memory;
mod signals;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use signal_hook::consts::{SIGINT, SIGTERM};

pub use self::load::IN_FLIGHT;
pub use self::signals::Upgraded;
use crate::budget::Budget;
use crate::clock;
use crate::control::{Command, Status};
use crate::options::Setup;
use crate::pool::{self, Group, Pool, Workload};
use crate::probe::{Cpu, Probe};
use crate::progress::Progress;
use crate::report::{Report, Sample, Value};
use crate::server::Server;
use crate::tally::{Count, Counts, LatencyKind};

const SAMPLE_EVERY: Duration = Duration::from_secs(1);

/// How long devices may make no progress in signing in or falling asleep.
const STALL_TIMEOUT: Duration = Duration::from_secs(30);

/// The first signal ends the run with a report, and the second at once.
static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(|| {
    let flag = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        _ = signal_hook::flag::register_conditional_shutdown(signal, 1, flag.clone());
        _ = signal_hook::flag::register(signal, flag.clone());
    }
    flag
});

/// Installs the handlers of SIGINT and SIGTERM, so that an interrupted run can remove what it has started.
pub fn catch_signals() {
    LazyLock::force(&INTERRUPTED);
}

/// A run's totals at one moment, or what they grew by between two.
#[derive(Clone, Copy)]
pub struct Totals {
    pub time: Duration,
    pub cpu: Option<Cpu>,
    pub counts: Counts,
}

impl Totals {
    pub fn rate(&self, count: Count) -> f64 {
        self.counts[count] as f64 / self.time.as_secs_f64()
    }

    pub fn cpu_each(&self, operations: u64) -> Option<Cpu> {
        if operations == 0 {
            return None;
        }
        let each = |time: Duration| time.div_f64(operations as f64);
        self.cpu.map(|cpu| Cpu { user: each(cpu.user), system: each(cpu.system) })
    }

    pub fn cores(&self) -> Option<f64> {
        self.cpu.map(|cpu| cpu.total().div_duration_f64(self.time))
    }
}

/// The pool is declared before the server so that it ends first, and no device sees the server go.
pub struct Run<'a> {
    pub setup: &'a Setup,
    pub report: Report,
    /// The workers' latest answer.
    pub status: Status,
    pool: Pool,
    server: Server,
    probe: Option<Probe>,
    budget: Budget,
    progress: Progress,
    started_at: Duration,
    /// How often the workers are asked while a phase may end at any moment. Each answer takes CPU.
    poll_every: Duration,
    sampled: Totals,
    peak_bytes: u64,
    pub lost: u64,
}

impl<'a> Run<'a> {
    /// Starts the server and the workers, and runs a scenario. Once that has begun, even a failure gives a report.
    pub fn execute(
        name: &'static str,
        setup: &'a Setup,
        workload: Workload,
        scenario: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<Report> {
        let workers = pool::size(setup)?;
        let budget = Budget::admit(setup, workers)?;
        catch_signals();
        let server = Server::start_or_find(setup, workload)?.add_nodes(setup, workload)?;
        let probe = server.pid.map(Probe::attach).transpose()?;
        let probe = probe.map(|probe| server.other_pids().fold(probe, Probe::with_node));
        let mut pool = Pool::default();
        pool.add(setup, workload, &server.endpoint, workers)?;
        let transport = match pool::tls_devices(setup, workers) {
            0 => "plain".into(),
            count if count == setup.devices => "TLS".into(),
            count => format!("{count} on TLS"),
        };
        let dialect = format!("{:?}", workload.dialect).to_lowercase();
        let named = if setup.named { ", named" } else { "" };
        let report = Report::new(
            name,
            setup.devices,
            format!("{}; {dialect}, {transport}{named}", server.description),
        );
        let started_at = clock::now();
        let mut run = Self {
            setup,
            report,
            status: Status::default(),
            sampled: Totals {
                time: started_at,
                cpu: probe.as_ref().map(Probe::cpu),
                counts: Counts::default(),
            },
            pool,
            server,
            probe,
            budget,
            progress: Progress::new(),
            started_at,
            poll_every: Duration::from_millis((3 * u64::from(workers)).clamp(10, 250)),
            peak_bytes: 0,
            lost: 0,
        };
        let outcome = scenario(&mut run);
        Ok(run.finish(outcome))
    }

    fn finish(mut self, outcome: Result<()>) -> Report {
        // Rates over a sliver of a second would be noise.
        if self.since(self.sampled).time > SAMPLE_EVERY / 2 {
            self.sample();
        }
        self.phase("closing");
        let mut counts = self.status.counts;
        counts[Count::Lost] = self.lost;
        counts[Count::Outstanding] = self.status.undelivered.saturating_sub(self.lost);
        if let Some(probe) = &self.probe {
            // The mark of a server that was already running may be from before the run.
            let mark = if self.server.is_own() { probe.high_water_bytes() } else { 0 };
            let sampled = self.report.timeline.iter().filter_map(|sample| sample.resident_bytes);
            let peak = sampled.fold(mark.max(self.peak_bytes), u64::max);
            self.report.add("resident_peak", "Resident, at its peak", Value::Bytes(peak as f64));
        }
        if self.server.is_store_in_memory() {
            self.report.note("The store was in memory, where a sync is free. Give --data-dir a real disk.");
        }
        for text in self.server.logged_warnings() {
            self.report.note(format!("The server logged: {text}"));
        }
        if let Some(text) = &self.status.last_error {
            self.report.note(format!("Last trouble: {text}"));
        }
        self.report.set_outcome(counts, outcome);
        self.report
    }

    pub fn phase(&mut self, name: &str) {
        self.progress.enter(name, clock::now() - self.started_at);
    }

    pub fn command(&mut self, command: Command) -> Result<()> {
        self.command_group(Group::FIRST, command)
    }

    /// Sends a command to one group. The status that results is that of all groups together.
    pub fn command_group(&mut self, group: Group, command: Command) -> Result<()> {
        self.status = self.pool.command(group, &command)?;
        Ok(())
    }

    pub fn totals(&self) -> Totals {
        Totals { time: clock::now(), cpu: self.probe.as_ref().map(Probe::cpu), counts: self.status.counts }
    }

    pub fn written_bytes(&self) -> Option<u64> {
        self.probe.as_ref().map(Probe::written_bytes)
    }

    pub fn since(&self, earlier: Totals) -> Totals {
        let Totals { time, cpu, counts } = self.totals();
        let cpu = cpu.zip(earlier.cpu).map(|(now, then)| now - then);
        Totals { time: time - earlier.time, cpu, counts: counts - earlier.counts }
    }

    /// Sleeps for `time`. Then it checks for a signal, low memory and a dead server, and polls the workers.
    fn sleep_and_poll(&mut self, time: Duration) -> Result<()> {
        std::thread::sleep(time);
        if INTERRUPTED.load(Ordering::Relaxed) {
            bail!("interrupted");
        }
        self.budget.check()?;
        self.server.check()?;
        self.command(Command::Report)?;
        self.peak_bytes = self.peak_bytes.max(self.probe.as_ref().map_or(0, Probe::resident_bytes_roughly));
        if clock::now() >= self.sampled.time + SAMPLE_EVERY {
            self.sample();
        }
        Ok(())
    }

    fn sample(&mut self) {
        let span = self.since(self.sampled);
        self.sampled = self.totals();
        let sample = Sample {
            seconds: (self.sampled.time - self.started_at).as_secs_f64(),
            signed_in: self.status.signed_in,
            resident_bytes: self.probe.as_ref().map(Probe::resident_bytes_roughly),
            cores: span.cores(),
            accepted_per_second: span.rate(Count::Accepted),
            delivered_per_second: span.rate(Count::Delivered),
            pongs_per_second: span.rate(Count::Pongs),
        };
        self.progress.show(&sample);
        self.report.timeline.push(sample);
    }

    pub fn hold(&mut self, time: Duration) -> Result<()> {
        let end = clock::now() + time;
        while let Some(left) = end.checked_sub(clock::now()) {
            self.sleep_and_poll(left.min(SAMPLE_EVERY))?;
        }
        Ok(())
    }

    /// Waits until nothing is `missing`. Returns false if `progress` stops growing for `patience` first.
    pub fn wait_for(
        &mut self,
        patience: Duration,
        missing: impl Fn(&Status) -> u64,
        progress: impl Fn(&Status) -> u64,
    ) -> Result<bool> {
        let started_at = clock::now();
        let (mut best, mut best_at) = (progress(&self.status), started_at);
        while missing(&self.status) > 0 {
            self.sleep_and_poll(self.poll_every)?;
            let now = clock::now();
            if progress(&self.status) > best {
                (best, best_at) = (progress(&self.status), now);
            } else if now > best_at + patience && missing(&self.status) > 0 {
                return Ok(false);
            }
            if now > started_at + self.setup.timeout {
                bail!("a phase ran out of time; raise --timeout, or lighten the load");
            }
        }
        Ok(true)
    }

    /// Waits until no device is `missing`. If that stalls, the error says that they have not `done`, as in "signed in".
    pub fn until_none(&mut self, done: &str, missing: impl Fn(&Status) -> u64) -> Result<()> {
        if self.wait_for(STALL_TIMEOUT, &missing, |status| u64::MAX - missing(status))? {
            return Ok(());
        }
        Err(anyhow!("{} devices have not {done}: {}", missing(&self.status), self.last_error()))
    }

    pub fn until_signed_in(&mut self) -> Result<()> {
        let devices = u64::from(self.setup.devices);
        self.until_none("signed in", |status| devices - status.signed_in - status.asleep)
    }

    pub fn last_error(&self) -> &str {
        self.status.last_error.as_deref().unwrap_or("the server gave no reason; see its log and settings")
    }

    /// Signs every device in.
    pub fn join(&mut self) -> Result<()> {
        self.issue_codes_if_named()?;
        self.phase("signing in");
        let (start, devices) = (self.totals(), self.setup.devices);
        self.command(Command::Join)?;
        self.until_signed_in()?;
        // A server may listen before it forks, but whatever serves devices exists by now.
        self.find_server_processes();
        let span = self.since(start);
        self.report.add("sign_ins", "Sign-ins", Value::Rate(f64::from(devices) / span.time.as_secs_f64()));
        self.report.add_cpu(
            "sign_in",
            "CPU a sign-in, with its subscriptions",
            span.cpu_each(devices.into()),
        );
        self.keep_latencies(&[(LatencyKind::SignIn, "sign_in")])
    }

    fn find_server_processes(&mut self) {
        if let Some(probe) = &mut self.probe {
            probe.find_descendants();
        }
    }

    pub fn probe_proxy(&self) -> Result<Option<Probe>> {
        self.server.proxy_pid().map(Probe::attach).transpose()
    }

    pub fn server_log(&self) -> String {
        self.server.log()
    }

    pub fn check_readiness(&self) -> Result<()> {
        self.server.check_readiness()
    }
}
