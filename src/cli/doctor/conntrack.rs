//! Asks nftables which ports `tuning/notrack.nft` exempts from connection tracking.

use std::io::ErrorKind;
use std::process::Command;

/// `None` if this process may not ask.
pub fn exempt_ports() -> Option<Vec<u16>> {
    let mut nft = Command::new("nft");
    match nft.args(["list", "set", "inet", "rouse", "ports"]).env("LC_ALL", "C").output() {
        Ok(output) if output.status.success() => Some(ports_in_set(&String::from_utf8_lossy(&output.stdout))),
        // The rules are not loaded.
        Ok(output) if String::from_utf8_lossy(&output.stderr).contains("No such file") => Some(Vec::new()),
        // Other users than root often lack sbin in their path, so for them a missing nft proves nothing.
        Err(error) if error.kind() == ErrorKind::NotFound && rustix::process::geteuid().is_root() => {
            Some(Vec::new())
        }
        Ok(_) | Err(_) => None,
    }
}

/// The ports in nft's listing of a set.
pub fn ports_in_set(listing: &str) -> Vec<u16> {
    let elements = listing.split_once("elements = {").and_then(|(_, rest)| rest.split('}').next());
    elements.unwrap_or_default().split(',').filter_map(|port| port.trim().parse().ok()).collect()
}
