//! Finds the current connection's client address, from its socket or from a trusted proxy, and holds it to that
//! address's rates. With no rate and no PROXY protocol set, the driver is not even asked for addresses.

use std::net::IpAddr;

use crate::config::{DeviceListener, Settings};
use crate::metrics::AddressRefusal;
use crate::protocols;
use crate::shard::context::Context;
use crate::shard::rate_limit::RateLimiter;
use crate::shard::state::{AddressState, ClientAddress};
use crate::wire::http::{Head, Problem, Response, Status};
use crate::wire::websocket;

/// How each version of the PROXY header starts.
const PROXY_SIGNATURES: [&[u8]; 2] = [b"PROXY ", b"\r\n\r\n\0"];

/// The answer to a request that is over a rate.
pub(super) struct RateRefusal {
    pub response: Response,
    pub closes_connection: bool,
}

/// Whether anything depends on the addresses of those who connect to a listener.
pub fn is_needed(cx: &Context, is_tls: bool) -> bool {
    let limits = &cx.node.address_limits;
    limits.connections.is_some() || limits.requests.is_some() || uses_proxy_protocol(cx, is_tls)
}

fn uses_proxy_protocol(cx: &Context, is_tls: bool) -> bool {
    let listener = if is_tls { DeviceListener::Tls } else { DeviceListener::Plain };
    cx.settings.load_balancer.proxy_protocol.contains(&listener)
}

/// Takes the peer address of a socket that has just been accepted.
pub fn on_accepted(cx: &mut Context, peer: IpAddr, is_tls: bool) {
    let address = peer.to_canonical();
    if uses_proxy_protocol(cx, is_tls) && cx.settings.load_balancer.trusted.covers(address) {
        let proxy = ClientAddress { address, state: AddressState::AwaitingHeader };
        cx.client_addresses.insert(cx.current.slot(), proxy);
    } else {
        set_client(cx, address);
    }
}

/// Records the client's address, and counts the connection against that address's rate.
pub(super) fn set_client(cx: &mut Context, address: IpAddr) {
    let is_over = is_over_rate(cx, &cx.node.address_limits.connections, address);
    let state = if is_over { AddressState::OverRate } else { AddressState::Allowed };
    cx.client_addresses.insert(cx.current.slot(), ClientAddress { address, state });
}

pub(super) fn may_only_check_health(cx: &Context) -> bool {
    cx.client_addresses.get(cx.current.slot()).is_some_and(|client| client.state == AddressState::HealthCheck)
}

/// Counts a request against its client's rates, and refuses it if it is over one.
pub(super) fn check_rates(cx: &Context, head: &Head) -> Option<RateRefusal> {
    let ClientAddress { address: peer, state } = cx.client_addresses.get(cx.current.slot())?;
    let (limits, balancer) = (&cx.node.address_limits, &cx.settings.load_balancer);
    let client = balancer.header.map_or(peer, |header| head.client(peer, header, &balancer.trusted));
    // A proxy's connection carries many clients' requests, and becomes one client's own only by an upgrade.
    let is_new_connection = client != peer && websocket::is_upgrade(head);
    let closes_connection = state == AddressState::OverRate;
    let refusal = if closes_connection || is_new_connection && is_over_rate(cx, &limits.connections, client) {
        AddressRefusal::ConnectionRate
    } else if is_over_rate(cx, &limits.requests, client) {
        AddressRefusal::RequestRate
    } else {
        return None;
    };
    // The lowest rate is one a second, so a second is always long enough.
    let response = protocols::refuse(head.path, &count_refusal(cx, refusal))
        .header("Retry-After", "1")
        .header("Rouse-Client", &client.to_string());
    Some(RateRefusal { response, closes_connection })
}

/// Counts one event against a rate. A trusted proxy is exempt, since its own address stands for many clients, or for
/// its health checks.
fn is_over_rate(cx: &Context, limiter: &Option<RateLimiter>, address: IpAddr) -> bool {
    let Some(limiter) = limiter else { return false };
    let Settings { load_balancer, limits, .. } = &*cx.settings;
    let is_exempt = load_balancer.trusted.covers(address) || limits.address_exempt.covers(address);
    !is_exempt && !limiter.allows(address, cx.now.tick)
}

/// The problem with input that is not a request, if that is because it starts with a PROXY header.
pub(super) fn unexpected_proxy_header(cx: &Context, input: &[u8]) -> Option<Problem> {
    if !PROXY_SIGNATURES.iter().any(|signature| input.starts_with(signature)) {
        return None;
    }
    Some(count_refusal(cx, AddressRefusal::UnexpectedHeader))
}

/// Counts a refusal, and returns what the client is told.
pub(super) fn count_refusal(cx: &Context, refusal: AddressRefusal) -> Problem {
    cx.counters.address_refusals[refusal as usize].add(1);
    let too_many =
        |detail| Problem { status: Status::TOO_MANY_REQUESTS, reason: "Too many requests", detail };
    let bad = |detail| Problem { status: Status::BAD_REQUEST, reason: "Bad PROXY header", detail };
    match refusal {
        AddressRefusal::ConnectionRate => too_many("over limits.address_connection_rate"),
        AddressRefusal::RequestRate => too_many("over limits.address_request_rate"),
        AddressRefusal::BadHeader => bad("load_balancer.trusted must start with one, of version 1 or 2"),
        AddressRefusal::UnexpectedHeader => {
            bad("only load_balancer.trusted may send one, at a listener in load_balancer.proxy_protocol")
        }
    }
}
