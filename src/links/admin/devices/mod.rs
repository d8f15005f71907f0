//! `/api/lookup` and `/api/devices`. No answer holds a credential, a push URL or a registration id.

mod case;
mod findings;
mod report;

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Path, RawQuery, State};
use axum::http::StatusCode;
use axum::response::Response;

use self::case::Case;
use super::api::{self, Failure};
use super::{Admin, fleets};
use crate::model::{Address, DeviceId, NameDigest, is_name};
use crate::protocols::{self, LookupKey};
use crate::shard::Node;
use crate::store::{Answer, FleetRequest, Listed, Refusal, Request};

/// How many of the devices that share a URL are named.
const MEMBERS_MAX: usize = 20;

const NO_CLUE: &str = "that is no device id or name, and no URL or registration id that one of this server's secrets made; \
    check that it is whole";

pub async fn show(State(admin): State<Arc<Admin>>, Path(id): Path<String>) -> Result<Response, Failure> {
    Ok(report::respond(&named(&admin, &id).await?, None, &[]))
}

/// The clue is in the body, since most kinds are secrets, and URLs end up in logs.
pub async fn look_up(
    State(admin): State<Arc<Admin>>,
    RawQuery(query): RawQuery,
    body: Body,
) -> Result<Response, Failure> {
    let node = admin.running()?;
    let chosen = api::parameter(query.as_deref(), "device").as_deref().map(parse_id).transpose()?;
    let text = api::read_body(body, &node.site.settings.limits).await?;
    let text = String::from_utf8_lossy(&text);
    let by_name = holder(&admin, text.trim(), api::parameter(query.as_deref(), "fleet")).await;
    // A name may look like an id, but whoever chooses a name must not be able to hide the device that has that id.
    let clue = match (protocols::look_up(&node.site, &text), by_name) {
        (Some(LookupKey::Device(ids)), Ok(Some(named))) => LookupKey::Device([ids, vec![named]].concat()),
        (Some(LookupKey::Shared(address)), Ok(Some(named))) if members(&admin, address).await?.is_empty() => {
            LookupKey::Device(vec![named])
        }
        (Some(clue), _) => clue,
        (None, Ok(None)) if is_name(text.trim()) && !node.fleets.load().is_empty() => {
            return Err(Failure(StatusCode::NOT_FOUND, NO_CLUE.into()));
        }
        (None, named) => LookupKey::Device(vec![named?.ok_or_else(|| Failure::bad_request(NO_CLUE))?]),
    };
    let (case, members) = match &clue {
        LookupKey::Device(candidates) => (first_known(&admin, node, candidates).await?, Vec::new()),
        // The token proves that there was such a device, so even its absence is an answer.
        LookupKey::Subscription { device, .. } => (Case::open(&admin, node, *device).await?, Vec::new()),
        LookupKey::Message { device, id } => {
            let mut case = Case::open(&admin, node, *device).await?;
            case.find_mail(&admin, *id).await?;
            (case, Vec::new())
        }
        LookupKey::Shared(address) => {
            let members = members(&admin, *address).await?;
            let case = match chosen {
                Some(device) => Case::open(&admin, node, device).await?,
                None if members.is_empty() => {
                    let cause = "no device has that URL now, so senders get 404 until one subscribes to it";
                    return Err(Failure(StatusCode::NOT_FOUND, cause.into()));
                }
                None => first_known(&admin, node, &members).await?,
            };
            (case, members)
        }
    };
    Ok(report::respond(&case, Some(&clue), &members))
}

/// The device that has a name, in the fleet given or else in any.
async fn holder(admin: &Admin, name: &str, fleet: Option<String>) -> Result<Option<DeviceId>, Failure> {
    let wanted = fleet.map(|name| fleets::named(admin, &name)).transpose()?.map(|fleet| fleet.id);
    if !is_name(name) || admin.census.fleets.load().is_empty() {
        return Ok(None);
    }
    let entries = match admin.asker.ask(FleetRequest::ReadName { name: NameDigest::of(name) }.into()).await {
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
        [] => Err(Failure(StatusCode::NOT_FOUND, "no device has enrolled under that name yet".into())),
        _ => Err(Failure(
            StatusCode::CONFLICT,
            "devices of several fleets have that name; choose one with ?fleet=".into(),
        )),
    }
}

