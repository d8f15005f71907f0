//! The opening handshake.

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::wire::http::{Head, Response, Status};

const GUID: &str = "258EAFA5-E914-47DA-95CA-C5AB0DC85B11";
const SUBPROTOCOL: &str = "push-notification";

pub fn is_upgrade(head: &Head) -> bool {
    head.lists("upgrade", "websocket")
}

/// Answers a request to upgrade: 101, or a refusal.
pub fn accept(head: &Head) -> Response {
    let malformed = |detail| Response::error(Status::BAD_REQUEST, "Bad WebSocket handshake").detail(detail);
    if head.method != "GET" || head.is_http_1_0 || !head.lists("connection", "upgrade") {
        return malformed("upgrade with an HTTP/1.1 GET that has Connection: Upgrade");
    }
    if head.header("sec-websocket-version") != Some("13") {
        return Response::error(Status::UPGRADE_REQUIRED, "Unsupported WebSocket version")
            .header("Upgrade", "websocket")
            .header("Connection", "Upgrade")
            .header("Sec-WebSocket-Version", "13");
    }
    let is_nonce = |key: &&str| STANDARD.decode(key).is_ok_and(|nonce| nonce.len() == 16);
    let Some(key) = head.header("sec-websocket-key").filter(is_nonce) else {
        return malformed("Sec-WebSocket-Key must be 16 bytes in base64");
    };
    let proof = digest(&SHA1_FOR_LEGACY_USE_ONLY, [key, GUID].concat().as_bytes());
    let response = Response::new(Status::SWITCHING_PROTOCOLS)
        .header("Upgrade", "websocket")
        .header("Connection", "Upgrade")
        .header("Sec-WebSocket-Accept", &STANDARD.encode(proof));
    if head.items("sec-websocket-protocol").any(|offered| offered == SUBPROTOCOL) {
        response.header("Sec-WebSocket-Protocol", SUBPROTOCOL)
    } else {
        response
    }
}
