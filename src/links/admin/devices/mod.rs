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
use super::Admin;
use super::api::{self, Failure};
use crate::model::{Address, DeviceId};
use crate::protocols::Clue;
use crate::shard::Node;
use crate::store::{Answer, Request};

/// How many of the devices that share a URL are named.
const MEMBERS_MAX: usize = 20;

pub async fn show(State(admin): State<Arc<Admin>>, Path(id): Path<String>) -> Result<Response, Failure> {
    Ok(report::respond(&named(&admin, &id).await?, None, &[]))
}

/// The clue is in the body, since most kinds are secrets, and URLs end up in logs.
pub async fn look_up(
    State(admin): State<Arc<Admin>>,
    RawQuery(query): RawQuery,
    body: Body,
) -> Result<Response, Failure> {
    let node = node(&admin)?;
    let chosen =
        query.iter().flat_map(|query| query.split('&')).find_map(|pair| pair.strip_prefix("device="));
    let chosen = chosen.map(parse_id).transpose()?;
    let text = api::read_body(body, &node.site.settings.limits).await?;
    let clue = Clue::read(&node.site, &String::from_utf8_lossy(&text)).ok_or_else(|| {
        let rule = "that is no device id, and no URL or registration id that one of this server's secrets made; \
            check that it is whole";
        Failure(StatusCode::BAD_REQUEST, rule.into())
    })?;
    let (case, members) = match &clue {
        Clue::Device(candidates) => (first_known(&admin, node, candidates).await?, Vec::new()),
        // The token proves that there was such a device, so even its absence is an answer.
        Clue::Subscription { device, .. } => (Case::open(&admin, node, *device).await?, Vec::new()),
        Clue::Message { device, id } => {
            let mut case = Case::open(&admin, node, *device).await?;
            case.find_mail(&admin, *id).await?;
            (case, Vec::new())
        }
        Clue::Shared(address) => {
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

fn node(admin: &Admin) -> Result<&Node, Failure> {
    let starting =
        || Failure(StatusCode::SERVICE_UNAVAILABLE, "the server is starting; try again later".into());
    admin.node.get().map(|node| &**node).ok_or_else(starting)
}

/// Only the very id will do, so that no slip of the hand can act on another device.
async fn named<'a>(admin: &'a Admin, id: &str) -> Result<Case<'a>, Failure> {
    first_known(admin, node(admin)?, &[parse_id(id)?]).await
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
