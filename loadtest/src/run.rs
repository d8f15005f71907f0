//! One server and one pool of workers, and the steps that scenarios are made of.
//!
//! All waiting goes through [`Run::watch`], which bounds it, keeps the timeline and guards the host's memory.

mod absent;
mod fleets;
mod signals;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use signal_hook::consts::{SIGINT, SIGTERM};

pub use self::signals::Upgraded;
use crate::budget::Budget;
use crate::options::Setup;
use crate::orders::{Extent, Load, Operation, Order, Pace, Status};
use crate::pool::{self, Cast, Group, Pool};
use crate::probe::{Cpu, Probe};
use crate::progress::Progress;
use crate::report::{Report, Sample, Value};
use crate::server::Server;
use crate::tally::{Count, Counts, Latencies, Wait};
use crate::{clock, host};

/// The window of a closed loop.
pub const IN_FLIGHT: u32 = 256;

const SAMPLE_EVERY: Duration = Duration::from_secs(1);

/// How long devices may make no headway in signing in or falling asleep.
const STALL: Duration = Duration::from_secs(30);

/// Long enough for a server to flush, and to give back what it used. Few devices leave it less to do.
const SETTLE_MAX: Duration = Duration::from_secs(5);
const SETTLE_MIN: Duration = Duration::from_millis(200);
const SETTLE_EACH_DEVICE: Duration = Duration::from_micros(500);

/// The first signal ends the run with a report, and the second at once.
static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(|| {
    let flag = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        _ = signal_hook::flag::register_conditional_shutdown(signal, 1, flag.clone());
        _ = signal_hook::flag::register(signal, flag.clone());
    }
    flag
});

