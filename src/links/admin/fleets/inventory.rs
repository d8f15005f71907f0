//! `GET /api/devices`: the inventory, in pages that are ordered by id or by name.
//!
//! Presence is not indexed, since that would cost a write at each sign-in. Instead a page by id reads only the
//! stripes whose counts show a matching device. A page that takes too long ends early, with a cursor from which to
//! continue.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::{RawQuery, State};
use axum::response::Response;
use serde::Serialize;

use crate::links::admin::api;
use crate::links::admin::error::ApiError;
use crate::links::admin::{Admin, sockets};
use crate::model::{DeviceId, FleetId, Stripe};
use crate::protocols::trace::page_limit;
use crate::store::{
    Answer, DeviceFilter, FleetCount, FleetRequest, ListedDevice, Measure, NameIndexKey, Refusal,
};

/// A page ends early once it has both taken this long and read this many devices.
const TIME_PER_PAGE: Duration = Duration::from_millis(20);
const READ_BEFORE_SHORT_PAGE: usize = 1024;

const DEVICES_PER_READ_MAX: usize = 256;

#[derive(Clone, Copy)]
struct Filter {
    wanted: DeviceFilter,
    is_connected: Option<bool>,
}

struct Page<'a> {
    admin: &'a Admin,
    filter: Filter,
    limit: usize,
    devices: Vec<ListedDevice>,
    began: Instant,
    read: usize,
}

#[derive(Serialize)]
struct DeviceList<'a> {
    devices: Vec<DeviceEntry<'a>>,
    /// The `after` parameter for the next page.
    next: Option<String>,
}

#[derive(Serialize)]
struct DeviceEntry<'a> {
    id: String,
    name: Option<&'a str>,
    fleet: Option<&'a str>,
    presence: &'static str,
    seen_at: u64,
    waiting: u32,
    banned: bool,
}

pub async fn respond(
    State(admin): State<Arc<Admin>>,
    RawQuery(query): RawQuery,
) -> Result<Response, ApiError> {
    let parameter = |name| api::parameter(query.as_deref(), name);
    let fleet = parameter("fleet").map(|name| super::named(&admin, &name)).transpose()?;
    let filter = Filter::new(fleet.map(|fleet| fleet.id), parameter("presence").as_deref())?;
    let limit = page_limit(&parameter("limit").unwrap_or_default()).map_err(ApiError::invalid)?;
    let mut page = Page { admin: &admin, filter, limit, devices: Vec::new(), began: Instant::now(), read: 0 };
    let next = match parameter("name") {
        Some(prefix) => page
            .fill_by_name(prefix, cursor(parameter("after"))?.map(NameIndexKey))
            .await?
            .map(|place| hex::encode(place.0)),
        None => page
            .fill_by_id(DeviceId(cursor(parameter("after"))?.unwrap_or_default()))
            .await?
            .map(|device| hex::encode(device.0)),
    };
    let (fleets, now) = (admin.census.fleets.load(), admin.store.clock.now());
    let devices = page.devices.iter().map(|listed| {
        let (presence, seen_at) = if listed.is_connected {
            ("connected", now.time)
        } else if listed.is_asleep {
            ("asleep", listed.seen_at)
        } else {
            ("away", listed.seen_at)
        };
        DeviceEntry {
            id: uuid::Uuid::from_bytes(listed.device.0).to_string(),
            name: listed.name.as_deref(),
            fleet: fleets.get(listed.enrolment.fleet).map(|fleet| fleet.settings.name.as_str()),
            presence,
            seen_at: now.calendar_at(seen_at).0,
            waiting: listed.waiting,
            banned: listed.enrolment.is_banned,
        }
    });
    Ok(api::json(&DeviceList { devices: devices.collect(), next }))
}

fn cursor<const N: usize>(text: Option<String>) -> Result<Option<[u8; N]>, ApiError> {
    let read = |text: String| hex::decode(text).ok().and_then(|bytes| bytes.try_into().ok());

    text.map(|text| read(text).ok_or(ApiError::MalformedCursor)).transpose()
}

impl Filter {
    fn new(fleet: Option<FleetId>, presence: Option<&str>) -> Result<Self, ApiError> {
        let (is_connected, is_asleep) = match presence {
            None | Some("banned") => (None, None),
            Some("connected") => (Some(true), None),
            Some("asleep") => (Some(false), Some(true)),
            Some("away") => (Some(false), Some(false)),
            Some(_) => return Err(ApiError::UnknownPresence),
        };
        Ok(Self {
            wanted: DeviceFilter { fleet, is_asleep, only_banned: presence == Some("banned") },
            is_connected,
        })
    }

