//! The steps of a rehearsal: a trial with one device, the fleet's enrolment, and the messages.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::Value as Json;

use super::options::Rehearse;
use super::target::{Enrolment, Target};
use super::{cleanup, diagnosis};
use crate::control::{Command, Status, Subset};
use crate::report::{Grid, Step, Value};
use crate::run::Run;
use crate::scenarios::topic::{Draft, Message, Outcomes};
use crate::tally::{Count, Counts, LatencyKind};
use crate::{api, clock, enrolment};

/// How long the admin port may take to show that the trial device can sleep.
const WAKE_OFFER_TIMEOUT: Duration = Duration::from_secs(5);
const WAKE_OFFER_POLL_EVERY: Duration = Duration::from_millis(50);

/// How long a message outlives `--timeout`. Mail for devices that cannot be removed should not wait for weeks.
const TIME_TO_LIVE_SLACK: Duration = Duration::from_secs(3600);

/// Devices that are put in the topic between two polls of the workers.
const TOPIC_BATCH: usize = 2048;

pub struct Rehearsal<'a> {
    options: &'a Rehearse,
    target: &'a Target,
    /// The run's own name: its topic, and the start of its devices' names.
    name: &'a str,
    /// Whether the admin port has shown that the server accepts the devices' wake-up addresses.
    may_sleep: bool,
    excluded_counts: Counts,
}

impl<'a> Rehearsal<'a> {
    pub fn new(options: &'a Rehearse, target: &'a Target, name: &'a str) -> Self {
        Self { options, target, name, may_sleep: false, excluded_counts: Counts::default() }
    }

    /// What the workers counted and the report should not: the trial, and a message that the server refused.
    pub fn excluded_counts(&self) -> Counts {
        self.excluded_counts
    }

    pub fn drive(&mut self, run: &mut Run) -> Result<()> {
        self.describe(run);
        // Each sleeper offers its address as soon as it has signed in, as a handset does.
        run.command(Command::Sleep(Subset::Spread {
            among: self.devices(),
            count: self.options.sleepers(),
        }))?;
        self.try_one_device(run)?;
        for count in [Count::Sent, Count::Accepted, Count::Delivered, Count::Datagrams, Count::Wakeups] {
            self.excluded_counts[count] = run.status.counts[count];
        }
        run.keep_latencies(&[])?;
        self.enrol_fleet(run)?;

        let mut steps = Vec::new();
        let outcome = (1..=self.options.messages).try_for_each(|number| {
            steps.push(self.measure_message(run, number)?);
            anyhow::Ok(())
        });
        run.report.grids.push(Grid { key: "messages", title: "Messages to the topic", steps });
        run.keep_latencies(&[
            (LatencyKind::Delivery, "to_deliver_connected"),
            (LatencyKind::Wakeup, "to_datagram"),
            (LatencyKind::DeliveryToSleeper, "to_deliver_asleep"),
        ])?;
        outcome?;
        check_no_duplicates(run)
    }

    fn devices(&self) -> Range<u32> {
        self.options.setup.offset..self.options.setup.offset + self.options.setup.devices
    }

    fn describe(&self, run: &mut Run) {
        let Self { name, target, .. } = self;
        run.phase(&format!("rehearsing as {name}"));
        run.report.note(match &target.enrolment {
            Enrolment::Key(_) => format!("The devices enrol by a shared key. Their topic is {name}."),
            Enrolment::Codes { fleet, .. } => {
                format!("The devices enrol in {fleet} by codes. Their topic and name prefix is {name}.")
            }
        });
        if target.exposes_secrets {
            run.report
                .note("Secrets crossed the network unencrypted. Give --target and --admin https:// URLs.");
        }
        let addresses = target.wake_network.address_count();
        if self.options.sleepers() > addresses {
            run.report.note(format!(
                "The sleepers share the addresses of {}, so wakeup.address_rate paces their datagrams. For a \
                 fleet's real times, give a --wake-range with an address for each device.",
                target.wake_network.range
            ));
        }
    }

