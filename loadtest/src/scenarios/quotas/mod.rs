//! `quotas`: fleet B gets a steady load, alone and then beside a fleet A that is driven past its quotas.

mod phase;

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use bytesize::ByteSize;
use clap::value_parser;

use self::phase::{Phase, PhaseKind};
use crate::budget::Budget;
use crate::control::{Command, Dialect, Extent, Load, Operation, Pace, Request, Selection};
use crate::options::{MessageOptions, Setup, time};
use crate::pool::{self, Group, Workload};
use crate::report::{Report, Value};
use crate::run::Run;
use crate::storage::Storage;
use crate::tally::Count;
use crate::{clock, enrolment, server};

/// Fleet A. B is the fleet of the run's own devices.
const GREEDY: &str = "greedy";
const GREEDY_KEY: &str = "for-load-tests-only";

/// The fraction of `max_rate` that A is offered while it keeps within it.
const WITHIN_QUOTA: f64 = 0.9;

/// The server's first pushes to a device cost more than later ones, which would count against B alone.
const WARM_UP_MAX: Duration = Duration::from_secs(3);

const FILL_ROUND: Duration = Duration::from_millis(250);
const ENROLMENT_PATIENCE: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Quotas {
    /// How long each of the five phases lasts
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = duration)]
    duration: Duration,
    /// Pushes a second to fleet B
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u32).range(1..))]
    rate: u32,
    /// Fleet A's quota of pushes a second
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u32).range(10..=1_000_000))]
    max_rate: u32,
    /// How many times that it is offered
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = value_parser!(u32).range(2..=100))]
    multiple: u32,
    /// Its quota of waiting mail
    #[arg(long, value_name = "SIZE", default_value = "4MiB", value_parser = size)]
    max_stored: u64,
    /// Devices a second that try to join it past its max_devices, which is --devices
    #[arg(long, value_name = "N", default_value_t = 200, value_parser = value_parser!(u32).range(1..=10_000))]
    enrol_rate: u32,
    #[command(flatten)]
    pub setup: Setup,
    #[command(flatten)]
    storage: Storage,
    #[command(flatten)]
    mail: MessageOptions,
}

/// The groups of workers beside B's.
#[derive(Clone, Copy)]
struct FleetAGroups {
    members: Group,
    /// Devices that have A's key, and for which it has no room.
    surplus: Group,
}