    /// Returns, for each stripe that has any device, whether one of them may match. `is_counted` says whether a
    /// fleet's connected devices are counted.
    fn stripes(
        self,
        fleet_counts: Vec<FleetCount>,
        is_counted: impl Fn(FleetId) -> bool,
    ) -> BTreeMap<Stripe, bool> {
        let mut counts = BTreeMap::<_, [i64; Measure::ALL.len()]>::new();
        for FleetCount { stripe, fleet, measure, count } in fleet_counts {
            counts.entry((stripe, fleet)).or_default()[measure as usize] += count;
        }
        let mut stripes = BTreeMap::new();
        for ((stripe, fleet), counts) in counts {
            let [devices, asleep, banned, connected] =
                [Measure::Devices, Measure::Asleep, Measure::Banned, Measure::Connected]
                    .map(|measure| counts[measure as usize]);
            let at_most = if self.wanted.fleet.is_some_and(|wanted| wanted != fleet) {
                0
            } else if self.wanted.only_banned {
                banned
            } else {
                match (self.is_connected, self.wanted.is_asleep) {
                    (_, Some(true)) => asleep,
                    (_, Some(false)) => devices - asleep - connected,
                    (Some(true), _) if is_counted(fleet) => connected,
                    _ => devices,
                }
            };
            *stripes.entry(stripe).or_default() |= at_most > 0;
        }
        stripes
    }
}

impl Page<'_> {
    fn may_continue(&self) -> bool {
        self.devices.len() < self.limit
            && (self.read < READ_BEFORE_SHORT_PAGE || self.began.elapsed() < TIME_PER_PAGE)
    }

    /// Returns the size of the next read, which grows with what the page has already had to read.
    fn next_read(&self) -> usize {
        (self.limit + 1).max(self.read).min(DEVICES_PER_READ_MAX)
    }

    /// Adds the devices that match the filter, even beyond the page's limit.
    async fn add(&mut self, mut listed: Vec<ListedDevice>) -> Result<(), ApiError> {
        if !self.admin.census.is_shared {
            let connected: HashSet<_> =
                sockets::connected(self.admin.node()?, listed.iter().map(|device| device.device)).await;
            for device in &mut listed {
                device.is_connected = connected.contains(&device.device);
            }
        }
        let Filter { wanted, is_connected } = self.filter;
        listed.retain(|device| {
            wanted.includes(device.enrolment, device.is_asleep)
                && is_connected.is_none_or(|wanted| wanted == device.is_connected)
        });
        self.devices.extend(listed);
        Ok(())
    }

    /// Fills the page in order of id, and returns the id at which the next page starts.
    async fn fill_by_id(&mut self, from: DeviceId) -> Result<Option<DeviceId>, ApiError> {
        let (census, wanted) = (&self.admin.census, self.filter.wanted);
        let stripes =
            self.filter.stripes(census.read().await?, |fleet| census.fleets.load().get(fleet).is_some());
        let first_from = |from: Stripe, may_have| {
            stripes.range(from..).find(|(_, has)| **has == may_have).map(|(stripe, _)| *stripe)
        };
        let skip = |from: DeviceId| Some(first_from(from.stripe(), true)?.first_device()?.max(from));

        let mut next = skip(from);
        while let Some(from) = next
            && self.may_continue()
        {
            let (until, most) = (first_from(from.stripe(), false).unwrap_or(Stripe::END), self.next_read());
            let Answer::Listing(listing) = self
                .admin
                .store
                .request(FleetRequest::List { from, until, filter: wanted, limit: most }.into())
                .await?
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

    /// Fills the page with names that start with `prefix`, and returns the index key after which the next page
    /// starts.
    async fn fill_by_name(
        &mut self,
        prefix: String,
        mut after: Option<NameIndexKey>,
    ) -> Result<Option<NameIndexKey>, ApiError> {
        let (store, fleet) = (&self.admin.store, self.filter.wanted.fleet);
        loop {
            let request =
                FleetRequest::Search { prefix: prefix.clone(), fleet, after, limit: self.next_read() };
            let Answer::Matches(matches) = store.request(request.into()).await? else {
                return Err(Refusal::Unavailable.into());
            };
            let (mut replies, mut listed) = (Vec::new(), Vec::new());
            for place in &matches.places {
                replies.push((
                    place,
                    store.submit(FleetRequest::Describe { device: place.device() }.into()).await,
                ));
            }
            for (place, reply) in replies {
                let Answer::Listing(listing) = reply.await? else { continue };
                // The index has only the start of a name, and may be a moment behind.
                let has_name = |device: &ListedDevice| {
                    place_of(device) == Some(*place)
                        && device.name.as_ref().is_some_and(|name| name.starts_with(&prefix))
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
            if after.is_none() || !self.may_continue() {
                return Ok(after);
            }
        }
    }
}

fn place_of(listed: &ListedDevice) -> Option<NameIndexKey> {
    Some(NameIndexKey::of(listed.name.as_deref()?, listed.device))
}
