//! `wake`: devices sleep, and a push to each makes the server wake it with a datagram.

use std::time::Duration;

use anyhow::{Result, bail};

use crate::control::{Command, Extent, Operation, Pace};
use crate::options::{MessageOptions, Setup};
use crate::pool::Workload;
use crate::probe::Probe;
use crate::report::{Report, Value};
use crate::run::{Run, Totals};
use crate::tally::{Count, LatencyKind};

/// How long to listen for a second datagram after a burst's first. `wakeup.address_rate` would allow several.
const BURST_WATCH: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Wake {
    /// Pushes a second, until each device has had one
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..))]
    rate: u32,
    /// Send the datagrams through a `rouse wakeup-proxy`, and measure that too
    #[arg(long, conflicts_with = "target")]
    proxy: bool,
    /// First push so many messages to one device, which must get one datagram; 0 for none
    #[arg(long, value_name = "N", default_value_t = 100)]
    burst: u16,
    #[command(flatten)]
    pub setup: Setup,
    #[command(flatten)]
    mail: MessageOptions,
}

impl Wake {
    pub fn usage_error(&self) -> Option<&'static str> {
        (!self.setup.is_on_loopback())
            .then_some("devices sleep at loopback addresses; give a --target on loopback")
    }

    pub fn execute(&self) -> Result<Report> {
        let mut workload = Workload::recipients(&self.setup, self.mail);
        (workload.behaviour.sleeps, workload.is_proxied) = (true, self.proxy);
        Run::execute("wake", &self.setup, workload, |run| self.drive(run))
    }

    fn drive(&self, run: &mut Run) -> Result<()> {
        // A ping would put off a device's sleep.
        run.command(Command::StopPings)?;
        run.join()?;
        self.until_asleep(run)?;
        if let Some(bytes) = run.settled_memory()? {
            run.report.add("resident_asleep", "Resident, with all asleep", Value::Bytes(bytes as f64));
        }

        if self.burst > 0 {
            self.send_burst(run)?;
        }

        run.phase("waking");
        let proxy = run.probe_proxy()?;
        let (start, proxy_start) = (run.totals(), proxy.as_ref().map(Probe::cpu));
        run.apply(Operation::Push, Pace::PerSecond(self.rate), Extent::EachDevice(1))?;
        run.until_delivered()?;
        run.report.add("wakeups", "Wake-ups", Value::Rate(run.since(start).rate(Count::Wakeups)));
        run.drain()?;
        run.until_quiet()?;
        let span = run.since(start);
        run.report.add_cpu("wakeup", "CPU from push to ack", span.cpu_each(span.counts[Count::Wakeups]));
        if let Some((proxy, before)) = proxy.zip(proxy_start) {
            let cpu =
                Totals { cpu: Some(proxy.cpu() - before), ..span }.cpu_each(span.counts[Count::Wakeups]);
            run.report.add_cpu("proxied_wakeup", "The proxy's CPU a wake-up", cpu);
            let peak = Value::Bytes(proxy.high_water_bytes() as f64);
            run.report.add("proxy_resident_peak", "The proxy, resident at its peak", peak);
        }
        run.keep_latencies(&[
            (LatencyKind::Acceptance, "to_accept"),
            (LatencyKind::Wakeup, "to_datagram"),
            (LatencyKind::Delivery, "to_deliver"),
        ])
    }

    fn until_asleep(&self, run: &mut Run) -> Result<()> {
        run.phase("falling asleep");
        run.until_none("been sent to sleep", |status| u64::from(self.setup.devices) - status.asleep)
    }

    fn send_burst(&self, run: &mut Run) -> Result<()> {
        run.phase("a burst for one device");
        run.command(Command::Burst(self.burst))?;
        run.until_answered(Operation::Push)?;
        run.until_none("had a datagram for a burst", |status| (status.counts[Count::Datagrams] == 0).into())?;
        run.hold(BURST_WATCH)?;
        let datagrams = run.status.counts[Count::Datagrams];
        run.report.add("burst_datagrams", "Datagrams for the burst", Value::Count(datagrams));
        if datagrams > 1 {
            bail!("a burst of {} messages for one device sent {datagrams} datagrams", self.burst);
        }
        run.command(Command::EndBurst)?;
        run.drain()?;
        self.until_asleep(run)?;
        run.keep_latencies(&[])
    }
}
