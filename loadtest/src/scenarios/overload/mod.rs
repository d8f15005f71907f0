//! `overload`: the useful rate of a server whose store is its bottleneck, when it is offered more than it can do.

mod bottleneck;

use std::time::Duration;

use anyhow::{Result, bail};
use clap::value_parser;

use self::bottleneck::{Bottleneck, BottleneckOptions};
use crate::control::{Command, Dialect, Extent, Load, Operation, Pace, Request, Selection};
use crate::options::{MessageOptions, Setup, time};
use crate::pool::Workload;
use crate::report::{Curve, Grid, Report, Step, Value};
use crate::run::{self, Run, Totals};
use crate::server::memory_budgets;
use crate::storage::Store;
use crate::tally::{Count, Latencies, LatencyKind};

/// With less than this fraction of a load offered, the report says so.
const OFFERED_MIN: f64 = 0.95;

#[derive(clap::Args)]
#[command(mut_arg("devices", |devices| devices.default_value("100000")))]
#[command(mut_arg("payload", |payload| payload.default_value("4096")))]
pub struct Overload {
    /// The kinds of request to offer, one after the other
    #[arg(long, value_delimiter = ',', default_value = "sign-in,push")]
    requests: Vec<Request>,
    /// The loads to offer, as multiples of what the server can do
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "1,2,5,10")]
    #[arg(value_parser = value_parser!(u32).range(1..=1000))]
    multiples: Vec<u32>,
    /// How long each load is measured, once it has run for as long as --patience
    #[arg(long, value_name = "TIME", default_value = "15s", value_parser = time)]
    duration: Duration,
    /// How long a client waits before it hangs up
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = time)]
    patience: Duration,
    /// Requests that await their answer at once, while finding what the server can do
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = value_parser!(u32).range(1..))]
    in_flight: u32,
    /// The most clients that may be waiting at once; more are not offered
    #[arg(long, value_name = "N", default_value_t = 30_000, value_parser = value_parser!(u32).range(1..))]
    sockets: u32,
    #[command(flatten)]
    bottleneck_options: BottleneckOptions,
    #[command(flatten)]
    pub setup: Setup,
    #[command(flatten)]
    mail: MessageOptions,
}

/// What came of one load, once it was steady.
struct Outcome {
    span: Totals,
    latencies: Latencies,
    disk_reads: Option<u64>,
    /// From the idle server to its peak.
    growth_bytes: u64,
}

