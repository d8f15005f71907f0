//! Reads where a device says that it can be woken.

use std::net::{IpAddr, SocketAddr};

use super::Site;
use crate::config::NetworkId;
use crate::model::WakeAddress;
use crate::wire::json::Value;

/// `interface` is `{ip, port}`, and `network` is `{mcc, mnc}` or `{netid}`. An address that cannot be parsed, or
/// that no configured network reaches, is not an error: the device just stays connected.
pub fn read(site: &Site, interface: Value, network: Value) -> Option<Box<WakeAddress>> {
    let ip = interface.get("ip").text()?.trim().parse::<IpAddr>().ok()?.to_canonical();
    let target = SocketAddr::new(ip, interface.get("port").text_or_number()?.trim().parse().ok()?);
    let [mcc, mnc, netid] = ["mcc", "mnc", "netid"].map(|name| network.get(name).text_or_number());
    let ids = [
        netid.map(|name| NetworkId::Named(name.into())),
        mcc.zip(mnc).and_then(|(mcc, mnc)| NetworkId::mobile(&mcc, &mnc)),
    ];
    let mut addresses = ids.into_iter().flatten().map(|network| WakeAddress { network, target });
    addresses.find(|address| address.route(&site.settings.wakeup.networks).is_some()).map(Box::new)
}
