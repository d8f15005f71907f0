//! Web Push: the WebSocket dialect that Firefox speaks, and the endpoint of RFC 8030 with VAPID (RFC 8292).
//! `docs/web-push.md` describes it.

mod broadcasts;
pub mod device;
mod encryption;
mod endpoint;
mod error;
mod headers;
pub mod payload;
pub mod sender;
mod vapid;

pub use broadcasts::{Broadcasts, Following};
pub use endpoint::{Endpoint, open_message};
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
