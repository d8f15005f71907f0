//! Pages of devices, by id or by name.
//!
//! No index has presence, which would cost a write at each sign-in. A page by id reads only the stripes whose counts
//! show a device that it wants. Any page stops after a while, and says where the next is to go on.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::{RawQuery, State};
use axum::response::Response;

use crate::links::admin::api::{self, Failure};
use crate::links::admin::{Admin, sockets};
use crate::model::{DeviceId, FleetId, Stripe};
use crate::protocols::trace::page_limit;
use crate::store::{Answer, FleetRequest, Listed, Measure, NamePlace, Refusal, Tally, Wanted};
use crate::wire::json;

/// A page is left short once it has taken this long and has read this many devices.
const TIME_PER_PAGE: Duration = Duration::from_millis(20);
const READ_BEFORE_SHORT_PAGE: usize = 1024;

const DEVICES_PER_READ_MAX: usize = 256;

#[derive(Clone, Copy)]
struct Filter {
    wanted: Wanted,
    is_connected: Option<bool>,
}

struct Page<'a> {
    admin: &'a Admin,
    filter: Filter,
    limit: usize,
    devices: Vec<Listed>,
    began: Instant,
    read: usize,
}

pub async fn respond(
    State(admin): State<Arc<Admin>>,
    RawQuery(query): RawQuery,
) -> Result<Response, Failure> {
    let given = |name| api::parameter(query.as_deref(), name);
    let fleet = given("fleet").map(|name| super::named(&admin, &name)).transpose()?;
    let filter = Filter::new(fleet.map(|fleet| fleet.id), given("presence").as_deref())?;
    let limit = page_limit(&given("limit").unwrap_or_default()).map_err(Failure::bad_request)?;
    let mut page = Page { admin: &admin, filter, limit, devices: Vec::new(), began: Instant::now(), read: 0 };
    let next = match given("name") {
        Some(prefix) => page
            .fill_by_name(prefix, cursor(given("after"))?.map(NamePlace))
            .await?
            .map(|place| hex::encode(place.0)),
        None => page
            .fill_by_id(DeviceId(cursor(given("after"))?.unwrap_or_default()))
            .await?
            .map(|device| hex::encode(device.0)),
    };
    let (fleets, now) = (admin.census.fleets.load(), admin.asker.clock.now());
    Ok(api::object(|body| {
        body.array("devices", &page.devices, |out, listed| {
            json::write_object(out, |device| {
                let fleet = fleets.get(listed.enrolment.fleet).map(|fleet| fleet.settings.name.as_str());
                device.plain("id", uuid::Uuid::from_bytes(listed.device.0));
                device.nullable("name", listed.name.as_deref()).nullable("fleet", fleet);
                let (presence, seen_at) = match listed {
                    Listed { is_connected: true, .. } => ("connected", now.time),
                    Listed { is_asleep: true, .. } => ("asleep", listed.seen_at),
                    _ => ("away", listed.seen_at),
                };
                device.text("presence", presence).number("seen_at", now.calendar_at(seen_at).0);
                device.number("waiting", listed.waiting).boolean("banned", listed.enrolment.is_banned);
            })
        });
        body.nullable("next", next.as_deref());
    }))
}

fn cursor<const N: usize>(text: Option<String>) -> Result<Option<[u8; N]>, Failure> {
    let read = |text: String| hex::decode(text).ok().and_then(|bytes| bytes.try_into().ok());
    let wrong = || Failure::bad_request("after must be the next of an earlier page with the same name");
    text.map(|text| read(text).ok_or_else(wrong)).transpose()
}

impl Filter {
    fn new(fleet: Option<FleetId>, presence: Option<&str>) -> Result<Self, Failure> {
        let (is_connected, is_asleep) = match presence {
            None | Some("banned") => (None, None),
            Some("connected") => (Some(true), None),
            Some("asleep") => (Some(false), Some(true)),
            Some("away") => (Some(false), Some(false)),
            Some(_) => {
                return Err(Failure::bad_request("presence must be connected, asleep, away or banned"));
            }
        };
        Ok(Self {
            wanted: Wanted { fleet, is_asleep, only_banned: presence == Some("banned") },
            is_connected,
        })
    }

