//! `fleet`: named devices on a closed server, their inventory, and a message to all that is traced and recalled.

mod inventory;
mod paging;
mod state;

use anyhow::Result;

use self::inventory::{Inventory, Query};
use self::paging::{Listing, ROWS_MAX};
use self::state::{FleetState, Presence};
use super::topic::{Draft, Message, Outcomes};
use crate::clock;
use crate::control::{Command, Dialect, OWN_SENDER, Subset};
use crate::enrolment::{self, NAME_PREFIX};
use crate::options::{MessageOptions, Setup};
use crate::pool::Workload;
use crate::report::{Report, Value};
use crate::run::Run;
use crate::storage::Storage;
use crate::tally::LatencyKind;

/// How many devices have a presence that is rare. One more may, since they are chosen by remainder.
const HANDFUL: u32 = 5;

/// With fewer, some subset would be empty.
const DEVICES_MIN: u32 = 4 * HANDFUL;

/// A request to sleep is a write to the store, whose queue would not hold those of a large fleet.
const FALLING_ASLEEP_MAX: u32 = 10_000;

const TENTH: Subset = Subset::Remainders { modulus: 10, remainders: 0..1 };

#[derive(clap::Args)]
pub struct Fleet {
    /// The rows that a timed page of the inventory asks for
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..=1000))]
    page_rows: u32,
    #[command(flatten)]
    pub setup: Setup,
    #[command(flatten)]
    storage: Storage,
    #[command(flatten)]
    mail: MessageOptions,
}

impl Fleet {
    pub fn usage_error(&self) -> Option<&'static str> {
        if self.setup.target.is_some() {
            Some("fleet needs the run's own server; leave out --target, or use the scenario rehearse")
        } else if self.setup.dialect.is_some_and(|dialect| dialect != Dialect::Gcm) {
            Some("only GCM has topics; use --dialect gcm")
        } else if self.setup.devices < DEVICES_MIN {
            Some("each presence needs some devices; give --devices 20 or more")
        } else {
            self.storage.usage_error()
        }
    }

    pub fn execute(&self) -> Result<Report> {
        let mut setup = Setup { named: true, ..self.setup.clone() };
        setup.set.insert(0, format!("fleets[0].senders={OWN_SENDER}"));
        let _redis = self.storage.install(&mut setup)?;
        let mut workload = Workload {
            dialect: Dialect::Gcm,
            nodes: self.storage.nodes,
            ..Workload::recipients(&setup, self.mail)
        };
        (workload.behaviour.follows_topic, workload.behaviour.sleeps) = (true, true);
        Run::execute("fleet", &setup, workload, |run| {
            run.join_and_measure_memory()?;
            let mut inventory = Inventory::new(run.admin()?, self.page_rows);
            self.list_connected(run, &mut inventory)?;
            self.trace_and_recall(run, &mut inventory)?;
            self.list_handfuls(run, &mut inventory)?;
            self.list_absent(run, &mut inventory)?;
            run.report.add(
                "slowest_page",
                "Slowest page of the inventory",
                Value::Time(inventory.slowest_page()),
            );
            Ok(())
        })
    }

    fn state(&self) -> FleetState {
        FleetState::all_connected(self.setup.offset..self.setup.offset + self.setup.devices)
    }

    /// A modulus under which each remainder picks a handful of devices, spread over all the names.
    fn modulus(&self) -> u32 {
        self.setup.devices / HANDFUL
    }

    fn subset(&self, remainders: std::ops::Range<u32>) -> Subset {
        Subset::Remainders { modulus: self.modulus(), remainders }
    }

    /// `sequence` counts the messages that went before.
    fn send_to_topic(&self, run: &Run, sequence: u32) -> Result<Message> {
        let sender = run.gcm_sender()?;
        let draft =
            Draft { sequence, due: clock::now(), payload_bytes: self.mail.payload, time_to_live: None };
        draft.send(&sender, &run.setup.gcm.topic)
    }

    fn list_connected(&self, run: &mut Run, inventory: &mut Inventory) -> Result<()> {
        let mut ten_names = enrolment::name(self.setup.offset + self.setup.devices / 2);
        ten_names.pop();
        let queries = [
            Query::new("unfiltered", "unfiltered"),
            Query::new("fleet", "by fleet").of_fleet(),
            Query::new("wide_prefix", "wide prefix").named(NAME_PREFIX),
            Query::new("narrow_prefix", "narrow prefix").named(&ten_names),
            Query::by(Presence::Connected),
        ];
        inventory.time_queries(
            run,
            &self.state(),
            ("all_connected", "Inventory, all connected"),
            &queries,
        )?;
        inventory.read_whole(run, &self.state())
    }

    fn trace_and_recall(&self, run: &mut Run, inventory: &mut Inventory) -> Result<()> {
        let mut state = FleetState { away: TENTH, ..self.state() };
        let (recipients, away) = (u64::from(self.setup.devices), state.count(Presence::Away));
        disconnect(run, TENTH)?;
        inventory.until_counted(run, &state)?;
        run.until_quiet()?;

        run.phase("tracing a message to all");
        run.command(Command::ExpectBroadcast { excluded: TENTH })?;
        let start = run.totals();
        let message = self.send_to_topic(run, 0)?;
        run.report.add(
            "accepted_after",
            "A message to all: accepted after",
            Value::Time(run.since(start).time),
        );
        run.until_delivered()?;
        run.report.add("all_reached", "  reached all connected after", Value::Time(run.since(start).time));
        let traced =
            Outcomes { recipients, acknowledged: recipients - away, waiting: away, ..Outcomes::default() };
        message.until_counted(run, &traced)?;
        let span = run.since(start);
        run.report.add("traced", "  traced to the last after", Value::Time(span.time));
        run.report.add("acknowledged", "  acknowledged", Value::Count(traced.acknowledged));
        list_waiting(run, &message, &state)?;
        run.report.add_cpu("device", "CPU a device, with its ack", span.cpu_each(recipients));
        run.keep_latencies(&[(LatencyKind::Delivery, "to_deliver")])?;
        state.waiting_for_away = 1;
        let queries = [Query::by(Presence::Away), Query::by(Presence::Connected)];
        inventory.time_queries(run, &state, ("tenth_away", "Inventory, a tenth away with mail"), &queries)?;

        run.phase("recalling the message");
        let (began, recalled) = (clock::now(), Outcomes { waiting: 0, recalled: away, ..traced });
        run.report.add("recall_answered", "The recall: answered after", Value::Time(message.recall()?));
        message.until_counted(run, &recalled)?;
        run.report.add("recall_counted", "  counted after", Value::Time(clock::now() - began));
        run.report.add("recalled", "  recalled", Value::Count(away));

        run.phase("letting the absent devices return");
        run.command(Command::Join)?;
        run.until_signed_in()?;
        // A device's mail comes in order, so one that has the later message will never get the recalled one.
        run.phase("sending a later message to all");
        run.command(Command::ExpectBroadcast { excluded: Subset::NONE })?;
        let later = self.send_to_topic(run, 1)?;
        run.drain()?;
        later.until_counted(run, &Outcomes::all_acknowledged(recipients))?;
        message.until_counted(run, &recalled)
    }

    /// The devices that leave or sleep here do the same in [`Self::list_absent`], so that none has to return.
    fn list_handfuls(&self, run: &mut Run, inventory: &mut Inventory) -> Result<()> {
        let last = self.modulus() - 1;
        let state =
            FleetState { asleep: self.subset(1..2), away: self.subset(last..last + 1), ..self.state() };
        disconnect(run, state.away.clone())?;
        put_to_sleep(run, state.asleep.clone(), &state)?;
        let queries = [
            Query::by(Presence::Away),
            Query::by(Presence::Asleep),
            Query { key: "away_by_name", label: "away, wide prefix", ..Query::by(Presence::Away) }
                .named(NAME_PREFIX),
        ];
        inventory.time_queries(run, &state, ("handfuls", "Inventory, a handful each"), &queries)?;
        inventory.time_ban_query(run, state)
    }

    fn list_absent(&self, run: &mut Run, inventory: &mut Inventory) -> Result<()> {
        let half = self.modulus() / 2;
        let mut state = FleetState { away: self.subset(half..self.modulus()), ..self.state() };
        disconnect(run, state.away.clone())?;
        let step = FALLING_ASLEEP_MAX / HANDFUL;
        for first in (2..half).step_by(step as usize) {
            let end = half.min(first + step);
            state.asleep = self.subset(1..end);
            put_to_sleep(run, self.subset(first..end), &state)?;
        }
        state.asleep = self.subset(1..half);
        let connected = || Query::by(Presence::Connected);
        let queries = [
            Query::by(Presence::Away),
            Query::by(Presence::Asleep),
            connected(),
            Query { key: "connected_by_name", label: "connected, wide prefix", ..connected() }
                .named(NAME_PREFIX),
        ];
        inventory.time_queries(run, &state, ("most_absent", "Inventory, a handful connected"), &queries)
    }
}

