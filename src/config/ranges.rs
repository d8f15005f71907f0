//! Lists of IP address ranges, in CIDR notation or as single addresses.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use serde::Deserialize;

use super::List;
use super::errors::ValueError;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(try_from = "List<String>")]
pub struct Ranges(pub Vec<IpNet>);

impl Ranges {
    /// Whether `target` is a unicast address within the ranges, with a port. An IPv4-mapped IPv6 address never is,
    /// since the kernel would send to the IPv4 address, which an IPv6 range says nothing about.
    pub fn allows_target(&self, target: SocketAddr) -> bool {
        let ip = target.ip();
        let one_host = !ip.is_multicast() && !ip.is_unspecified() && ip != IpAddr::from([255; 4]);
        one_host && ip == ip.to_canonical() && target.port() != 0 && self.covers(ip)
    }

    pub fn covers(&self, ip: IpAddr) -> bool {
        self.0.iter().any(|range| range.contains(&ip))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The first range that `others` do not wholly cover.
    pub fn first_uncovered(&self, others: &Self) -> Option<IpNet> {
        let covered = IpNet::aggregate(&others.0);
        self.0.iter().copied().find(|range| !covered.iter().any(|other| other.contains(range)))
    }
}

impl TryFrom<List<String>> for Ranges {
    type Error = ValueError;

    fn try_from(texts: List<String>) -> Result<Self, ValueError> {
        let range = |(text, item): (&String, usize)| {
            let range = text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
            range.map_err(|_| ValueError::NotARange { item })
        };
        texts.iter().zip(1..).map(range).collect::<Result<_, _>>().map(Self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ranges<const N: usize>(texts: [&str; N]) -> Ranges {
        List::from(texts.map(String::from)).try_into().unwrap()
    }

    #[test]
    fn the_widest_ranges_reach_only_single_hosts() {
        let reach = |target: &str| ranges(["0.0.0.0/0", "::/0"]).allows_target(target.parse().unwrap());
        assert!(reach("127.0.0.1:1") && reach("[::1]:1"));
        let groups = ["224.0.0.1:1", "[ff02::1]:1", "255.255.255.255:1", "[::ffff:224.0.0.1]:1"];
        for target in ["0.0.0.0:1", "[::]:1", "127.0.0.1:0", "[::ffff:127.0.0.1]:1"].iter().chain(&groups) {
            assert!(!reach(target), "{target}");
        }
    }

    #[test]
    fn two_halves_cover_a_range() {
        let whole = ranges(["127.0.0.0/8"]);
        assert_eq!(whole.first_uncovered(&ranges(["127.128.0.0/9", "127.0.0.0/9"])), None);
        assert_eq!(whole.first_uncovered(&ranges(["127.0.0.0/9", "::/0"])), Some(whole.0[0]));
    }
}