    /// For each stripe that has any device: whether one may be wanted.
    fn stripes(self, tallies: Vec<Tally>, is_counted: impl Fn(FleetId) -> bool) -> BTreeMap<Stripe, bool> {
        let mut counts = BTreeMap::<_, [i64; Measure::ALL.len()]>::new();
        for Tally { stripe, fleet, measure, count } in tallies {
            counts.entry((stripe, fleet)).or_default()[measure as usize] += count;
        }
        let mut stripes = BTreeMap::new();
        for ((stripe, fleet), counts) in counts {
            let [devices, asleep, banned, connected] =
                [Measure::Devices, Measure::Asleep, Measure::Banned, Measure::Connected]
                    .map(|measure| counts[measure as usize]);
            let at_most = match (self.is_connected, self.wanted.is_asleep) {
                _ if self.wanted.fleet.is_some_and(|wanted| wanted != fleet) => 0,
                _ if self.wanted.only_banned => banned,
                (_, Some(true)) => asleep,
                (_, Some(false)) => devices - asleep - connected,
                (Some(true), _) if is_counted(fleet) => connected,
                _ => devices,
            };
            *stripes.entry(stripe).or_default() |= at_most > 0;
        }
        stripes
    }
}

impl Page<'_> {
    fn may_go_on(&self) -> bool {
        self.devices.len() < self.limit
            && (self.read < READ_BEFORE_SHORT_PAGE || self.began.elapsed() < TIME_PER_PAGE)
    }

    /// A page that has had to read much reads more at a time.
    fn next_read(&self) -> usize {
        (self.limit + 1).max(self.read).min(DEVICES_PER_READ_MAX)
    }

    /// Adds those that the filter wants, even past the limit.
    async fn add(&mut self, mut listed: Vec<Listed>) -> Result<(), Failure> {
        if !self.admin.census.is_shared {
            let connected: HashSet<_> =
                sockets::connected(self.admin.running()?, listed.iter().map(|one| one.device)).await;
            listed.iter_mut().for_each(|one| one.is_connected = connected.contains(&one.device));
        }
        let Filter { wanted, is_connected } = self.filter;
        listed.retain(|one| {
            wanted.includes(one.enrolment, one.is_asleep)
                && is_connected.is_none_or(|is| is == one.is_connected)
        });
        self.devices.extend(listed);
        Ok(())
    }

    /// Gives the id at which the next page starts.
    async fn fill_by_id(&mut self, from: DeviceId) -> Result<Option<DeviceId>, Failure> {
        let (census, wanted) = (&self.admin.census, self.filter.wanted);
        let stripes =
            self.filter.stripes(census.read().await?, |fleet| census.fleets.load().get(fleet).is_some());
        let first_from = |from: Stripe, may_have| {
            stripes.range(from..).find(|(_, has)| **has == may_have).map(|(stripe, _)| *stripe)
        };
        let skip = |from: DeviceId| Some(first_from(from.stripe(), true)?.first_device()?.max(from));

        let mut next = skip(from);
        while let Some(from) = next.filter(|_| self.may_go_on()) {
            let (until, most) = (first_from(from.stripe(), false).unwrap_or(Stripe::END), self.next_read());
            let Answer::Listing(listing) =
                self.admin.asker.ask(FleetRequest::List { from, until, wanted, most }.into()).await?
            else {
                return Err(Refusal::Unavailable.into());
            };
            self.read += listing.read;
            self.add(listing.devices).await?;
            next = self
                .devices
                .get(self.limit)
                .map(|first_cut| first_cut.device)
                .or(listing.next.and_then(skip));
        }
        self.devices.truncate(self.limit);
        Ok(next)
    }

    /// Gives the place after which the next page starts.
    async fn fill_by_name(
        &mut self,
        prefix: String,
        mut after: Option<NamePlace>,
    ) -> Result<Option<NamePlace>, Failure> {
        let (asker, fleet) = (&self.admin.asker, self.filter.wanted.fleet);
        loop {
            let request =
                FleetRequest::Search { prefix: prefix.clone(), fleet, after, most: self.next_read() };
            let Answer::Matches(matches) = asker.ask(request.into()).await? else {
                return Err(Refusal::Unavailable.into());
            };
            let (mut replies, mut listed) = (Vec::new(), Vec::new());
            for place in &matches.places {
                replies.push((
                    place,
                    asker.submit(FleetRequest::Describe { device: place.device() }.into()).await,
                ));
            }
            for (place, reply) in replies {
                let Answer::Listing(listing) = reply.await? else { continue };
                // The index has only the start of a name, and may be a moment behind.
                let has_name = |one: &Listed| {
                    place_of(one) == Some(*place)
                        && one.name.as_ref().is_some_and(|name| name.starts_with(&prefix))
                };
                listed.extend(listing.devices.into_iter().filter(has_name));
            }
            self.read += matches.read;
            self.add(listed).await?;
            if self.devices.len() > self.limit {
                self.devices.truncate(self.limit);
                return Ok(self.devices.last().and_then(place_of));
            }
            after = matches.reached;
            if after.is_none() || !self.may_go_on() {
                return Ok(after);
            }
        }
    }
}

fn place_of(listed: &Listed) -> Option<NamePlace> {
    Some(NamePlace::of(listed.name.as_deref()?, listed.device))
}
