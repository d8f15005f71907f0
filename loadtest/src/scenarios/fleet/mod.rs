//! `fleet`: named devices on a closed server, their inventory, and a message to all that is traced and recalled.

mod census;
mod inventory;
mod paging;
mod trace;

use self::census::{Census, Presence};
use self::inventory::{Inventory, Query};
use self::trace::{Message, Outcomes};
use crate::clock;
use crate::enrolment::{self, NAME_PREFIX};
use crate::options::{Mail, Setup};
use crate::orders::{Dialect, Order, Subset};
use crate::pool::Cast;
use crate::report::{Report, Value};
use crate::run::Run;
use crate::storage::Storage;
use crate::tally::Wait;

/// How many devices have a presence that is rare. One more may, since they are chosen by remainder.
const HANDFUL: u32 = 5;

/// With fewer, some subset would be empty.
const DEVICES_MIN: u32 = 4 * HANDFUL;

/// A request to sleep is a write to the store, whose queue would not hold those of a large fleet.
const FALLING_ASLEEP_MAX: u32 = 10_000;

const TENTH: Subset = Subset { modulus: 10, remainders: 0..1 };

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
    mail: Mail,
}

impl Fleet {
    pub fn misuse(&self) -> Option<&'static str> {
        if self.setup.target.is_some() {
            Some("fleet needs the run's own server; leave out --target")
        } else if self.setup.dialect.is_some_and(|dialect| dialect != Dialect::Gcm) {
            Some("only GCM has topics; use --dialect gcm")
        } else if self.setup.devices < DEVICES_MIN {
            Some("each presence needs some devices; give --devices 20 or more")
        } else {
            self.storage.misuse()
        }
    }

    pub fn perform(&self) -> Result<Report, String> {
        let mut setup = Setup { named: true, ..self.setup.clone() };
        setup.set.insert(0, format!("fleets[0].senders={}", crate::worker::xmpp::SENDER));
        let _redis = self.storage.install(&mut setup)?;
        let mut cast =
            Cast { dialect: Dialect::Gcm, nodes: self.storage.nodes, ..Cast::recipients(&setup, self.mail) };
        (cast.habits.follows_topic, cast.habits.sleeps) = (true, true);
        Run::perform("fleet", &setup, cast, |run| {
            run.populate()?;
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

    fn census(&self) -> Census {
        Census::all_connected(self.setup.offset..self.setup.offset + self.setup.devices)
    }

    /// Each remainder of this is a handful of devices, spread over all the names.
    fn modulus(&self) -> u32 {
        self.setup.devices / HANDFUL
    }

    fn subset(&self, remainders: std::ops::Range<u32>) -> Subset {
        Subset { modulus: self.modulus(), remainders }
    }

    fn list_connected(&self, run: &mut Run, inventory: &mut Inventory) -> Result<(), String> {
        let mut ten_names = enrolment::name(self.setup.offset + self.setup.devices / 2);
        ten_names.pop();
        let queries = [
            Query::new("unfiltered", "unfiltered"),
            Query::new("fleet", "by fleet").of_fleet(),
            Query::new("wide_prefix", "wide prefix").named(NAME_PREFIX),
            Query::new("narrow_prefix", "narrow prefix").named(&ten_names),
            Query::by(Presence::Connected),
        ];
        inventory.survey(run, &self.census(), ("all_connected", "Inventory, all connected"), &queries)?;
        inventory.read_whole(run, &self.census())
    }

    fn trace_and_recall(&self, run: &mut Run, inventory: &mut Inventory) -> Result<(), String> {
        let mut census = Census { away: TENTH, ..self.census() };
        let (recipients, away) = (u64::from(self.setup.devices), census.count(Presence::Away));
        dismiss(run, TENTH)?;
        inventory.until_counted(run, &census)?;
        run.until_quiet()?;

        run.phase("tracing a message to all");
        run.order(Order::Expect { recalled: TENTH })?;
        let start = run.totals();
        let message = Message::send(run, 0, self.mail.payload)?;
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
        message.list_waiting(run, &census)?;
        run.report.add_cpu("device", "CPU a device, with its ack", span.cpu_each(recipients));
        run.keep_latencies(&[(Wait::Delivery, "to_deliver")])?;
        census.waiting_for_away = 1;
        let queries = [Query::by(Presence::Away), Query::by(Presence::Connected)];
        inventory.survey(run, &census, ("tenth_away", "Inventory, a tenth away with mail"), &queries)?;

        run.phase("recalling the message");
        let (began, recalled) = (clock::now(), Outcomes { waiting: 0, recalled: away, ..traced });
        run.report.add("recall_answered", "The recall: answered after", Value::Time(message.recall()?));
        message.until_counted(run, &recalled)?;
        run.report.add("recall_counted", "  counted after", Value::Time(clock::now() - began));
        run.report.add("recalled", "  recalled", Value::Count(away));

        run.phase("letting the absent devices return");
        run.order(Order::Join)?;
        run.until_signed_in()?;
        // A device's mail comes in order, so one that has the later message will never get the recalled one.
        run.phase("sending a later message to all");
        run.order(Order::Expect { recalled: Subset::NONE })?;
        let later = Message::send(run, 1, self.mail.payload)?;
        run.drain()?;
        later
            .until_counted(run, &Outcomes { recipients, acknowledged: recipients, ..Outcomes::default() })?;
        message.until_counted(run, &recalled)
    }

    /// The devices that leave or sleep here do the same in [`Self::list_absent`], so that none has to return.
    fn list_handfuls(&self, run: &mut Run, inventory: &mut Inventory) -> Result<(), String> {
        let last = self.modulus() - 1;
        let census = Census { asleep: self.subset(1..2), away: self.subset(last..last + 1), ..self.census() };
        dismiss(run, census.away.clone())?;
        put_to_sleep(run, census.asleep.clone(), &census)?;
        let queries = [
            Query::by(Presence::Away),
            Query::by(Presence::Asleep),
            Query { key: "away_by_name", label: "away, wide prefix", ..Query::by(Presence::Away) }
                .named(NAME_PREFIX),
        ];
        inventory.survey(run, &census, ("handfuls", "Inventory, a handful each"), &queries)?;
        inventory.survey_bans(run, census)
    }

    fn list_absent(&self, run: &mut Run, inventory: &mut Inventory) -> Result<(), String> {
        let half = self.modulus() / 2;
        let mut census = Census { away: self.subset(half..self.modulus()), ..self.census() };
        dismiss(run, census.away.clone())?;
        let step = FALLING_ASLEEP_MAX / HANDFUL;
        for first in (2..half).step_by(step as usize) {
            let end = half.min(first + step);
            census.asleep = self.subset(1..end);
            put_to_sleep(run, self.subset(first..end), &census)?;
        }
        census.asleep = self.subset(1..half);
        let connected = || Query::by(Presence::Connected);
        let queries = [
            Query::by(Presence::Away),
            Query::by(Presence::Asleep),
            connected(),
            Query { key: "connected_by_name", label: "connected, wide prefix", ..connected() }
                .named(NAME_PREFIX),
        ];
        inventory.survey(run, &census, ("most_absent", "Inventory, a handful connected"), &queries)
    }
}

fn dismiss(run: &mut Run, devices: Subset) -> Result<(), String> {
    run.phase("cutting devices off");
    run.order(Order::Dismiss(devices))?;
    run.until_none("left", |status| status.leaving)
}

/// `census` is what holds once they sleep.
fn put_to_sleep(run: &mut Run, devices: Subset, census: &Census) -> Result<(), String> {
    run.phase("sending devices to sleep");
    run.order(Order::Sleep(devices))?;
    let sleepers = census.count(Presence::Asleep);
    run.until_none("been sent to sleep", |status| sleepers.saturating_sub(status.asleep))
}
