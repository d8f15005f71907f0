//! Finds out whose a connection is, from its socket or from a trusted proxy, and holds it to that address's rates.
//!
//! An address is kept beside the slot, and only while the connection speaks HTTP. With no rate and no PROXY
//! protocol set, the driver is not even asked for it.

use std::collections::HashMap;
use std::net::IpAddr;

use proxy_header::{ParseConfig, ProxyHeader};

use super::connection::Connection;
use super::context::Context;
use super::handover::record::AdmissionRecord;
use super::throttle::Throttle;
use crate::config::{DeviceListener, Settings};
use crate::metrics::AddressRefusal;
use crate::protocols::{self, health};
use crate::wire::http::{Fault, Head, Problem, Response, Status};
use crate::wire::websocket;

/// How each version of the PROXY header starts.
const SIGNATURES: [&[u8]; 2] = [b"PROXY ", b"\r\n\r\n\0"];

/// What all shards share.
#[derive(Default)]
pub struct Admission {
    connections: Option<Throttle>,
    requests: Option<Throttle>,
}

/// By slot.
pub type ClientAddresses = HashMap<usize, ClientAddress>;

pub struct ClientAddress {
    address: IpAddr,
    state: AdmissionState,
}

#[derive(Clone, Copy, PartialEq)]
enum AdmissionState {
    OwesHeader,
    Admitted,
    /// It owed a header, and began a health check in its place. That is its one request.
    Checking,
    /// Its first request is refused.
    OverRate,
}

impl Admission {
    pub fn new(Settings { limits, .. }: &Settings) -> Self {
        let [connections, requests] = [limits.address_connection_rate, limits.address_request_rate]
            .map(|rate| Throttle::new(rate, *limits.address_burst));
        Self { connections, requests }
    }
}