    /// Takes the first device through every step. It is a sleeper if any device is.
    fn try_one_device(&mut self, run: &mut Run) -> Result<()> {
        let Range { start: first, end } = self.devices();
        run.phase("trying one device: enrolling");
        self.issue_codes(run, first..first + 1)?;
        run.command(Command::JoinSubset(Subset::Range(first..first + 1)))?;
        self.until_enrolled(run, 1)?;
        for id in run.take_ids(Command::ListRegistrationIds)? {
            self.target.check_sender_of(&id, &self.options.sender)?;
        }
        self.inspect_trial_device(run)?;
        self.put_in_topic_if_needed(run)?;

        let sleepers = self.options.sleepers().min(1);
        self.until_asleep(run, sleepers)?;
        run.phase("trying one device: sending to the topic");
        self.send(run, 0, Subset::Range(first + 1..end))?;
        let datagrams = |status: &Status| status.counts[Count::Datagrams];
        let missing = |status: &Status| u64::from(sleepers).saturating_sub(datagrams(status));
        if !run.wait_for(run.setup.grace, missing, datagrams)? {
            return Err(diagnosis::no_datagram(&self.target.wake_network));
        }
        run.drain()
    }

    /// Asks the admin port, if there is one, whether the fleet has room and whether the device may sleep.
    fn inspect_trial_device(&mut self, run: &mut Run) -> Result<()> {
        let Some(admin) = &self.target.admin else { return Ok(()) };
        let id = run.take_ids(Command::ListDeviceIds)?.pop().context("the trial device has no id")?;
        let read_report = || anyhow::Ok(admin.json::<Json>("GET", &format!("/api/devices/{id}"), "")?.body);
        let report = read_report().map_err(|error| match api::status_of(&error) {
            Some(404) => {
                anyhow!("the admin port does not know the device; give --admin the server of --target")
            }
            _ => error,
        })?;
        let fleet =
            report["fleet"].as_str().context("the device joined no fleet; have any proxy pass /e/ on")?;
        let usage = enrolment::usage(admin, fleet)?;
        // The count may or may not include the trial device yet. The server refuses a device too many in any case.
        let room = usage.max_devices.map_or(u64::MAX, |most| (most + 1).saturating_sub(usage.devices));
        ensure!(
            u64::from(run.setup.devices) <= room,
            "the fleet {fleet} has room for about {room} devices under its max_devices; raise that quota, or use \
             fewer --devices"
        );

        if self.options.sleepers() == 0 {
            return Ok(());
        }
        let deadline = clock::now() + WAKE_OFFER_TIMEOUT.min(run.setup.grace);
        while run.status.asleep == 0 && read_report()?["socket"]["may_sleep"] != true {
            run.hold(WAKE_OFFER_POLL_EVERY)?;
            self.check_not_rejected(run)?;
            if clock::now() > deadline {
                return Err(diagnosis::no_wake_network(&self.target.wake_network));
            }
        }
        self.may_sleep = true;
        Ok(())
    }

    fn enrol_fleet(&self, run: &mut Run) -> Result<()> {
        let Range { start: first, end } = self.devices();
        self.issue_codes(run, first + 1..end)?;
        run.phase("enrolling, registering and following the topic");
        let (start, devices) = (run.totals(), u64::from(run.setup.devices));
        run.command(Command::Join)?;
        self.until_enrolled(run, devices)?;
        let span = run.since(start);
        run.report.add("all_enrolled", "All enrolled and registered after", Value::Time(span.time));
        let rate = (devices - 1) as f64 / span.time.as_secs_f64();
        run.report.add("enrolments", "  enrolments", Value::Rate(rate));
        run.report.add_cpu("enrolment", "CPU an enrolment, with its app", span.cpu_each(devices - 1));
        run.keep_latencies(&[(LatencyKind::SignIn, "to_enrol")])?;

        let began = clock::now();
        if self.put_in_topic_if_needed(run)? {
            run.report.add("all_in_topic", "All put in the topic after", Value::Time(clock::now() - began));
            run.report.note("The fleet has own_topics = false, so the sender put the devices in the topic.");
        }
        run.report.add("sleepers", "Sleepers", Value::Count(self.options.sleepers().into()));
        Ok(())
    }

    fn issue_codes(&self, run: &mut Run, devices: Range<u32>) -> Result<()> {
        let Enrolment::Codes { fleet, admin } = &self.target.enrolment else { return Ok(()) };
        run.issue_codes(admin, fleet, &format!("{}-", self.name), devices)
    }

    fn until_enrolled(&self, run: &mut Run, devices: u64) -> Result<()> {
        run.until_none("enrolled", |status| {
            missing_unless_rejected(status, devices.saturating_sub(status.signed_in + status.asleep))
        })?;
        self.check_not_rejected(run)
    }