impl Overload {
    pub fn usage_error(&self) -> Option<&'static str> {
        let Setup { target, dialect, set, .. } = &self.setup;
        if target.is_some() {
            Some("overload slows and restarts its own server; leave out --target")
        } else if dialect.is_some_and(|dialect| dialect != Dialect::Webpush) {
            Some("overload speaks only webpush; leave out --dialect")
        } else if set.iter().any(|setting| setting.starts_with("store=")) {
            Some("overload makes its own store; use --store")
        } else if self.duration.is_zero() || self.patience.is_zero() {
            Some("give a --duration and a --patience of more than 0")
        } else if !self.multiples.is_sorted_by(|one, next| one < next) {
            Some("give --multiples in rising order")
        } else {
            (self.in_flight > self.sockets.min(self.setup.devices))
                .then_some("each request needs a device and a socket; give a lower --in-flight")
        }
    }

    pub fn execute(&self) -> Result<Report> {
        run::catch_signals();
        let mut setup = self.setup.for_absent_devices(self.sockets);
        let bottleneck = Bottleneck::install(&self.bottleneck_options, &mut setup)?;
        Run::execute("overload", &setup, Workload::absent_recipients(&setup, self.mail), |run| {
            run.report.server += &format!("; {}", bottleneck.describe());
            run.store_devices()?;
            bottleneck.check()?;
            let mut growth_bytes = 0;
            // Sign-ins go first, while the devices have no mail.
            for request in
                [Request::SignIn, Request::Push].into_iter().filter(|kind| self.requests.contains(kind))
            {
                growth_bytes = growth_bytes.max(self.offer_each_multiple(run, &bottleneck, request)?);
            }
            self.compare_memory(run, growth_bytes)?;
            run.collect_mail()
        })
    }

    /// Returns the most that the server's memory grew by.
    fn offer_each_multiple(&self, run: &mut Run, bottleneck: &Bottleneck, request: Request) -> Result<u64> {
        let (key, title, plot, plot_title) = match request {
            Request::SignIn => {
                ("sign_ins", "Sign-ins", "sign-ins", "Useful sign-ins a second, by the load offered")
            }
            Request::Push => ("pushes", "Pushes", "pushes", "Useful pushes a second, by the load offered"),
        };
        let closed = self.offer(run, bottleneck, request, Pace::InFlight(self.in_flight))?;
        let capacity = closed.span.rate(Count::Served);
        if closed.span.counts[Count::Served] == 0 {
            bail!("nothing was served in time ({}); make the store less slow", run.last_error());
        }
        let mut steps = vec![closed.describe(Step::new("closed_loop", "closed loop"), capacity)];
        let (mut points, mut growth_bytes) = (Vec::new(), closed.growth_bytes);
        for multiple in &self.multiples {
            let rate = (capacity * f64::from(*multiple)).ceil() as u32;
            let outcome = self.offer(run, bottleneck, request, Pace::PerSecond(rate))?;
            let offered = outcome.span.rate(Count::Offered);
            if offered < OFFERED_MIN * f64::from(rate) {
                let (offered, rate) = (Value::Rate(offered), Value::Rate(rate.into()));
                let advice = "Slow the store more, or raise --sockets and --devices.";
                run.report
                    .notes
                    .push(format!("{title}: only {offered} of {rate} could be offered. {advice}"));
            }
            steps.push(
                outcome.describe(Step::new(&format!("{multiple}x"), &format!("{multiple}×")), capacity),
            );
            points.push((offered / capacity, outcome.span.rate(Count::Served)));
            growth_bytes = growth_bytes.max(outcome.growth_bytes);
        }

        let peak = points.iter().map(|(_, useful)| *useful).fold(capacity, f64::max);
        run.report.add(&format!("{key}_peak"), &format!("{title}: the peak useful rate"), Value::Rate(peak));
        if let Some((multiple, useful)) = points.last() {
            let label = format!("  useful at {multiple:.1}×, as a share of that (target 0.8)");
            run.report.add(&format!("{key}_last_to_peak"), &label, Value::Ratio(useful / peak));
        }
        run.report.grids.push(Grid { key, title, steps });
        run.report.curves.push(Curve { name: plot, title: plot_title, points });
        Ok(growth_bytes)
    }

    /// Offers one load to a server that has just started, so that no load finds another's devices in memory.
    fn offer(&self, run: &mut Run, bottleneck: &Bottleneck, request: Request, pace: Pace) -> Result<Outcome> {
        run.restart_cold()?;
        let (idle_bytes, start) = (run.reset_resident_peak(), run.totals());
        // A load needs a warm-up: even a server that will collapse answers in time until its queue outlasts --patience.
        let (load, warm_up) = match pace {
            Pace::PerSecond(rate) => (Value::Rate(rate.into()).to_string(), self.patience),
            Pace::InFlight(count) => (format!("{count} at a time"), self.patience / 5),
        };
        let load = format!("{}, {load}", if request == Request::Push { "pushes" } else { "sign-ins" });
        run.phase(&format!("offering {load}"));
        let operation = Operation::OneShot { request, patience: self.patience };
        let extent = Extent::Lasting(warm_up + self.duration + self.setup.timeout);
        bottleneck.set_slow(true);
        run.start(Load { selection: Selection::Scattered, ..Load::new(operation, pace, extent) })?;
        run.hold(warm_up)?;

        run.take_latencies()?;
        let (steady, reads_before) = (run.totals(), bottleneck.disk_reads());
        run.hold(self.duration)?;
        let outcome = Outcome {
            latencies: run.take_latencies()?,
            span: run.since(steady),
            disk_reads: bottleneck.disk_reads().zip(reads_before).map(|(after, before)| after - before),
            growth_bytes: run.resident_peak_bytes().saturating_sub(idle_bytes),
        };

        run.command(Command::Stop)?;
        bottleneck.set_slow(false);
        run.until_answered(operation)?;
        let whole = run.since(start).counts;
        if whole[Count::Offered] + whole[Count::NotOffered] > self.setup.devices.into() {
            let text = format!(
                "With {load}, devices came round again and may have been in memory. Raise --devices."
            );
            run.report.notes.push(text);
        }
        Ok(outcome)
    }

    fn compare_memory(&self, run: &mut Run, growth_bytes: u64) -> Result<()> {
        let mut budgets = memory_budgets(run.setup)?;
        budgets.retain(|(name, _)| {
            self.bottleneck_options.store == Store::Embedded || !name.starts_with("embedded.")
        });
        let total: u64 = budgets.iter().map(|(_, bytes)| bytes).sum();
        run.report.add("growth_peak", "Memory growth, at its peak", Value::Bytes(growth_bytes as f64));
        run.report.add("budgets", "Memory budgets, together", Value::Bytes(total as f64));
        for (name, bytes) in budgets {
            run.report.add(&name.replace('.', "_"), &format!("  {name}"), Value::Bytes(bytes as f64));
        }
        Ok(())
    }
}

impl Outcome {
    fn describe(&self, mut step: Step, capacity: f64) -> Step {
        let rate = |count| Value::Rate(self.span.rate(count));
        let latency = |quantile| {
            let served = self.latencies.of(LatencyKind::Service);
            Value::Time(Duration::from_micros(served.map_or(0, |served| served.value_at_quantile(quantile))))
        };
        step.add("offered", "Offered", rate(Count::Offered));
        step.add(
            "multiple",
            "  times the closed loop",
            Value::Ratio(self.span.rate(Count::Offered) / capacity),
        );
        step.add("not_offered", "Due, and not offered", rate(Count::NotOffered));
        step.add("useful", "Useful", rate(Count::Served));
        step.add("p50", "  latency, p50", latency(0.5));
        step.add("p99", "  latency, p99", latency(0.99));
        step.add("shed", "Refused: 503 or 1013", rate(Count::Shed));
        step.add("timed_out", "Timed out", rate(Count::TimedOut));
        step.add("failed", "Failed otherwise", rate(Count::Failed));
        if let Some(reads) = self.disk_reads {
            step.add("disk_reads", "Disk reads", Value::Rate(reads as f64 / self.span.time.as_secs_f64()));
        }
        step.add("cpu", "Server's cores", Value::Ratio(self.span.cores().unwrap_or_default()));
        step.add("growth", "Memory growth", Value::Bytes(self.growth_bytes as f64));
        step
    }
}
