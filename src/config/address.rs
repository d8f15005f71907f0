//! Parses addresses to listen on. For each common mistake, the error says what to write instead.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

/// No variant holds more of the input than a port or an IP address, since the input may be a misplaced secret.
#[derive(Debug, thiserror::Error)]
pub enum AddressError {
    #[error("it has no port; write it like \"{}\"", SocketAddr::new(*.0, 8080))]
    NoPort(IpAddr),
    #[error("leave out the scheme; write \"{0}\"")]
    HasScheme(SocketAddr),
    #[error("a port is 65535 at most")]
    PortTooLarge,
    #[error("write an IP address and a port, like \"127.0.0.1:8080\" or \"[::]:443\"")]
    Malformed,
    #[error("it has no IP address; {}", examples(*.port))]
    NoIp { port: u16 },
    #[error("an IPv6 address goes in brackets; {}", examples(*.port))]
    NoBrackets { port: u16 },
    #[error("it needs an IP address, and a host name is not looked up; {}", examples(*.port))]
    HostName { port: u16 },
}

fn examples(port: u16) -> String {
    format!(
        "write \"127.0.0.1:{port}\" for this host alone, or \"0.0.0.0:{port}\" or \"[::]:{port}\" for any"
    )
}

/// Whether the setting with this dotted key holds addresses to listen on.
pub(super) fn is_listener(key: &str) -> bool {
    key.ends_with("listen")
}

/// Parses `ip:port` or `localhost:port`.
pub fn listen_address(text: &str) -> Result<SocketAddr, AddressError> {
    let text = text.trim();
    if let Ok(address) = text.parse() {
        return Ok(address);
    }
    if let Ok(ip) = text.trim_matches(['[', ']']).parse::<IpAddr>() {
        return Err(AddressError::NoPort(ip));
    }
    if let Some((_, rest)) = text.split_once("://") {
        return Err(AddressError::HasScheme(listen_address(rest.trim_end_matches('/'))?));
    }
    let (host, port) = text.rsplit_once(':').unwrap_or(("", text));
    let is_number = !port.is_empty() && port.bytes().all(|byte| byte.is_ascii_digit());
    let port = match port.parse::<u16>() {
        Ok(port) => port,
        Err(_) if is_number => return Err(AddressError::PortTooLarge),
        Err(_) => return Err(AddressError::Malformed),
    };
    if host.eq_ignore_ascii_case("localhost") {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    // A port alone means loopback to some programs and every address to others, so it is not guessed at.
    if matches!(host, "" | "*") {
        Err(AddressError::NoIp { port })
    } else if host.contains(':') {
        Err(AddressError::NoBrackets { port })
    } else {
        Err(AddressError::HostName { port })
    }
}

/// Rewrites a comma-separated list of addresses with each in its standard form.
pub(super) fn normalize_list(list: &str) -> Result<String, AddressError> {
    let items = list.split(',').filter(|item| !item.trim().is_empty());
    let items = items.map(|item| listen_address(item).map(|address| address.to_string()));
    Ok(items.collect::<Result<Vec<_>, _>>()?.join(","))
}
