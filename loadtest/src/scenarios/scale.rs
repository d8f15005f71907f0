//! `scale`: what a start, a sign-in and a push cost in a store, and in one with many times the devices and mail.

use std::time::Duration;

use clap::value_parser;

use crate::fleet::Cast;
use crate::options::{DEVICES_MAX, Mail, Setup, time};
use crate::orders::{Dialect, Extent, Load, Operation, Pace, Request, Selection};
use crate::report::{Grid, Report, Step, Value};
use crate::run::Run;
use crate::tally::Count;

/// Pushes that await their answer while the store is filled. Many share each sync.
const FILL_IN_FLIGHT: u32 = 2048;

#[derive(clap::Args)]
#[command(mut_arg("devices", |devices| devices.default_value("50000").help("Devices in the smaller store")))]
pub struct Scale {
    /// How many times as many devices the larger store has
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = value_parser!(u32).range(2..))]
    factor: u32,
    /// Messages that wait for each device
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = value_parser!(u32).range(1..))]
    messages: u32,
    /// Sign-ins a second, and then pushes a second
    #[arg(long, value_name = "N", default_value_t = 2000, value_parser = value_parser!(u32).range(1..))]
    rate: u32,
    /// How long each of those loads lasts
    #[arg(long, value_name = "TIME", default_value = "15s", value_parser = time)]
    duration: Duration,
    /// The most devices that may be connected at once
    #[arg(long, value_name = "N", default_value_t = 8192, value_parser = value_parser!(u32).range(1..))]
    sockets: u32,
    #[command(flatten)]
    pub setup: Setup,
    #[command(flatten)]
    mail: Mail,
}

impl Scale {
    pub fn misuse(&self) -> Option<&'static str> {
        let Setup { target, dialect, devices, .. } = &self.setup;
        let operations = f64::from(self.rate) * self.duration.as_secs_f64();
        if target.is_some() {
            Some("scale fills and restarts its own server; leave out --target")
        } else if dialect.is_some_and(|dialect| dialect != Dialect::Webpush) {
            Some("scale speaks only webpush; leave out --dialect")
        } else if devices.checked_mul(self.factor).is_none_or(|larger| i64::from(larger) > DEVICES_MAX) {
            Some("the larger store would have too many devices; give a lower --factor")
        } else {
            (!(1.0..=f64::from(*devices)).contains(&operations)).then_some(
                "a load takes each device at most once; make --rate times --duration from 1 to --devices",
            )
        }
    }

    pub fn perform(&self) -> Result<Report, String> {
        let mut steps = Vec::new();
        let smaller = self.run("smaller", self.setup.devices, &mut steps)?;
        if smaller.failure.is_some() {
            return Ok(smaller);
        }
        let mut report = self.run("larger", self.setup.devices * self.factor, &mut steps)?;
        report.audit += smaller.audit;
        smaller.notes.into_iter().for_each(|note| report.note(note));
        if let [smaller, larger] = &steps[..] {
            steps.push(larger.ratios_to(smaller));
        }
        report.grids.push(Grid { key: "stores", title: "Stores", steps });
        report.note("Devices leave without acknowledging, so one that returns gets its mail again.");
        Ok(report)
    }

    fn run(&self, name: &str, devices: u32, steps: &mut Vec<Step>) -> Result<Report, String> {
        // The sockets decide the numbers of shards and workers, which must be the same for both sizes.
        let setup = Setup { devices, ..self.setup.for_absent_devices(self.sockets.min(self.setup.devices)) };
        Run::perform("scale", &setup, Cast::absentees(&setup, self.mail), |run| {
            let mut step = Step::new(name, name);
            self.fill(run, &mut step)?;
            self.measure(run, &mut step)?;
            steps.push(step);
            run.collect_mail()
        })
    }

    fn fill(&self, run: &mut Run, step: &mut Step) -> Result<(), String> {
        run.enroll()?;
        run.phase("storing their mail");
        let load =
            Load::new(Operation::Push, Pace::InFlight(FILL_IN_FLIGHT), Extent::EachDevice(self.messages));
        // A device's messages go together, so that the server reads its record once.
        let counts = run.apply_load(Load { selection: Selection::InRuns(self.messages), ..load })?.counts;
        let missing = counts[Count::Sent] - counts[Count::Accepted];
        if missing > 0 {
            return Err(format!("{missing} messages could not be stored: {}", run.trouble()));
        }
        step.add("devices", "Devices", Value::Count(run.setup.devices.into()));
        step.add("messages", "Messages", Value::Count(counts[Count::Accepted]));
        run.until_quiet()
    }

    fn measure(&self, run: &mut Run, step: &mut Step) -> Result<(), String> {
        let start_up = run.restart_cold()?;
        step.add("stored", "On disk", Value::Bytes(run.stored_bytes() as f64));
        step.add("start_up", "Start-up", Value::Time(start_up.time));
        step.add("start_up_read", "  read by then", Value::Bytes(start_up.read_bytes as f64));
        step.add("idle_read", "  read until idle", Value::Bytes(start_up.read_bytes_until_idle as f64));
        step.add("resident", "  resident when idle", Value::Bytes(run.reset_resident_peak() as f64));

        // Sign-ins go first, while every device has the same mail.
        run.phase("signing in");
        let sign_in = Operation::OneShot { request: Request::SignIn, patience: self.setup.grace };
        let (served, cpu) = self.cost(run, sign_in, Count::Served)?;
        step.add("sign_ins", "Sign-ins, with their mail", Value::Count(served));
        step.add("cpu_per_sign_in", "  CPU each (target 1.5)", Value::Time(cpu));

        run.restart_cold()?;
        run.phase("pushing");
        let (accepted, cpu) = self.cost(run, Operation::Push, Count::Accepted)?;
        step.add("pushes", "Pushes", Value::Count(accepted));
        step.add("cpu_per_push", "  CPU each (target 1.5)", Value::Time(cpu));
        Ok(())
    }

    /// Returns how many operations ended in `success`, and the CPU for each, with the work that was put off.
    fn cost(&self, run: &mut Run, operation: Operation, success: Count) -> Result<(u64, Duration), String> {
        let start = run.totals();
        let load = Load::new(operation, Pace::PerSecond(self.rate), Extent::Lasting(self.duration));
        run.apply_load(Load { selection: Selection::Scattered, ..load })?;
        run.until_flushed()?;
        let span = run.since(start);
        let cpu = span.cpu_each(span.counts[success]);
        let cpu = cpu.ok_or_else(|| format!("the server served nothing: {}", run.trouble()))?;
        Ok((span.counts[success], cpu.total()))
    }
}
