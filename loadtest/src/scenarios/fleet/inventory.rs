//! Times pages of `/api/devices`, and checks their rows against the fleet's known state.

use std::time::Duration;

use anyhow::Result;

use super::paging::{Listing, Pass, ROWS_MAX, Row};
use super::state::{FleetState, Presence};
use crate::api::Api;
use crate::enrolment::{self, FLEET};
use crate::report::{Grid, Step, Value};
use crate::run::Run;

/// A long list is read for so many pages' worth of rows, and a short one again until so many pages are timed.
const PAGES: usize = 20;

pub struct Query {
    /// Its key and label in the report.
    pub key: &'static str,
    pub label: &'static str,
    pub filter: Filter,
    pub prefix: String,
}

#[derive(Clone, Copy)]
pub enum Filter {
    None,
    Fleet,
    Presence(Presence),
    Banned,
}

impl Query {
    pub fn new(key: &'static str, label: &'static str) -> Self {
        Self { key, label, filter: Filter::None, prefix: String::new() }
    }

    pub fn by(presence: Presence) -> Self {
        Self { filter: Filter::Presence(presence), ..Self::new(presence.word(), presence.word()) }
    }

    pub fn of_fleet(self) -> Self {
        Self { filter: Filter::Fleet, ..self }
    }

    pub fn named(self, prefix: &str) -> Self {
        Self { prefix: prefix.into(), ..self }
    }

    fn path(&self) -> String {
        let (fleet, presence) = match self.filter {
            Filter::None => ("", ""),
            Filter::Fleet => (FLEET, ""),
            Filter::Presence(presence) => ("", presence.word()),
            Filter::Banned => ("", "banned"),
        };
        format!("/api/devices?fleet={fleet}&presence={presence}&name={}", self.prefix)
    }

    fn matches(&self, state: &FleetState, device: u32) -> bool {
        let passes = match self.filter {
            Filter::None | Filter::Fleet => true,
            Filter::Presence(presence) => state.presence(device) == presence,
            Filter::Banned => state.banned.contains(device),
        };
        passes && (self.prefix.is_empty() || enrolment::name(device).starts_with(&self.prefix))
    }
}

pub struct Inventory {
    admin: Api,
    page_rows: u32,
    slowest_page: Duration,
}

impl Inventory {
    pub fn new(admin: Api, page_rows: u32) -> Self {
        Self { admin, page_rows, slowest_page: Duration::ZERO }
    }

    /// The slowest page of all the queries that have been timed.
    pub fn slowest_page(&self) -> Duration {
        self.slowest_page
    }

    /// Waits until `/api/fleets` agrees with `state`.
    pub fn until_counted(&self, run: &mut Run, state: &FleetState) -> Result<()> {
        let count = |presence| state.count(presence);
        let expected = [
            state.devices.len() as u64,
            count(Presence::Connected),
            count(Presence::Asleep),
            count(Presence::Away),
        ];
        run.until_equal(
            "the counts of all, connected, asleep and away devices in /api/fleets",
            &expected,
            |_| {
                let usage = enrolment::usage(&self.admin, FLEET)?;
                Ok([usage.devices, usage.connected, usage.asleep, usage.away])
            },
        )
    }

    /// Adds a grid with this key and title, and a step for each query.
    pub fn time_queries(
        &mut self,
        run: &mut Run,
        state: &FleetState,
        (key, title): (&'static str, &'static str),
        queries: &[Query],
    ) -> Result<()> {
        run.phase("paging through the inventory");
        self.until_counted(run, state)?;
        let steps = queries.iter().map(|query| self.measure(run, state, query)).collect::<Result<_, _>>()?;
        run.report.grids.push(Grid { key, title, steps });
        Ok(())
    }

    /// Bans the devices that are away, adds their list to the latest grid, and lifts the bans.
    pub fn time_ban_query(&mut self, run: &mut Run, state: FleetState) -> Result<()> {
        let mut bans = Vec::new();
        self.listing(&state, &Query::by(Presence::Away), ROWS_MAX).read(run, usize::MAX, |_, row| {
            bans.push(format!("/api/devices/{}/ban", row.id));
            true
        })?;
        bans.iter().try_for_each(|path| self.admin.call("POST", path, "").map(drop))?;
        let state = FleetState { banned: state.away.clone(), ..state };
        let step =
            self.measure(run, &state, &Query { filter: Filter::Banned, ..Query::new("banned", "banned") })?;
        if let Some(grid) = run.report.grids.last_mut() {
            grid.steps.push(step);
        }
        bans.iter().try_for_each(|path| self.admin.call("DELETE", path, "").map(drop))
    }

    /// Reads every device, in the largest pages.
    pub fn read_whole(&self, run: &mut Run, state: &FleetState) -> Result<()> {
        run.phase("reading the whole inventory");
        let listing = self.listing(state, &Query::new("", ""), ROWS_MAX);
        let pass = listing.read(run, usize::MAX, |device, row| agrees(state, device, row))?;
        run.report.add("whole_inventory", "The whole inventory, by 1,000 rows", Value::Time(pass.time()));
        run.report.add("whole_inventory_worst_page", "  its worst page", Value::Time(pass.worst_page()));
        Ok(())
    }

    fn listing(&self, state: &FleetState, query: &Query, page_rows: u32) -> Listing<'_> {
        Listing {
            api: &self.admin,
            path: query.path(),
            page_rows,
            expected: state.devices.clone().filter(|device| query.matches(state, *device)).collect(),
            is_by_name: !query.prefix.is_empty(),
        }
    }

    fn measure(&mut self, run: &mut Run, state: &FleetState, query: &Query) -> Result<Step> {
        let listing = self.listing(state, query, self.page_rows);
        let rows_max = PAGES * self.page_rows as usize;
        let mut pass = || listing.read(run, rows_max, |device, row| agrees(state, device, row));
        // The first pass is reported by itself, since it finds no cache warm.
        let first: Pass = pass()?;
        let mut pages = first.pages.clone();
        while pages.len() < PAGES {
            pages.extend(pass()?.pages);
        }
        pages.sort_unstable();
        let (matching, worst) = (listing.expected.len(), pages[pages.len() - 1]);
        self.slowest_page = self.slowest_page.max(worst);

        let mut step = Step::new(query.key, query.label);
        step.add("median_page", "A page, median", Value::Time(pages[pages.len() / 2]));
        step.add("worst_page", "A page, worst", Value::Time(worst));
        step.add("matching", "Devices that match", Value::Count(matching as u64));
        step.add("rows", "Rows read", Value::Count(first.rows as u64));
        step.add("pages", "  in pages", Value::Count(first.pages.len() as u64));
        step.add("reading", "  which took", Value::Time(first.time()));
        Ok(step)
    }
}

fn agrees(state: &FleetState, device: u32, row: &Row) -> bool {
    row.fleet.as_deref() == Some(FLEET)
        && row.presence == Some(state.presence(device))
        && row.waiting == Some(state.waiting(device))
        && row.banned == Some(state.banned.contains(device))
}