pub async fn ban(State(admin): State<Arc<Admin>>, Path(id): Path<String>) -> Result<StatusCode, Failure> {
    set_ban(&admin, &id, true).await
}

pub async fn unban(State(admin): State<Arc<Admin>>, Path(id): Path<String>) -> Result<StatusCode, Failure> {
    set_ban(&admin, &id, false).await
}

async fn set_ban(admin: &Admin, id: &str, is_banned: bool) -> Result<StatusCode, Failure> {
    let case = named(admin, id).await?;
    let ban = |device| admin.asker.ask(FleetRequest::Ban { device, is_banned }.into());
    ban(case.device).await?;
    // Its certificate may have moved to another id since the operator looked. From now on it cannot.
    if let Some(successor) = certificate_successor(admin, case.device).await? {
        ban(successor).await?;
    }
    tracing::info!(
        "an operator has {} device {}",
        if is_banned { "banned" } else { "lifted the ban on" },
        case.id()
    );
    Ok(StatusCode::NO_CONTENT)
}

/// The device to which a certificate has taken this one's name.
async fn certificate_successor(admin: &Admin, device: DeviceId) -> Result<Option<DeviceId>, Failure> {
    let Answer::Listing(mut listing) = admin.asker.ask(FleetRequest::Describe { device }.into()).await?
    else {
        return Ok(None);
    };
    let superseded = listing.devices.pop().filter(|listed| listed.enrolment.is_superseded);
    let Some(Listed { name: Some(name), enrolment, .. }) = superseded else { return Ok(None) };
    match admin.asker.ask(FleetRequest::ReadName { name: NameDigest::of(&name) }.into()).await {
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
) -> Result<StatusCode, Failure> {
    let case = named(&admin, &id).await?;
    if !case.is_connected() {
        return Err(Failure(StatusCode::CONFLICT, "the device is not connected".into()));
    }
    admin.asker.ask(Request::Disconnect { device: case.device }).await?;
    tracing::info!("an operator has disconnected device {}", case.id());
    Ok(StatusCode::NO_CONTENT)
}

pub async fn forget(State(admin): State<Arc<Admin>>, Path(id): Path<String>) -> Result<StatusCode, Failure> {
    let case = named(&admin, &id).await?;
    let (device, id) = (case.device, case.id());
    // In a task of its own, so that a client that hangs up leaves nothing half done.
    let forgetting = tokio::spawn(async move {
        // Left connected, it would go on trusting subscriptions that are gone. Both are queued at once, so
        // that it cannot be back in between, and in this order, while the store knows which node has it.
        let disconnected = admin.asker.submit(Request::Disconnect { device }).await;
        admin.asker.ask(Request::Forget { device }).await?;
        tracing::info!("an operator has had device {id} forgotten");
        disconnected.await
    });
    forgetting.await.map_err(|error| Failure(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))??;
    Ok(StatusCode::NO_CONTENT)
}

/// Only the very id will do, so that no slip of the hand can act on another device.
async fn named<'a>(admin: &'a Admin, id: &str) -> Result<Case<'a>, Failure> {
    first_known(admin, admin.running()?, &[parse_id(id)?]).await
}

fn parse_id(id: &str) -> Result<DeviceId, Failure> {
    let id = uuid::Uuid::try_parse(id).map_err(|_| {
        Failure(StatusCode::BAD_REQUEST, "a device's id is a UUID; POST anything else to /api/lookup".into())
    })?;
    Ok(DeviceId(id.into_bytes()))
}

async fn first_known<'a>(admin: &Admin, node: &'a Node, devices: &[DeviceId]) -> Result<Case<'a>, Failure> {
    for device in devices {
        let case = Case::open(admin, node, *device).await?;
        if case.is_connected() || case.profile.is_stored {
            return Ok(case);
        }
    }
    let cause = "no such device is connected or stored: it never subscribed, or has been forgotten";
    Err(Failure(StatusCode::NOT_FOUND, cause.into()))
}

async fn members(admin: &Admin, address: Address) -> Result<Vec<DeviceId>, Failure> {
    match admin.asker.ask(Request::Members { address, most: MEMBERS_MAX }).await? {
        Answer::Members(members) => Ok(members),
        _ => Ok(Vec::new()),
    }
}
