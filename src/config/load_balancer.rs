//! Who may say what a client's address is, and how.

use serde::Deserialize;

use super::{List, Ranges, Settings, Span};

settings! {
    /// What stands in front of `listen` and `tls.listen`.
    LoadBalancer {
        /// The addresses that its connections come from. Nobody else is believed about a client's address.
        trusted: Ranges = Ranges::default(),
        /// The listeners, of "listen" and "tls.listen", at which it starts with a PROXY header.
        proxy_protocol: List<DeviceListener> = List::default(),
        /// The HTTP header to which it adds the client's address: "x-forwarded-for" or "forwarded".
        header: Option<AddressHeader> = None,
    }
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(try_from = "String")]
pub enum DeviceListener {
    Plain,
    Tls,
}

impl TryFrom<String> for DeviceListener {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        match name.as_str() {
            "listen" => Ok(Self::Plain),
            "tls.listen" => Ok(Self::Tls),
            _ => Err("use \"listen\" or \"tls.listen\""),
        }
    }
}

/// Only one is read, since a proxy passes the other on just as the client wrote it.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "String")]
pub enum AddressHeader {
    XForwardedFor,
    Forwarded,
}

impl TryFrom<String> for AddressHeader {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        match name.to_ascii_lowercase().as_str() {
            "x-forwarded-for" => Ok(Self::XForwardedFor),
            "forwarded" => Ok(Self::Forwarded),
            _ => Err("use \"x-forwarded-for\" or \"forwarded\""),
        }
    }
}

pub(super) fn validate(Settings { load_balancer, limits, .. }: &Settings) -> Result<(), String> {
    let LoadBalancer { trusted, proxy_protocol, header } = load_balancer;
    Err(match (trusted.is_empty(), proxy_protocol.is_empty() && header.is_none()) {
        (true, false) => "no proxy would be believed: set load_balancer.trusted to its addresses",
        (false, true) => {
            "load_balancer.trusted does nothing alone: set load_balancer.proxy_protocol or load_balancer.header"
        }
        _ if *limits.address_burst < *Span::seconds(1) => "limits.address_burst must be 1s or more",
        _ => return Ok(()),
    }
    .into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn half_a_set_up_names_the_other_half() {
        for (file, named) in [
            ("load_balancer.header = 'Forwarded'", "set load_balancer.trusted"),
            ("load_balancer.proxy_protocol = ['tls.listen']", "set load_balancer.trusted"),
            ("load_balancer.trusted = ['::1']", "set load_balancer.proxy_protocol"),
            ("limits.address_burst = '10ms'", "limits.address_burst"),
        ] {
            assert!(validate(&toml::from_str(file).unwrap()).unwrap_err().contains(named), "{file}");
        }
    }
}
