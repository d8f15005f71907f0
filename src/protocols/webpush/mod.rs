//! Web Push: the WebSocket dialect that Firefox speaks, and the endpoint of RFC 8030 with VAPID (RFC 8292).
//! `docs/web-push.md` describes it.

mod broadcasts;
pub mod device;
mod endpoint;
mod error;
mod headers;
pub mod sender;
mod vapid;

pub use broadcasts::{Broadcasts, Following};
pub use error::refuse;
pub use vapid::Verifier;

use crate::model::Urgency;

const URGENCY_RULE: &str = "must be very-low, low, normal or high";

fn urgency(name: &str) -> Option<Urgency> {
    let names = [
        ("very-low", Urgency::VeryLow),
        ("low", Urgency::Low),
        ("normal", Urgency::Normal),
        ("high", Urgency::High),
    ];
    names.into_iter().find(|(known, _)| name.eq_ignore_ascii_case(known)).map(|(_, urgency)| urgency)
}

/// A UUID or a uaid: 32 hex digits in either case, with a UUID's dashes or none.
fn hex_id(text: &str) -> Option<[u8; 16]> {
    let is_dashed = text.len() == 36 && [8, 13, 18, 23].iter().all(|at| text.as_bytes()[*at] == b'-');
    let digits = text.bytes().filter(|byte| !is_dashed || *byte != b'-');
    hex::FromHex::from_hex(digits.collect::<Vec<_>>()).ok()
}
