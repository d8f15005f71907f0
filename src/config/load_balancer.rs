//! The `[load_balancer]` table: which proxies are trusted to report a client's address, and how they report it.

use serde::Deserialize;

use super::errors::{ValidationError, ValueError};
use super::{List, Ranges, Settings, Span};

settings! {
    /// A load balancer or reverse proxy in front of `listen` and `tls.listen`.
    LoadBalancer {
        /// The address ranges that the load balancer connects from. Only these are trusted to report a client's
        /// address.
        trusted: Ranges = Ranges::default(),
        /// The listeners at which the load balancer sends a PROXY protocol header: "listen", "tls.listen", or both.
        proxy_protocol: List<DeviceListener> = List::default(),
        /// The HTTP header in which the load balancer reports the client's address: "x-forwarded-for" or "forwarded".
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
    type Error = ValueError;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        match name.as_str() {
            "listen" => Ok(Self::Plain),
            "tls.listen" => Ok(Self::Tls),
            _ => Err(ValueError::NotAListener),
        }
    }
}

/// The header that carries a client's address. Only one is read, since a proxy passes the other on as the client
/// wrote it.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "String")]
pub enum AddressHeader {
    XForwardedFor,
    Forwarded,
}

impl TryFrom<String> for AddressHeader {
    type Error = ValueError;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        match name.to_ascii_lowercase().as_str() {
            "x-forwarded-for" => Ok(Self::XForwardedFor),
            "forwarded" => Ok(Self::Forwarded),
            _ => Err(ValueError::NotAnAddressHeader),
        }
    }
}

pub(super) fn validate(Settings { load_balancer, limits, .. }: &Settings) -> Result<(), ValidationError> {
    let LoadBalancer { trusted, proxy_protocol, header } = load_balancer;
    let reads_addresses = !proxy_protocol.is_empty() || header.is_some();
    if reads_addresses && trusted.is_empty() {
        Err(ValidationError::NoTrustedProxy)
    } else if !reads_addresses && !trusted.is_empty() {
        Err(ValidationError::UnusedTrustedProxy)
    } else if *limits.address_burst < *Span::seconds(1) {
        Err(ValidationError::TimeTooShort { setting: "limits.address_burst", min: "1s" })
    } else {
        Ok(())
    }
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
            assert!(
                validate(&toml::from_str(file).unwrap()).unwrap_err().to_string().contains(named),
                "{file}"
            );
        }
    }
}