/// From here on a signal leaves time to remove what has been started.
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
        let each = |time: Duration| time.div_f64(operations as f64);
        self.cpu.filter(|_| operations > 0).map(|cpu| Cpu { user: each(cpu.user), system: each(cpu.system) })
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
    /// Plays a scenario. Once that has begun there is a report, even of a failure.
    pub fn perform(
        name: &'static str,
        setup: &'a Setup,
        cast: Cast,
        scenario: impl FnOnce(&mut Self) -> Result<(), String>,
    ) -> Result<Report, String> {
        let workers = pool::size(setup)?;
        let budget = Budget::admit(setup, workers)?;
        catch_signals();
        let server = Server::obtain(setup, cast)?.grow(setup, cast)?;
        let probe = server.pid.map(Probe::attach).transpose()?;
        let probe = probe.map(|probe| server.other_pids().fold(probe, Probe::and));
        let mut pool = Pool::default();
        pool.add(setup, cast, &server.endpoint, workers)?;
        let transport = match pool::tls_devices(setup, workers) {
            0 => "plain".into(),
            count if count == setup.devices => "TLS".into(),
            count => format!("{count} on TLS"),
        };
        let dialect = format!("{:?}", cast.dialect).to_lowercase();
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

    fn finish(mut self, outcome: Result<(), String>) -> Report {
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
        if self.server.lacks_disk() {
            self.report.note("The store was in memory, where a sync is free. Give --data-dir a real disk.");
        }
        self.server
            .complaints()
            .iter()
            .for_each(|text| self.report.note(format!("The server logged: {text}")));
        self.status.trouble.iter().for_each(|text| self.report.note(format!("Last trouble: {text}")));
        self.report.conclude(counts, outcome);
        self.report
    }

    pub fn phase(&mut self, name: &str) {
        self.progress.enter(name, clock::now() - self.started_at);
    }

    pub fn order(&mut self, order: Order) -> Result<(), String> {
        self.order_group(Group::FIRST, order)
    }

    /// The status is still that of all groups together.
    pub fn order_group(&mut self, group: Group, order: Order) -> Result<(), String> {
        self.pool.order(group, &order).map(|status| self.status = status)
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

    /// Sleeps for `time`, then looks at everything.
    fn watch(&mut self, time: Duration) -> Result<(), String> {
        std::thread::sleep(time);
        if INTERRUPTED.load(Ordering::Relaxed) {
            return Err("interrupted".into());
        }
        self.budget.check()?;
        self.server.check()?;
        self.order(Order::Report)?;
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

    pub fn hold(&mut self, time: Duration) -> Result<(), String> {
        let end = clock::now() + time;
        while let Some(left) = end.checked_sub(clock::now()) {
            self.watch(left.min(SAMPLE_EVERY))?;
        }
        Ok(())
    }

    /// Waits until nothing is `missing`. Returns false if `headway` stops growing for `patience` first.
    fn persist(
        &mut self,
        patience: Duration,
        missing: impl Fn(&Status) -> u64,
        headway: impl Fn(&Status) -> u64,
    ) -> Result<bool, String> {
        let started_at = clock::now();
        let (mut best, mut best_at) = (headway(&self.status), started_at);
        while missing(&self.status) > 0 {
            self.watch(self.poll_every)?;
            let now = clock::now();
            if headway(&self.status) > best {
                (best, best_at) = (headway(&self.status), now);
            } else if now > best_at + patience && missing(&self.status) > 0 {
                return Ok(false);
            }
            if now > started_at + self.setup.timeout {
                return Err("a phase ran out of time; raise --timeout, or lighten the load".into());
            }
        }
        Ok(true)
    }

    /// Waits until no device is `missing`; those that are have not `done` something.
    pub fn until_none(&mut self, done: &str, missing: impl Fn(&Status) -> u64) -> Result<(), String> {
        if self.persist(STALL, &missing, |status| u64::MAX - missing(status))? {
            return Ok(());
        }
        Err(format!("{} devices have not {done}: {}", missing(&self.status), self.trouble()))
    }

    pub fn until_signed_in(&mut self) -> Result<(), String> {
        let devices = u64::from(self.setup.devices);
        self.until_none("signed in", |status| devices - status.signed_in - status.asleep)
    }

    pub fn trouble(&self) -> &str {
        self.status.trouble.as_deref().unwrap_or("the server gave no reason; see its log and settings")
    }

    /// Signs every device in.
    pub fn join(&mut self) -> Result<(), String> {
        self.issue_codes()?;
        self.phase("signing in");
        let (start, devices) = (self.totals(), self.setup.devices);
        self.order(Order::Join)?;
        self.until_signed_in()?;
        // A server may listen before it forks, but whatever serves devices exists by now.
        self.probe.iter_mut().for_each(Probe::find_descendants);
        let span = self.since(start);
        self.report.add("sign_ins", "Sign-ins", Value::Rate(f64::from(devices) / span.time.as_secs_f64()));
        self.report.add_cpu(
            "sign_in",
            "CPU a sign-in, with its subscriptions",
            span.cpu_each(devices.into()),
        );
        self.keep_latencies(&[(Wait::SignIn, "sign_in")])
    }

    /// Signs every device in, and weighs the server before and after. Returns its resident bytes after.
    pub fn populate(&mut self) -> Result<Option<u64>, String> {
        self.populate_by(Self::join)
    }

    /// The same, with another way to sign them in.
    pub fn populate_by(&mut self, join: fn(&mut Self) -> Result<(), String>) -> Result<Option<u64>, String> {
        let (empty, kernel_empty) = (self.weigh()?, host::kernel_bytes());
        join(self)?;
        let (settled, kernel) = (self.weigh()?, host::kernel_bytes());
        let Some((empty, settled)) = empty.zip(settled) else { return Ok(None) };
        let devices = f64::from(self.setup.devices);
        let each = |after: u64, before: u64| Value::Bytes((after as f64 - before as f64) / devices);
        self.report.add("resident_empty", "Resident, empty", Value::Bytes(empty as f64));
        self.report.add("resident_settled", "Resident, with the devices", Value::Bytes(settled as f64));
        self.report.add("user_per_device", "Growth a device", each(settled, empty));
        self.report.add("kernel_per_connection", "Kernel memory a connection", each(kernel, kernel_empty));
        self.report
            .note("Kernel memory is the whole host's growth, so it covers both ends of each connection.");
        Ok(Some(settled))
    }

    /// Lets the server settle, and returns its resident bytes if it can be measured.
    pub fn weigh(&mut self) -> Result<Option<u64>, String> {
        if self.probe.is_some() {
            self.phase("letting the server settle");
            self.hold((SETTLE_EACH_DEVICE * self.setup.devices).clamp(SETTLE_MIN, SETTLE_MAX))?;
        }
        self.probe.iter_mut().for_each(Probe::find_descendants);
        Ok(self.probe.as_ref().map(Probe::resident_bytes))
    }

    /// The most that has been seen resident since this was last asked.
    pub fn take_peak_bytes(&mut self) -> u64 {
        std::mem::take(&mut self.peak_bytes)
    }

    /// Waits for the work that the server does after its last answer, such as clearing acknowledged mail.
    pub fn until_quiet(&mut self) -> Result<(), String> {
        const QUIET_CORES: f64 = 0.1;
        let deadline = clock::now() + STALL;
        loop {
            let start = self.totals();
            self.watch(SETTLE_MIN)?;
            if self.since(start).cores().is_none_or(|cores| cores < QUIET_CORES) || clock::now() > deadline {
                return Ok(());
            }
        }
    }

    /// Returns the time from which the load counts.
    pub fn start(&mut self, load: Load) -> Result<Duration, String> {
        self.start_group(Group::FIRST, load)
    }

    pub fn start_group(&mut self, group: Group, load: Load) -> Result<Duration, String> {
        // With a lead, no worker's first operation is late for having waited on its order.
        let lead = if matches!(load.pace, Pace::PerSecond(_)) { self.poll_every } else { Duration::ZERO };
        let time = clock::now() + lead;
        self.order_group(group, Order::Start(load, time)).map(|()| time)
    }

    /// Applies a load to all the devices, and returns what it took until the last answer.
    pub fn apply(&mut self, operation: Operation, pace: Pace, extent: Extent) -> Result<Totals, String> {
        self.apply_load(Load::new(operation, pace, extent))
    }

    pub fn apply_load(&mut self, load: Load) -> Result<Totals, String> {
        let (start, Load { operation, pace, extent, .. }) = (self.totals(), load);
        let started_at = self.start(load)?;
        match (extent, pace) {
            (Extent::Lasting(time), _) => self.hold(time)?,
            (Extent::EachDevice(times), Pace::PerSecond(rate)) => {
                self.hold(Duration::from_secs(u64::from(times) * u64::from(self.setup.devices)) / rate)?;
            }
            (Extent::Operations(total), Pace::PerSecond(rate)) => {
                self.hold(Duration::from_secs(total.into()) / rate)?;
            }
            (_, Pace::InFlight(_)) => {}
        }
        self.until_answered(operation)?;
        // The workers know the end better than the run, which only asks now and then.
        Ok(Totals { time: self.status.load_ended_at.saturating_sub(started_at), ..self.since(start) })
    }

    pub fn until_answered(&mut self, operation: Operation) -> Result<(), String> {
        let answered = match operation {
            Operation::Ping => |status: &Status| status.counts[Count::Pongs],
            Operation::Push => |status: &Status| {
                [Count::Accepted, Count::Refused, Count::Unanswered]
                    .map(|count| status.counts[count])
                    .iter()
                    .sum()
            },
            Operation::OneShot { .. } => {
                |status: &Status| status.counts[Count::Offered].saturating_sub(status.requests_in_flight)
            }
        };
        let open = |status: &Status| status.busy + status.requests_in_flight;
        let patience =
            if let Operation::OneShot { patience, .. } = operation { patience } else { Duration::ZERO };
        if self.persist(self.setup.grace.max(STALL) + patience, open, answered)? {
            return Ok(());
        }
        Err(format!("the server stopped answering: {}", self.trouble()))
    }

    /// Pings every device once. That also shows that the server has read all that they sent before.
    pub fn call_roll(&mut self) -> Result<Totals, String> {
        self.apply(Operation::Ping, Pace::InFlight(IN_FLIGHT), Extent::EachDevice(1))
    }

    /// Waits until all accepted mail has arrived. What does not is lost, and fails the run.
    pub fn until_delivered(&mut self) -> Result<(), String> {
        let delivered = |status: &Status| status.counts[Count::Delivered];
        if self.persist(self.setup.grace, |status| status.undelivered, delivered)? {
            return Ok(());
        }
        self.lost = self.status.undelivered;
        let grace = humantime::format_duration(self.setup.grace);
        Err(format!(
            "{} accepted messages were lost: none of them arrived in the {grace} of --grace",
            self.lost
        ))
    }

    /// Waits until all accepted mail has arrived and been acknowledged.
    pub fn drain(&mut self) -> Result<(), String> {
        self.until_delivered()?;
        self.persist(self.setup.timeout, |status| status.unacknowledged, |_| 0).map(drop)
    }

    /// Puts the latencies so far in the report under these names, and forgets those that are not named.
    pub fn keep_latencies(&mut self, names: &[(Wait, &'static str)]) -> Result<(), String> {
        let latencies = self.take_latencies()?;
        for (wait, name) in names {
            latencies.of(*wait).inspect(|histogram| self.report.add_latency(name, histogram));
        }
        Ok(())
    }

    /// The latencies since they were last taken or kept.
    pub fn take_latencies(&mut self) -> Result<Latencies, String> {
        self.order(Order::Collect)?;
        let mut latencies = Latencies::default();
        self.status.latencies.drain(..).for_each(|bucket| latencies.add(bucket));
        Ok(latencies)
    }

    pub fn probe_proxy(&self) -> Result<Option<Probe>, String> {
        self.server.proxy_pid().map(Probe::attach).transpose()
    }

    pub fn server_log(&self) -> String {
        self.server.log()
    }

    pub fn check_readiness(&self) -> Result<(), String> {
        self.server.check_readiness()
    }

    pub fn kill_node(&mut self) {
        self.phase("killing a node");
        self.server.kill_node();
    }

    pub fn crash_server(&mut self) -> Result<(), String> {
        self.phase("killing and restarting the server");
        if let Some(why) = self.server.crash()? {
            self.report.note(format!("The restart took several tries: {why}"));
        }
        self.probe = self.server.pid.map(Probe::attach).transpose()?;
        // A device that has yet to notice still counts as signed in.
        let (devices, dropped) = (u64::from(self.setup.devices), self.status.counts[Count::Dropped]);
        self.until_none("signed in again", |status| {
            let unaware = devices.saturating_sub(status.counts[Count::Dropped] - dropped);
            devices - status.signed_in + unaware
        })
    }
}