    fn check_not_rejected(&self, run: &Run) -> Result<()> {
        match &run.status.rejection {
            Some(rejection) => Err(diagnosis::rejected(rejection, &self.options.sender)),
            None => Ok(()),
        }
    }

    /// Has the sender put the devices in the topic if they may not follow it themselves. Returns whether it did.
    fn put_in_topic_if_needed(&self, run: &mut Run) -> Result<bool> {
        if !run.status.is_topic_forbidden {
            return Ok(false);
        }
        run.phase("putting devices in the topic");
        let began = clock::now();
        for ids in run.take_ids(Command::ListRegistrationIds)?.chunks(TOPIC_BATCH) {
            let path = |id: &String| format!("/fcm/topics/{}/{}", self.name, api::escape(id));
            let paths = Vec::from_iter(ids.iter().map(path));
            if let Some(unfinished) = self.target.sender.call_each("PUT", &paths, cleanup::connections(run)) {
                bail!("cannot put the devices in the topic: {}", unfinished.error);
            }
            run.poll_if_due(began)?;
        }
        Ok(true)
    }

    fn until_asleep(&self, run: &mut Run, sleepers: u32) -> Result<()> {
        if sleepers == 0 {
            return Ok(());
        }
        run.phase("waiting for the server to send the sleepers to sleep");
        let awake = |status: &Status| u64::from(sleepers).saturating_sub(status.asleep);
        let missing = |status: &Status| missing_unless_rejected(status, awake(status));
        if !run.wait_for(run.setup.grace, missing, |status| status.asleep)? {
            return Err(diagnosis::still_awake(
                awake(&run.status),
                &self.target.wake_network,
                self.may_sleep,
            ));
        }
        self.check_not_rejected(run)
    }

    /// Sends a message that all but the `absent` devices must get. Returns it, and when it was sent.
    fn send(&mut self, run: &mut Run, sequence: u32, absent: Subset) -> Result<(Message, Duration)> {
        let before = run.status.counts;
        run.command(Command::ExpectBroadcast { excluded: absent })?;
        let due = clock::now();
        run.command(Command::TimeWakeups(due))?;
        let time_to_live = Some(run.setup.timeout + TIME_TO_LIVE_SLACK);
        let draft = Draft { sequence, due, payload_bytes: self.options.mail.payload, time_to_live };
        let outcome = draft.send(&self.target.sender, self.name);
        if outcome.is_err() {
            // The workers have booked the copies as accepted, and nobody is owed them.
            let copies = (run.status.counts - before)[Count::Accepted];
            for count in [Count::Sent, Count::Accepted, Count::Outstanding] {
                self.excluded_counts[count] += copies;
            }
        }
        Ok((outcome?, due))
    }

    fn measure_message(&mut self, run: &mut Run, number: u32) -> Result<Step> {
        self.until_asleep(run, self.options.sleepers())?;
        run.phase(&format!("sending message {number} to the topic"));
        let (start, devices) = (run.totals(), u64::from(run.setup.devices));
        let (message, sent_at) = self.send(run, number, Subset::NONE)?;
        let elapsed = || Value::Time(clock::now() - sent_at);

        let mut step = Step::new(&number.to_string(), &number.to_string());
        step.add("accepted", "Accepted after", elapsed());
        run.until_delivered()?;
        step.add("all_reached", "Reached every device after", elapsed());
        run.drain()?;
        message.until_counted(run, &Outcomes::all_acknowledged(devices))?;
        step.add("all_acknowledged", "Counted as acknowledged by all after", elapsed());
        let span = run.since(start);
        step.add("woken", "Sleepers woken by UDP", Value::Count(span.counts[Count::Wakeups]));
        if let Some(cpu) = span.cpu_each(devices) {
            step.add("cpu_per_device", "CPU a device", Value::Time(cpu.total()));
        }
        Ok(step)
    }
}

/// A rejected device would try again for ever, so a rejection ends the wait for it.
fn missing_unless_rejected(status: &Status, missing: u64) -> u64 {
    if status.rejection.is_some() { 0 } else { missing }
}

/// Delivery is at least once, but only a socket that breaks before its ack is a reason for a second copy.
fn check_no_duplicates(run: &Run) -> Result<()> {
    let counts = run.status.counts;
    let (duplicates, broken) =
        (counts[Count::Duplicated], counts[Count::Dropped] + counts[Count::FailedSignIns]);
    ensure!(duplicates <= broken, "{duplicates} messages arrived twice, and only {broken} sockets broke");
    Ok(())
}
