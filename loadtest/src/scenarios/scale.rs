//! `scale`: what a start, a sign-in and a push cost in a store, and in one with many times the devices and mail.

use anyhow::{Result, anyhow, bail};
use clap::value_parser;

use crate::control::{Dialect, Extent, Load, Operation, Pace, Request, Selection};
use crate::options::{DEVICES_MAX, MessageOptions, Setup};
use crate::pool::Workload;
use crate::report::{Grid, Report, Step, Value};
use crate::run::{IN_FLIGHT, Run};
use crate::tally::Count;

/// Pushes that await their answer while the store is filled. Many share each sync.
const FILL_IN_FLIGHT: u32 = 2048;
const TOP_UPS_MAX: u32 = 5;

#[derive(clap::Args)]
#[command(mut_arg("devices", |devices| devices.default_value("50000").help("Devices in the smaller store")))]
#[command(mut_arg("payload", |payload| payload.default_value("128")))]
pub struct Scale {
    /// How many times as many devices the larger store has
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = value_parser!(u32).range(2..))]
    factor: u32,
    /// Messages that wait for each device
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = value_parser!(u32).range(1..))]
    messages: u32,
    /// How many devices sign in
    #[arg(long, value_name = "N", default_value_t = 30_000, value_parser = value_parser!(u32).range(1..))]
    sign_ins: u32,
    /// Sign-ins a second
    #[arg(long, value_name = "N", default_value_t = 2000, value_parser = value_parser!(u32).range(1..))]
    sign_in_rate: u32,
    /// How many pushes follow; they should be enough for several compactions
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = value_parser!(u32).range(1..))]
    pushes: u32,
    /// Pushes a second
    #[arg(long, value_name = "N", default_value_t = 5000, value_parser = value_parser!(u32).range(1..))]
    push_rate: u32,
    /// Go as fast as the server answers instead, with so many awaiting their answer at once
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    #[arg(conflicts_with_all = ["sign_in_rate", "push_rate"])]
    in_flight: Option<u32>,
    /// End with every device collecting its mail, so that the audit covers all of it
    #[arg(long)]
    collect: bool,
    /// The most devices that may be connected at once
    #[arg(long, value_name = "N", default_value_t = 8192, value_parser = value_parser!(u32).range(1..))]
    sockets: u32,
    #[command(flatten)]
    pub setup: Setup,
    #[command(flatten)]
    mail: MessageOptions,
}

