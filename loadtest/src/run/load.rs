//! The steps that apply a load, wait for its answers and deliveries, and collect its latencies.

use std::time::Duration;

use anyhow::{Result, anyhow};

use super::{Run, STALL_TIMEOUT, Totals};
use crate::clock;
use crate::control::{Command, Extent, Load, Operation, Pace, Status};
use crate::pool::Group;
use crate::tally::{Count, Latencies, LatencyKind};

/// How many operations a closed loop keeps in flight by default.
pub const IN_FLIGHT: u32 = 256;

impl Run<'_> {
    /// Returns the time from which the load counts.
    pub fn start(&mut self, load: Load) -> Result<Duration> {
        self.start_group(Group::FIRST, load)
    }

    pub fn start_group(&mut self, group: Group, load: Load) -> Result<Duration> {
        // With a lead, no worker's first operation is late because its command took time to arrive.
        let lead = if matches!(load.pace, Pace::PerSecond(_)) { self.poll_every } else { Duration::ZERO };
        let time = clock::now() + lead;
        self.command_group(group, Command::Start(load, time)).map(|()| time)
    }

    /// Applies a load to all the devices, and returns what it took until the last answer.
    pub fn apply(&mut self, operation: Operation, pace: Pace, extent: Extent) -> Result<Totals> {
        self.apply_load(Load::new(operation, pace, extent))
    }

    pub fn apply_load(&mut self, load: Load) -> Result<Totals> {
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

    pub fn until_answered(&mut self, operation: Operation) -> Result<()> {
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
        if self.wait_for(self.setup.grace.max(STALL_TIMEOUT) + patience, open, answered)? {
            return Ok(());
        }
        Err(anyhow!("the server stopped answering: {}", self.last_error()))
    }

    /// Pings every device once. That also shows that the server has read all that they sent before.
    pub fn ping_all(&mut self) -> Result<Totals> {
        self.apply(Operation::Ping, Pace::InFlight(IN_FLIGHT), Extent::EachDevice(1))
    }

    /// Waits until all accepted mail has arrived. What does not is lost, and fails the run.
    pub fn until_delivered(&mut self) -> Result<()> {
        let delivered = |status: &Status| status.counts[Count::Delivered];
        if self.wait_for(self.setup.grace, |status| status.undelivered, delivered)? {
            return Ok(());
        }
        self.lost = self.status.undelivered;
        let grace = humantime::format_duration(self.setup.grace);
        Err(anyhow!(
            "{} accepted messages were lost: none of them arrived in the {grace} of --grace",
            self.lost
        ))
    }

    /// Waits until all accepted mail has arrived and been acknowledged.
    pub fn drain(&mut self) -> Result<()> {
        self.until_delivered()?;
        self.wait_for(self.setup.timeout, |status| status.unacknowledged, |_| 0).map(drop)
    }

    /// Puts the latencies so far in the report under these names, and forgets those that are not named.
    pub fn keep_latencies(&mut self, names: &[(LatencyKind, &'static str)]) -> Result<()> {
        let latencies = self.take_latencies()?;
        for (kind, name) in names {
            if let Some(histogram) = latencies.of(*kind) {
                self.report.add_latency(name, histogram);
            }
        }
        Ok(())
    }

    /// The latencies since they were last taken or kept.
    pub fn take_latencies(&mut self) -> Result<Latencies> {
        self.command(Command::TakeLatencies)?;
        let mut latencies = Latencies::default();
        for bucket in self.status.latencies.drain(..) {
            latencies.add(bucket);
        }
        Ok(latencies)
    }
}