impl Quotas {
    pub fn usage_error(&self) -> Option<&'static str> {
        let own =
            self.setup.target.is_some().then_some("quotas needs the run's own server; leave out --target");
        own.or(self.storage.usage_error())
    }

    pub fn execute(&self) -> Result<Report> {
        let mut setup = Setup { named: true, ..self.setup.clone() };
        // The host and the server need room for all three groups.
        let all = Setup { devices: 2 * setup.devices + self.enrol_rate, ..setup.clone() };
        Budget::admit(&all, pool::size(&Setup { workers: None, ..all.clone() })?)
            .map_err(|why| anyhow!("{why}, in both fleets together"))?;
        setup.shards.get_or_insert_with(|| server::shards_for(&all).try_into().unwrap_or(u16::MAX));
        setup.set.splice(..0, self.greedy_settings());
        let _redis = self.storage.install(&mut setup)?;
        let workload = Workload { nodes: self.storage.nodes, ..Workload::recipients(&setup, self.mail) };
        Run::execute("quotas", &setup, workload, |run| {
            let mut phases = Vec::new();
            let outcome = self.drive(run, workload, &mut phases);
            phase::report(&mut run.report, &phases, self.max_rate);
            outcome?;
            phases.iter().try_for_each(|phase| phase.check(self.max_rate, self.storage.nodes))
        })
    }

    fn greedy_settings(&self) -> [String; 5] {
        [
            format!("fleets[1].name={GREEDY}"),
            format!("fleets[1].keys={GREEDY_KEY}"),
            format!("fleets[1].max_devices={}", self.setup.devices),
            format!("fleets[1].max_stored={}", self.max_stored),
            format!("fleets[1].max_rate={}", self.max_rate),
        ]
    }

    fn drive(&self, run: &mut Run, workload: Workload, phases: &mut Vec<Phase>) -> Result<()> {
        run.join()?;
        let greedy = self.enrol_greedy(run, workload)?;
        run.phase("warming up");
        run.apply_load(pushes(self.rate, self.duration.min(WARM_UP_MAX)))?;
        run.drain()?;
        run.keep_latencies(&[])?;

        for kind in [PhaseKind::Alone, PhaseKind::WithinQuotas, PhaseKind::PastRate] {
            phases.push(self.measure(run, greedy, kind)?);
            run.drain()?;
        }
        self.fill(run, greedy.members)?;
        phases.push(self.measure(run, greedy, PhaseKind::Full)?);
        let usage = enrolment::usage(&run.admin()?, GREEDY)?;
        let share = usage.stored_bytes as f64 / self.max_stored as f64;
        run.report.add("stored_to_quota", "A's waiting mail, over max_stored", Value::Ratio(share));

        run.phase("letting fleet A collect its mail");
        self.join(run, greedy.members)?;
        run.drain()?;
        run.until_quiet()?;
        phases.push(self.measure(run, greedy, PhaseKind::AloneAgain)?);
        run.drain()
    }

    fn enrol_greedy(&self, run: &mut Run, workload: Workload) -> Result<FleetAGroups> {
        run.phase("enrolling fleet A");
        let Setup { devices, offset, .. } = self.setup;
        let members = Setup {
            named: false,
            enrolment_key: Some(GREEDY_KEY.into()),
            offset: offset + devices,
            ..self.setup.clone()
        };
        let surplus = Setup {
            devices: self.enrol_rate,
            offset: offset + 2 * devices,
            workers: None,
            ..members.for_absent_devices(self.enrol_rate)
        };
        // A one-shot sign-in has no step in which to fetch a token.
        let surplus_workload =
            Workload { dialect: Dialect::Webpush, ..Workload::absent_recipients(&surplus, self.mail) };
        let greedy = FleetAGroups {
            members: run.add_group(&members, workload)?,
            surplus: run.add_group(&surplus, surplus_workload)?,
        };
        self.join(run, greedy.members).map(|()| greedy)
    }

    fn join(&self, run: &mut Run, members: Group) -> Result<()> {
        run.command_group(members, Command::Join)?;
        let both_fleets = 2 * u64::from(self.setup.devices);
        run.until_none("signed in", |status| both_fleets.saturating_sub(status.signed_in))
    }

    /// Sends A's devices away, and pushes to them until it is at `max_stored`.
    fn fill(&self, run: &mut Run, members: Group) -> Result<()> {
        run.phase("filling fleet A");
        run.command_group(members, Command::Leave { fraction: 1.0, returning: false })?;
        run.until_none("left", |status| status.leaving)?;
        let (admin, began, start) = (run.admin()?, clock::now(), run.counts_of(members));
        // A node goes on for about a second before it sees what the others have stored.
        let slack = 2 * u64::from(self.max_rate) * u64::from(self.storage.nodes);
        let messages_max = self.max_stored / u64::from(self.mail.payload) + slack;
        let (mut accepted, mut accepted_at) = (0, began);
        loop {
            run.start_group(members, pushes(self.multiple * self.max_rate, FILL_ROUND))?;
            run.until_answered(Operation::Push)?;
            let earlier = std::mem::replace(&mut accepted, (run.counts_of(members) - start)[Count::Accepted]);
            let stored = enrolment::usage(&admin, GREEDY)?.stored_bytes;
            if accepted > messages_max {
                bail!("fleet A was let store {accepted} messages, which is past its max_stored");
            } else if accepted > earlier {
                accepted_at = clock::now();
            } else if stored >= self.max_stored / 10 * 9 {
                return Ok(());
            } else if clock::now() > accepted_at + self.setup.grace {
                bail!("fleet A is refused with only {stored} bytes stored: {}", run.last_error());
            }
            run.poll_if_due(began)?;
        }
    }

    fn measure(&self, run: &mut Run, greedy: FleetAGroups, kind: PhaseKind) -> Result<Phase> {
        run.phase(&format!("pushing to fleet B: {}", kind.label()));
        run.keep_latencies(&[])?;
        let groups = [Group::FIRST, greedy.members, greedy.surplus];
        let (start, before) = (run.totals(), groups.map(|group| run.counts_of(group)));
        match kind {
            PhaseKind::Alone | PhaseKind::AloneAgain => {}
            PhaseKind::WithinQuotas => {
                let rate = (f64::from(self.max_rate) * WITHIN_QUOTA) as u32;
                run.start_group(greedy.members, pushes(rate, self.duration))?;
            }
            PhaseKind::PastRate | PhaseKind::Full => {
                run.start_group(greedy.members, pushes(self.multiple * self.max_rate, self.duration))?;
                let sign_in = Operation::OneShot { request: Request::SignIn, patience: ENROLMENT_PATIENCE };
                let load =
                    Load::new(sign_in, Pace::PerSecond(self.enrol_rate), Extent::Lasting(self.duration));
                run.start_group(greedy.surplus, load)?;
            }
        }
        let time = run.apply_load(pushes(self.rate, self.duration))?.time;
        let span = run.since(start);
        run.until_equal("fleet B's undelivered messages", &0, |run| {
            let counts = run.counts_of(Group::FIRST);
            Ok(counts[Count::Accepted].saturating_sub(counts[Count::Delivered]))
        })?;
        let latencies = run.take_latencies()?;
        let [steady, greedy, surplus] = [0, 1, 2].map(|at| run.counts_of(groups[at]) - before[at]);
        Ok(Phase {
            kind,
            time: time.max(self.duration),
            time_at_most: span.time,
            cores: span.cores(),
            latencies,
            steady,
            greedy,
            surplus,
        })
    }
}

fn pushes(rate: u32, time: Duration) -> Load {
    let load = Load::new(Operation::Push, Pace::PerSecond(rate), Extent::Lasting(time));
    Load { selection: Selection::Scattered, ..load }
}

fn duration(text: &str) -> Result<Duration> {
    time(text)
        .ok()
        .filter(|time| !time.is_zero())
        .context("write a time above zero and up to a day, like 10s")
}

fn size(text: &str) -> Result<u64> {
    let bytes = text.parse().map(|size: ByteSize| size.as_u64());
    bytes.ok().filter(|bytes| *bytes >= 10_000).context("write a size of 10KB or more, like 4MiB")
}
