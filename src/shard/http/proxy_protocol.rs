//! Reads the PROXY header with which a trusted load balancer starts a connection, ahead of TLS and HTTP.

use proxy_header::{ParseConfig, ProxyHeader};

use super::{client_address, responses};
use crate::metrics::AddressRefusal;
use crate::protocols::health;
use crate::shard::context::Context;
use crate::shard::state::{AddressState, ClientAddress, Connection};

/// Whether the current connection has yet to finish its header.
pub fn awaits_header(cx: &Context) -> bool {
    cx.client_addresses
        .get(cx.current.slot())
        .is_some_and(|client| client.state == AddressState::AwaitingHeader)
}

/// Takes more of the header. Once that is whole, it returns the bytes that came behind it.
pub fn read_header(connection: &mut Connection, cx: &mut Context, bytes: &[u8]) -> Option<Vec<u8>> {
    let proxy = cx.client_addresses.get(cx.current.slot())?;
    // A partial header is kept where ciphertext is: within the budget, and out of the HTTP parser's sight.
    let held = &mut connection.work.get_or_insert_default().transport.records.incoming;
    held.extend_from_slice(bytes);
    // Many proxies send no header with their own health checks, which need no client's address.
    if connection.tls.is_none() && health::starts_check(held)? {
        cx.client_addresses
            .insert(cx.current.slot(), ClientAddress { state: AddressState::HealthCheck, ..proxy });
        return Some(std::mem::take(held));
    }
    match ProxyHeader::parse(held, ParseConfig { include_tlvs: false, ..ParseConfig::default() }) {
        Ok((header, size)) => {
            let client = header.proxied_address().map(|addresses| addresses.source.ip().to_canonical());
            client_address::set_client(cx, client.unwrap_or(proxy.address));
            Some(std::mem::take(held).split_off(size))
        }
        Err(proxy_header::Error::BufferTooShort) => None,
        Err(_) => {
            *held = Vec::new();
            // The refusal goes in the clear even where TLS was to follow, since no handshake has begun.
            connection.tls = None;
            let problem = client_address::count_refusal(cx, AddressRefusal::BadHeader);
            responses::refuse_partial_request(connection, cx, &problem);
            None
        }
    }
}