/// Checks that the message waits for exactly the devices that are away.
fn list_waiting(run: &mut Run, message: &Message, state: &FleetState) -> Result<()> {
    run.phase("listing the devices that it waits for");
    let listing = Listing {
        api: &message.sender,
        path: format!("{}?list=waiting", message.path),
        page_rows: ROWS_MAX,
        expected: state.with(Presence::Away).collect(),
        is_by_name: false,
    };
    let pass = listing.read(run, usize::MAX, |_, _| true)?;
    run.report.add("waiting", "  waiting, and listed", Value::Count(pass.rows as u64));
    run.report.add("waiting_list_pages", "    in pages", Value::Count(pass.pages.len() as u64));
    run.report.add("waiting_list", "    which took", Value::Time(pass.time()));
    run.report.add("waiting_list_worst_page", "    the worst", Value::Time(pass.worst_page()));
    Ok(())
}

fn disconnect(run: &mut Run, devices: Subset) -> Result<()> {
    run.phase("cutting devices off");
    run.command(Command::Disconnect(devices))?;
    run.until_none("left", |status| status.leaving)
}

/// `state` is the fleet's state once these devices sleep.
fn put_to_sleep(run: &mut Run, devices: Subset, state: &FleetState) -> Result<()> {
    run.phase("sending devices to sleep");
    run.command(Command::Sleep(devices))?;
    let sleepers = state.count(Presence::Asleep);
    run.until_none("been sent to sleep", |status| sleepers.saturating_sub(status.asleep))
}