impl Context {
    fn refuse_address(&self, refusal: AddressRefusal) -> Problem {
        self.counters.address_refusals[refusal as usize].add(1);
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

    /// Whether anything depends on who connects to a listener.
    pub(super) fn needs_peers(&self, is_tls: bool) -> bool {
        self.node.admission.connections.is_some()
            || self.node.admission.requests.is_some()
            || self.is_proxied(is_tls)
    }

    fn is_proxied(&self, is_tls: bool) -> bool {
        let listener = if is_tls { DeviceListener::Tls } else { DeviceListener::Plain };
        self.settings.load_balancer.proxy_protocol.contains(&listener)
    }

    /// Takes the address that the current connection's socket has.
    pub(super) fn note_address(&mut self, peer: IpAddr, is_tls: bool) {
        let address = peer.to_canonical();
        if self.is_proxied(is_tls) && self.settings.load_balancer.trusted.covers(address) {
            self.client_addresses
                .insert(self.current.slot(), ClientAddress { address, state: AdmissionState::OwesHeader });
        } else {
            self.admit(address);
        }
    }

    fn admit(&mut self, address: IpAddr) {
        let is_over = self.is_over(&self.node.admission.connections, address);
        let state = if is_over { AdmissionState::OverRate } else { AdmissionState::Admitted };
        self.client_addresses.insert(self.current.slot(), ClientAddress { address, state });
    }

    /// The current connection's, for a handover.
    pub(super) fn save_address(&self) -> Option<(IpAddr, AdmissionRecord)> {
        let ClientAddress { address, state } = *self.client_addresses.get(&self.current.slot())?;
        let record = match state {
            AdmissionState::OwesHeader => AdmissionRecord::OwesHeader,
            AdmissionState::Admitted => AdmissionRecord::Admitted,
            AdmissionState::Checking => AdmissionRecord::Checking,
            AdmissionState::OverRate => AdmissionRecord::OverRate,
        };
        Some((address, record))
    }

    pub(super) fn restore_address(&mut self, (address, record): (IpAddr, AdmissionRecord)) {
        let state = match record {
            AdmissionRecord::OwesHeader => AdmissionState::OwesHeader,
            AdmissionRecord::Admitted => AdmissionState::Admitted,
            AdmissionRecord::Checking => AdmissionState::Checking,
            AdmissionRecord::OverRate => AdmissionState::OverRate,
        };
        self.client_addresses.insert(self.current.slot(), ClientAddress { address, state });
    }

    pub(super) fn forget_address(&mut self, slot: usize) {
        // Unlike a look-up, a removal hashes its key even if there is nothing to find.
        if !self.client_addresses.is_empty() {
            self.client_addresses.remove(&slot);
        }
    }

    /// A proxy's own address stands for many clients, or for its health checks.
    fn is_over(&self, throttle: &Option<Throttle>, address: IpAddr) -> bool {
        let Settings { load_balancer, limits, .. } = &*self.settings;
        throttle.as_ref().is_some_and(|throttle| {
            !(load_balancer.trusted.covers(address)
                || limits.address_exempt.covers(address)
                || throttle.admits(address, self.now.tick))
        })
    }

    pub(super) fn owes_proxy_header(&self) -> bool {
        self.state() == Some(AdmissionState::OwesHeader)
    }

    pub(super) fn may_only_check_health(&self) -> bool {
        self.state() == Some(AdmissionState::Checking)
    }

    fn state(&self) -> Option<AdmissionState> {
        self.client_addresses.get(&self.current.slot()).map(|client| client.state)
    }

    /// The refusal of a request that is over a rate, and whether the connection ends with it.
    pub(super) fn throttle(&self, head: &Head) -> Option<(Response, bool)> {
        let ClientAddress { address: peer, state } = *self.client_addresses.get(&self.current.slot())?;
        let (admission, balancer) = (&self.node.admission, &self.settings.load_balancer);
        let client = balancer.header.map_or(peer, |header| head.client(peer, header, &balancer.trusted));
        // A proxy's connection carries many clients' requests, and becomes one's own only by an upgrade.
        let is_new = client != peer && websocket::is_upgrade(head);
        let refusal =
            if state == AdmissionState::OverRate || is_new && self.is_over(&admission.connections, client) {
                AddressRefusal::ConnectionRate
            } else {
                self.is_over(&admission.requests, client).then_some(AddressRefusal::RequestRate)?
            };
        // The lowest rate is one a second.
        let response = protocols::refuse(head.path, &self.refuse_address(refusal)).header("Retry-After", "1");
        Some((response.header("Rouse-Client", &client.to_string()), state == AdmissionState::OverRate))
    }

    /// Why `input` could not be read as a request.
    pub(super) fn explain(&self, input: &[u8], fault: Fault) -> Problem {
        if SIGNATURES.iter().any(|signature| input.starts_with(signature)) {
            self.refuse_address(AddressRefusal::UnexpectedHeader)
        } else {
            fault.into()
        }
    }
}

impl Connection {
    /// Once the header is whole, gives what came behind it.
    pub(super) fn read_proxy_header(&mut self, cx: &mut Context, bytes: &[u8]) -> Option<Vec<u8>> {
        // It waits where ciphertext does: within the budget, and out of HTTP's sight.
        let is_plain = self.tls.is_none();
        let held = &mut self.work().records.incoming;
        held.extend_from_slice(bytes);
        // Many proxies send no header with their own checks, which need no client's address.
        if is_plain && health::starts_check(held)? {
            cx.client_addresses.get_mut(&cx.current.slot())?.state = AdmissionState::Checking;
            return Some(std::mem::take(held));
        }
        match ProxyHeader::parse(held, ParseConfig { include_tlvs: false, ..ParseConfig::default() }) {
            Ok((header, size)) => {
                let named = header.proxied_address().map(|addresses| addresses.source.ip().to_canonical());
                cx.admit(named.unwrap_or(cx.client_addresses.get(&cx.current.slot())?.address));
                return Some(std::mem::take(held).split_off(size));
            }
            Err(proxy_header::Error::BufferTooShort) => {}
            // In the clear even where TLS was to follow, since none has begun.
            Err(_) => {
                (*held, self.tls) = Default::default();
                let problem = cx.refuse_address(AddressRefusal::BadHeader);
                self.cut_short(cx, &problem);
            }
        }
        None
    }
}
