//! The addresses that proxies add to a request: `X-Forwarded-For`, and `Forwarded` (RFC 7239).
//!
//! A proxy appends to whatever the client wrote. So a line is read as bytes and from its end, and nothing at
//! its start, not even an open quote, can change how the rest is read.

use std::net::{IpAddr, SocketAddr};

use super::Head;
use crate::config::{AddressHeader, Ranges};

impl Head<'_> {
    /// The client's address: walking back from `peer` through the header's hops, the first that is not `trusted`.
    /// If a trusted proxy reports no usable address, the result is that proxy's own.
    pub fn client(&self, peer: IpAddr, header: AddressHeader, trusted: &Ranges) -> IpAddr {
        let (name, read): (_, fn(&[u8]) -> _) = match header {
            AddressHeader::XForwardedFor => ("x-forwarded-for", address_in),
            AddressHeader::Forwarded => ("forwarded", address_for),
        };
        let hops = self.lines(name).rev().flat_map(|line| rsplit_unquoted(line, b','));
        let (mut hops, mut client) = (hops.filter(|hop| !hop.is_empty()), peer);
        while trusted.covers(client)
            && let Some(address) = hops.next().and_then(read)
        {
            client = address.to_canonical();
        }
        client
    }
}

/// Splits at each `separator` that is not in quotes, and yields the parts from last to first.
fn rsplit_unquoted(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let (mut at, mut is_quoted) = (text.len(), false);
    let parts = text.rsplit(move |byte| {
        at -= 1;
        is_quoted ^= *byte == b'"' && !(is_quoted && text[..at].ends_with(b"\\"));
        *byte == separator && !is_quoted
    });
    parts.map(<[u8]>::trim_ascii)
}

/// The address in the `for=` parameter of one element of `Forwarded`.
fn address_for(element: &[u8]) -> Option<IpAddr> {
    let mut pairs = rsplit_unquoted(element, b';').filter_map(|pair| pair.split_at_checked(4));
    address_in(pairs.find(|(name, _)| name.eq_ignore_ascii_case(b"for="))?.1)
}

/// Parses an address with or without quotes, brackets and a port. `Forwarded` may obfuscate the port as `_name`.
fn address_in(node: &[u8]) -> Option<IpAddr> {
    let node = str::from_utf8(node).ok()?.trim_matches('"');
    let node = node.split_once(":_").map_or(node, |(host, _)| host);
    let bare = node.trim_matches(['[', ']']).parse();
    bare.or_else(|_| node.parse().map(|address: SocketAddr| address.ip())).ok()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// The client's address for a request with these header lines, when 10.0.0.0/8 is trusted.
    fn client(peer: &str, header: AddressHeader, lines: &[u8]) -> String {
        let request = [b"GET / HTTP/1.1\r\n", lines, b"\r\n\r\n"].concat();
        let (head, _) = Head::parse(&request, 16).unwrap().unwrap();
        head.client(peer.parse().unwrap(), header, &Ranges(vec!["10.0.0.0/8".parse().unwrap()])).to_string()
    }

    #[test]
    fn the_client_is_the_nearest_hop_that_is_not_trusted() {
        for (value, expected) in [
            ("192.0.2.9, 192.0.2.1, 10.0.0.2", "192.0.2.1"),
            ("192.0.2.9\r\nx-forwarded-for: 192.0.2.1:80,", "192.0.2.1"),
            ("2001:db8::1, ::ffff:10.0.0.2", "2001:db8::1"),
            ("192.0.2.9, unknown, 10.0.0.2", "10.0.0.2"),
            ("\r\nForwarded: for=192.0.2.9", "10.0.0.1"),
        ] {
            let lines = format!("X-Forwarded-For: {value}");
            assert_eq!(client("10.0.0.1", AddressHeader::XForwardedFor, lines.as_bytes()), expected);
            assert_eq!(client("192.0.2.7", AddressHeader::XForwardedFor, lines.as_bytes()), "192.0.2.7");
        }
        for (value, expected) in [
            ("for=192.0.2.9, For=\"[2001:db8::1]:4711\";proto=https, for=10.0.0.2", "2001:db8::1"),
            ("by=10.0.0.1;for=\"192.0.2.1:_hidden\"", "192.0.2.1"),
            (r#"for=192.0.2.1;host="a\",for=192.0.2.9;for=192.0.2.9;b\\""#, "192.0.2.1"),
            ("for=192.0.2.9, proto=https", "10.0.0.1"),
        ] {
            let lines = format!("Forwarded: {value}");
            assert_eq!(client("10.0.0.1", AddressHeader::Forwarded, lines.as_bytes()), expected);
        }
    }

    proptest! {
        #[test]
        fn nothing_that_a_client_writes_hides_what_the_proxy_adds(forged in prop::collection::vec(prop::sample::select(&b"\"\\,;=for 1.\xff"[..]), 0..40)) {
            for (header, name, added) in [
                (AddressHeader::XForwardedFor, "X-Forwarded-For: ", ", 192.0.2.1"),
                (AddressHeader::Forwarded, "Forwarded: ", ", for=\"192.0.2.1\""),
            ] {
                let lines = [name.as_bytes(), &forged, added.as_bytes()].concat();
                prop_assert_eq!(client("10.0.0.1", header, &lines), "192.0.2.1");
            }
        }
    }
}
