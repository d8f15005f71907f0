//! `/api/lookup` and `/api/devices`. No answer holds a credential, a push URL or a registration id.

mod findings;
mod report;
mod view;

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Path, RawQuery, State};
use axum::http::StatusCode;
use axum::response::Response;

use self::view::DeviceView;
use super::api;
use super::error::ApiError;
use super::{Admin, fleets};
use crate::model::{Address, DeviceId, NameDigest, is_name};
use crate::protocols::{self, LookupKey};
use crate::shard::Node;
use crate::store::{Answer, FleetRequest, ListedDevice, Refusal, Request};

/// The most devices that a report lists as sharing a URL.
const MEMBERS_MAX: usize = 20;

pub async fn show(State(admin): State<Arc<Admin>>, Path(id): Path<String>) -> Result<Response, ApiError> {
    Ok(report::respond(&find_by_id(&admin, &id).await?, None, &[]))
}

/// Finds a device by its id, name, push URL or registration id. The key is in the body, since most kinds of key are
/// secrets, and URLs end up in logs.
pub async fn look_up(
    State(admin): State<Arc<Admin>>,
    RawQuery(query): RawQuery,
    body: Body,
) -> Result<Response, ApiError> {
    let node = admin.node()?;
    let chosen = api::parameter(query.as_deref(), "device").as_deref().map(parse_id).transpose()?;
    let text = api::read_body(body, &node.site.settings.limits).await?;
    let text = String::from_utf8_lossy(&text);
    let by_name = find_by_name(&admin, text.trim(), api::parameter(query.as_deref(), "fleet")).await;
    // A name may look like an id, but whoever chooses a name must not be able to hide the device that has that id.
    let key = match (protocols::look_up(&node.site, &text), by_name) {
        (Some(LookupKey::Device(ids)), Ok(Some(named))) => LookupKey::Device([ids, vec![named]].concat()),
        (Some(LookupKey::Shared(address)), Ok(Some(named))) if members(&admin, address).await?.is_empty() => {
            LookupKey::Device(vec![named])
        }
        (Some(key), _) => key,
        (None, Ok(None)) if is_name(text.trim()) && !node.fleets.load().is_empty() => {
            return Err(ApiError::UnknownName);
        }
        (None, named) => LookupKey::Device(vec![named?.ok_or(ApiError::MalformedLookupKey)?]),
    };
    let (view, members) = match &key {
        LookupKey::Device(candidates) => (first_known(&admin, node, candidates).await?, Vec::new()),
        // The token proves that the device once existed, so it is reported even if it has been forgotten.
        LookupKey::Subscription { device, .. } => {
            (DeviceView::open(&admin, node, *device).await?, Vec::new())
        }
        LookupKey::Message { device, id } => {
            let mut view = DeviceView::open(&admin, node, *device).await?;
            view.find_mail(&admin, *id).await?;
            (view, Vec::new())
        }
        LookupKey::Shared(address) => {
            let members = members(&admin, *address).await?;
            let view = match chosen {
                Some(device) => DeviceView::open(&admin, node, device).await?,
                None if members.is_empty() => return Err(ApiError::NoSubscribers),
                None => first_known(&admin, node, &members).await?,
            };
            (view, members)
        }
    };
    Ok(report::respond(&view, Some(&key), &members))
}

/// Returns the device with this name, in the given fleet or else in any.
async fn find_by_name(
    admin: &Admin,
    name: &str,
    fleet: Option<String>,
) -> Result<Option<DeviceId>, ApiError> {
    let wanted = fleet.map(|name| fleets::named(admin, &name)).transpose()?.map(|fleet| fleet.id);
    if !is_name(name) || admin.census.fleets.load().is_empty() {
        return Ok(None);
    }
    let entries =
        match admin.store.request(FleetRequest::ReadName { name: NameDigest::of(name) }.into()).await {
            Ok(Answer::Name(record)) => record.entries,
            Ok(_) | Err(Refusal::UnknownName) => return Ok(None),
            Err(refusal) => return Err(refusal.into()),
        };
    let fleets = admin.census.fleets.load();
    let is_wanted = |fleet| fleets.get(fleet).is_some() && wanted.is_none_or(|wanted| wanted == fleet);
    let entries = Vec::from_iter(entries.iter().filter(|entry| is_wanted(entry.fleet)));
    match Vec::from_iter(entries.iter().filter_map(|entry| entry.holder))[..] {
        [holder] => Ok(Some(holder.device)),
        [] if entries.is_empty() => Ok(None),
        [] => Err(ApiError::NameNotEnrolled),
        _ => Err(ApiError::AmbiguousName),
    }
}

