//! Errors that name what the operator's server lacks, and how to cure it.

use anyhow::anyhow;

use super::secrets::FLEET_KEY;
use crate::tally::Rejection;
use crate::wake_network::WakeNetwork;

pub fn rejected(rejection: &Rejection, sender: &str) -> anyhow::Error {
    match rejection {
        Rejection::SignIn { reason } => {
            // All refusals have one close code, so only the server's reason tells them apart.
            let cure = if reason.contains("max_devices") {
                "raise that quota, or use fewer --devices".into()
            } else if reason.contains("key or code is not valid") {
                format!("put one of the fleet's `keys` in {}", FLEET_KEY.sources())
            } else if reason.contains("only devices of a fleet") {
                "add a [[fleets]] table, and have any proxy pass the path /e/ on".into()
            } else if reason.contains("service") {
                "add GCM to the fleet's `services`".into()
            } else {
                "see the fleet's settings".into()
            };
            anyhow!("the server refused a device: {reason}; {cure}")
        }
        Rejection::Registration { status: 404, .. } => {
            anyhow!(
                "the server has no GCM sender {sender}; give --sender the `id` in one of its [[gcm.senders]]"
            )
        }
        Rejection::Registration { status: 403, .. } => {
            anyhow!("the GCM sender {sender} is reserved for another fleet; add it to this fleet's `senders`")
        }
        Rejection::Registration { error, .. } => {
            anyhow!(
                "the server refused to register a GCM app: {error}; see its limits, or lower --subscriptions"
            )
        }
        Rejection::Service { name } if name == "WEBPUSH" => anyhow!(
            "the fleet may not use WEBPUSH, through which a GCM device offers to sleep; add it to the fleet's \
             `services`, or give --asleep 0"
        ),
        Rejection::Service { name } => {
            anyhow!("the fleet may not use {name}; add it to the fleet's `services`")
        }
    }
}

pub fn no_wake_network(network: &WakeNetwork) -> anyhow::Error {
    anyhow!(
        "no wake-up network of the server reaches this host; add {} to its wakeup.networks, or name one that it \
         has with --mcc and --mnc or --netid, and --wake-range, or give --asleep 0",
        network.inline_table()
    )
}

/// `may_sleep` is true if the server is known to have accepted the devices' addresses.
pub fn still_awake(devices: u64, network: &WakeNetwork, may_sleep: bool) -> anyhow::Error {
    let symptom = format!("{devices} of the sleepers stayed awake for all of --grace");
    let cure = "keep wakeup.idle_close below --grace, and check that any proxy of the network is up";
    if may_sleep {
        anyhow!("{symptom}; {cure}")
    } else {
        anyhow!("{symptom}. Most likely {}. Otherwise {cure}", no_wake_network(network))
    }
}

pub fn no_datagram(network: &WakeNetwork) -> anyhow::Error {
    anyhow!(
        "a device went to sleep, and no datagram woke it within --grace; let UDP from the server or its wake-up \
         proxy reach every port of {}, with no NAT between, and check that the network's `protocol` is udp",
        network.range
    )
}