impl Scale {
    pub fn usage_error(&self) -> Option<&'static str> {
        let Setup { target, dialect, devices, .. } = &self.setup;
        if target.is_some() {
            Some("scale fills and restarts its own server; leave out --target")
        } else if dialect.is_some_and(|dialect| dialect != Dialect::Webpush) {
            Some("scale speaks only webpush; leave out --dialect")
        } else if devices.checked_mul(self.factor).is_none_or(|larger| i64::from(larger) > DEVICES_MAX) {
            Some("the larger store would have too many devices; give a lower --factor")
        } else if self.in_flight.is_some_and(|in_flight| in_flight > self.sockets.min(*devices)) {
            Some("each sign-in needs a device and a socket; give a lower --in-flight")
        } else {
            (self.sign_ins > *devices).then_some("a device signs in at most once; give fewer --sign-ins")
        }
    }

    pub fn execute(&self) -> Result<Report> {
        let mut steps = Vec::new();
        let smaller = self.run("smaller", self.setup.devices, &mut steps)?;
        if smaller.failure.is_some() {
            return Ok(smaller);
        }
        let mut report = self.run("larger", self.setup.devices * self.factor, &mut steps)?;
        report.audit += smaller.audit;
        for note in smaller.notes {
            report.note(note);
        }
        if let [smaller, larger] = &steps[..] {
            steps.push(larger.ratios_to(smaller));
        }
        report.grids.push(Grid { key: "stores", title: "Stores", steps });
        report.note(if self.collect {
            "Devices leave without acknowledging, so one that returns gets its mail again."
        } else {
            "Mail that no device came for counts as outstanding. With --collect, all of it is audited."
        });
        Ok(report)
    }

    fn run(&self, name: &str, devices: u32, steps: &mut Vec<Step>) -> Result<Report> {
        // The sockets decide the numbers of shards and workers, which must be the same for both sizes.
        let setup = Setup { devices, ..self.setup.for_absent_devices(self.sockets.min(self.setup.devices)) };
        Run::execute("scale", &setup, Workload::absent_recipients(&setup, self.mail), |run| {
            let mut step = Step::new(name, name);
            self.fill(run, &mut step)?;
            self.measure(run, &mut step)?;
            steps.push(step);
            if self.collect { run.collect_mail() } else { Ok(()) }
        })
    }

    fn fill(&self, run: &mut Run, step: &mut Step) -> Result<()> {
        run.store_devices()?;
        run.phase("storing their mail");
        let load =
            Load::new(Operation::Push, Pace::InFlight(FILL_IN_FLIGHT), Extent::EachDevice(self.messages));
        // A device's messages go together, so that the server reads its record once.
        run.apply_load(Load { selection: Selection::InRuns(self.messages), ..load })?;
        // A store that falls behind refuses some, which a gentler load makes up for.
        let wanted = u64::from(run.setup.devices) * u64::from(self.messages);
        for top_ups in 0.. {
            let missing = wanted - run.status.counts[Count::Accepted];
            if missing == 0 {
                break;
            } else if top_ups == TOP_UPS_MAX {
                bail!("{missing} messages could not be stored: {}", run.last_error());
            }
            run.report.note(format!("{missing} messages were refused, and went to other devices instead."));
            run.until_flushed()?;
            let extent = Extent::Operations(missing.try_into().unwrap_or(u32::MAX));
            let load = Load::new(Operation::Push, Pace::InFlight(IN_FLIGHT), extent);
            run.apply_load(Load { selection: Selection::Scattered, ..load })?;
        }
        step.add("devices", "Devices", Value::Count(run.setup.devices.into()));
        step.add("messages", "Messages", Value::Count(wanted));
        run.until_quiet()
    }

    fn measure(&self, run: &mut Run, step: &mut Step) -> Result<()> {
        run.restart_cold()?;
        step.add("stored", "On disk", Value::Bytes(run.stored_bytes() as f64));

        // Sign-ins go first, while every device has the same mail.
        run.phase("signing in");
        let sign_in = Operation::OneShot { request: Request::SignIn, patience: self.setup.grace };
        cost(
            run,
            self.load(sign_in, self.sign_ins, self.sign_in_rate),
            Count::Served,
            ("sign_in", "Sign-ins, with their mail"),
            step,
        )?;
        let counts = run.status.counts;
        if let unserved @ 1.. = counts[Count::Offered] - counts[Count::Served] {
            bail!("{unserved} devices did not get all their mail: {}", run.last_error());
        } else if let missed @ 1.. = counts[Count::NotOffered] {
            run.report.note(format!(
                "{missed} sign-ins could not be offered, so the loads differ. Lower --sign-in-rate."
            ));
        }

        // By this point the compactions that filling the store caused are over.
        let start_up = run.measure_start_up()?;
        step.add("start_up", "Start-up", Value::Time(start_up.time));
        step.add("start_up_read", "  read by then", Value::Bytes(start_up.read_bytes as f64));
        step.add("idle_read", "  read until idle", Value::Bytes(start_up.read_bytes_until_idle as f64));
        step.add("start_up_table_reads", "  reads of tables until idle", Value::Count(start_up.table_reads));

        run.restart_cold()?;
        step.add("resident", "  resident when idle", Value::Bytes(run.reset_resident_peak() as f64));
        run.phase("pushing");
        cost(
            run,
            self.load(Operation::Push, self.pushes, self.push_rate),
            Count::Accepted,
            ("push", "Pushes"),
            step,
        )
    }

    fn load(&self, operation: Operation, count: u32, rate: u32) -> Load {
        let pace = self.in_flight.map_or(Pace::PerSecond(rate), Pace::InFlight);
        Load { selection: Selection::Scattered, ..Load::new(operation, pace, Extent::Operations(count)) }
    }
}

/// Reports what each operation that ended in `success` cost, with the work that was put off.
fn cost(
    run: &mut Run,
    load: Load,
    success: Count,
    (key, label): (&str, &str),
    step: &mut Step,
) -> Result<()> {
    let bytes = |run: &Run| [run.read_bytes(), run.written_bytes().unwrap_or(0)];
    let (start, bytes_before) = (run.totals(), bytes(run));
    let compacting_before = run.compaction_cpu();
    run.apply_load(load)?;
    run.until_flushed()?;
    let (span, bytes_after) = (run.since(start), bytes(run));
    let count = span.counts[success];
    let cpu =
        span.cpu_each(count).ok_or_else(|| anyhow!("the server served nothing: {}", run.last_error()))?;
    let [read, written] = [0, 1].map(|at| (bytes_after[at] - bytes_before[at]) as f64 / count as f64);
    step.add(&format!("{key}_count"), label, Value::Count(count));
    step.add(&format!("cpu_per_{key}"), "  CPU each (target 1.5)", Value::Time(cpu.total()));
    step.add(&format!("user_cpu_per_{key}"), "    in user space", Value::Time(cpu.user));
    let compacting = run.compaction_cpu().saturating_sub(compacting_before).div_f64(count as f64);
    step.add(&format!("compaction_cpu_per_{key}"), "    in flushes and compactions", Value::Time(compacting));
    step.add(&format!("read_per_{key}"), "  read for each", Value::Bytes(read));
    step.add(&format!("written_per_{key}"), "  written for each", Value::Bytes(written));
    Ok(())
}