pub async fn ban(State(admin): State<Arc<Admin>>, Path(id): Path<String>) -> Result<StatusCode, ApiError> {
    set_ban(&admin, &id, true).await
}

pub async fn unban(State(admin): State<Arc<Admin>>, Path(id): Path<String>) -> Result<StatusCode, ApiError> {
    set_ban(&admin, &id, false).await
}

async fn set_ban(admin: &Admin, id: &str, is_banned: bool) -> Result<StatusCode, ApiError> {
    let view = find_by_id(admin, id).await?;
    let ban = |device| admin.store.request(FleetRequest::Ban { device, is_banned }.into());
    ban(view.device).await?;
    // The device's certificate may have moved to another id since the operator looked. The ban stops it from moving
    // again.
    if let Some(successor) = certificate_successor(admin, view.device).await? {
        ban(successor).await?;
    }
    tracing::info!(
        "an operator has {} device {}",
        if is_banned { "banned" } else { "lifted the ban on" },
        view.id()
    );
    Ok(StatusCode::NO_CONTENT)
}

/// Returns the device that has taken over this one's name by presenting a certificate, if any.
async fn certificate_successor(admin: &Admin, device: DeviceId) -> Result<Option<DeviceId>, ApiError> {
    let Answer::Listing(mut listing) = admin.store.request(FleetRequest::Describe { device }.into()).await?
    else {
        return Ok(None);
    };
    let superseded = listing.devices.pop().filter(|listed| listed.enrolment.is_superseded);
    let Some(ListedDevice { name: Some(name), enrolment, .. }) = superseded else { return Ok(None) };
    match admin.store.request(FleetRequest::ReadName { name: NameDigest::of(&name) }.into()).await {
        Ok(Answer::Name(record)) => {
            let entry = record.entries.iter().find(|entry| entry.fleet == enrolment.fleet);
            Ok(entry.and_then(|entry| entry.certificate_holder()))
        }
        Ok(_) | Err(Refusal::UnknownName) => Ok(None),
        Err(refusal) => Err(refusal.into()),
    }
}

pub async fn disconnect(
    State(admin): State<Arc<Admin>>,
    Path(id): Path<String>,
) -> Result<StatusCode, ApiError> {
    let view = find_by_id(&admin, &id).await?;
    if !view.is_connected() {
        return Err(ApiError::NotConnected);
    }
    admin.store.request(Request::Disconnect { device: view.device }).await?;
    tracing::info!("an operator has disconnected device {}", view.id());
    Ok(StatusCode::NO_CONTENT)
}

pub async fn forget(State(admin): State<Arc<Admin>>, Path(id): Path<String>) -> Result<StatusCode, ApiError> {
    let view = find_by_id(&admin, &id).await?;
    let (device, id) = (view.device, view.id());
    // This runs in its own task, so that a client that hangs up leaves nothing half done.
    let forgetting = tokio::spawn(async move {
        // A device that stayed connected would go on trusting subscriptions that are gone. Both requests are queued
        // at once, so that it cannot reconnect between them. The disconnect goes first, while the store still knows
        // the device's node.
        let disconnected = admin.store.submit(Request::Disconnect { device }).await;
        admin.store.request(Request::Forget { device }).await?;
        tracing::info!("an operator has had device {id} forgotten");
        disconnected.await
    });
    forgetting.await??;
    Ok(StatusCode::NO_CONTENT)
}

/// Finds a device by its exact id, and by nothing else, so that a typing mistake cannot act on another device.
async fn find_by_id<'a>(admin: &'a Admin, id: &str) -> Result<DeviceView<'a>, ApiError> {
    first_known(admin, admin.node()?, &[parse_id(id)?]).await
}

fn parse_id(id: &str) -> Result<DeviceId, ApiError> {
    let id = uuid::Uuid::try_parse(id).map_err(|_| ApiError::MalformedDeviceId)?;
    Ok(DeviceId(id.into_bytes()))
}

async fn first_known<'a>(
    admin: &Admin,
    node: &'a Node,
    devices: &[DeviceId],
) -> Result<DeviceView<'a>, ApiError> {
    for device in devices {
        let view = DeviceView::open(admin, node, *device).await?;
        if view.is_connected() || view.profile.is_stored {
            return Ok(view);
        }
    }
    Err(ApiError::UnknownDevice)
}

async fn members(admin: &Admin, address: Address) -> Result<Vec<DeviceId>, ApiError> {
    match admin.store.request(Request::Members { address, limit: MEMBERS_MAX }).await? {
        Answer::Members(members) => Ok(members),
        _ => Ok(Vec::new()),
    }
}
