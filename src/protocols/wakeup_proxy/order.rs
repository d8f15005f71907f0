//! Reads whom a caller wants woken, and how.

use std::net::{IpAddr, SocketAddr};

use url::form_urlencoded;

use crate::config::Ranges;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Order {
    Udp(SocketAddr),
    Tcp(SocketAddr),
}

impl Order {
    /// The only way from a caller's text to an address. The error names the field at fault.
    pub fn read(query: &[u8], form: &[u8], ranges: &Ranges) -> Result<Self, String> {
        let field = |name: &str| {
            let fields = form_urlencoded::parse(query).chain(form_urlencoded::parse(form));
            let mut values = fields.filter(|(found, _)| found == name).map(|(_, value)| value);
            // A filter in front of the proxy may have judged the other one.
            let (value, repeat) = (values.next(), values.next());
            repeat.map_or(Ok(value), |_| Err(format!("{name} is given more than once")))
        };
        let ip = field("ip")?.and_then(|ip| ip.parse::<IpAddr>().ok());
        let ip = ip.ok_or("ip must be an IPv4 or IPv6 address")?.to_canonical();
        let port = field("port")?.filter(|port| port.bytes().all(|byte| byte.is_ascii_digit()));
        let port = port.and_then(|port| port.parse().ok()).filter(|port| *port > 0);
        let target = SocketAddr::new(ip, port.ok_or("port must be a number from 1 to 65535")?);
        let order = match field("proto")?.as_deref() {
            None | Some("" | "udp") => Self::Udp(target),
            Some("tcp") => Self::Tcp(target),
            Some(_) => return Err("proto must be udp or tcp".into()),
        };
        ranges.reach(target).then_some(order).ok_or("ip must be one host within wakeup_proxy.ranges".into())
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
            Order::read(format!("ip={ip}&port=1").as_bytes(), b"", &Ranges(vec![range.parse().unwrap()]))
        };
        assert_eq!(read("127.0.0.0/8", "::ffff:127.0.0.1"), Ok(Order::Udp(([127, 0, 0, 1], 1).into())));
        assert!(read("::/0", "::ffff:127.0.0.1").is_err() && read("::/0", "fe80::1%251").is_err());
        for ip in ["0.0.0.0", "::ffff:0.0.0.0", "::ffff:224.0.0.1", "255.255.255.255", "0177.0.0.1", "127.1"]
        {
            assert!(read("0.0.0.0/0", ip).is_err(), "{ip}");
        }
    }
}
