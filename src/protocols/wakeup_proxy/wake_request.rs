//! Parses the fields of a wake-up call: which address to wake, and by which protocol.

use std::net::{IpAddr, SocketAddr};

use url::form_urlencoded;

use crate::config::Ranges;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WakeRequest {
    Udp(SocketAddr),
    Tcp(SocketAddr),
}

/// What is wrong with a call's fields. Each message starts with the field's name.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum FieldError {
    #[error("{0} is given more than once")]
    Repeated(&'static str),
    #[error("ip must be an IPv4 or IPv6 address")]
    Ip,
    #[error("port must be a number from 1 to 65535")]
    Port,
    #[error("proto must be udp or tcp")]
    Protocol,
    #[error("ip must be one host within wakeup_proxy.ranges")]
    OutOfRange,
}

impl WakeRequest {
    /// Parses a call's query and form. This is the only way in which a caller's text becomes an address.
    pub fn read(query: &[u8], form: &[u8], ranges: &Ranges) -> Result<Self, FieldError> {
        let field = |name: &'static str| {
            let fields = form_urlencoded::parse(query).chain(form_urlencoded::parse(form));
            let mut values = fields.filter(|(found, _)| found == name).map(|(_, value)| value);
            let first = values.next();
            // A filter in front of the proxy may have checked the other value.
            if values.next().is_some() { Err(FieldError::Repeated(name)) } else { Ok(first) }
        };
        let ip = field("ip")?.and_then(|ip| ip.parse::<IpAddr>().ok());
        let ip = ip.ok_or(FieldError::Ip)?.to_canonical();
        let port = field("port")?.filter(|port| port.bytes().all(|byte| byte.is_ascii_digit()));
        let port = port.and_then(|port| port.parse().ok()).filter(|port| *port > 0);
        let target = SocketAddr::new(ip, port.ok_or(FieldError::Port)?);
        let request = match field("proto")?.as_deref() {
            None | Some("" | "udp") => Self::Udp(target),
            Some("tcp") => Self::Tcp(target),
            Some(_) => return Err(FieldError::Protocol),
        };
        if ranges.allows_target(target) { Ok(request) } else { Err(FieldError::OutOfRange) }
    }

    pub fn target(self) -> SocketAddr {
        let (Self::Udp(target) | Self::Tcp(target)) = self;
        target
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_judged_as_the_one_that_would_be_sent_to() {
        let read = |range: &str, ip: &str| {
            WakeRequest::read(
                format!("ip={ip}&port=1").as_bytes(),
                b"",
                &Ranges(vec![range.parse().unwrap()]),
            )
        };
        assert_eq!(read("127.0.0.0/8", "::ffff:127.0.0.1"), Ok(WakeRequest::Udp(([127, 0, 0, 1], 1).into())));
        assert!(read("::/0", "::ffff:127.0.0.1").is_err() && read("::/0", "fe80::1%251").is_err());
        for ip in ["0.0.0.0", "::ffff:0.0.0.0", "::ffff:224.0.0.1", "255.255.255.255", "0177.0.0.1", "127.1"]
        {
            assert!(read("0.0.0.0/0", ip).is_err(), "{ip}");
        }
    }
}
