//! Reads an address to listen on as people write one, or says what to write.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

/// Whether the setting with this dotted key holds addresses to listen on.
pub(super) fn is_listener(key: &str) -> bool {
    key.ends_with("listen")
}

/// The error repeats nothing but a port or an IP address, since the text may be a misplaced secret.
pub fn listen_address(text: &str) -> Result<SocketAddr, String> {
    let text = text.trim();
    if let Ok(address) = text.parse() {
        return Ok(address);
    }
    if let Ok(ip) = text.trim_matches(['[', ']']).parse::<IpAddr>() {
        return Err(format!("it has no port; write it like \"{}\"", SocketAddr::new(ip, 8080)));
    }
    if let Some((_, rest)) = text.split_once("://") {
        return Err(format!(
            "leave out the scheme; write \"{}\"",
            listen_address(rest.trim_end_matches('/'))?
        ));
    }
    let (host, port) = text.rsplit_once(':').unwrap_or(("", text));
    let is_number = !port.is_empty() && port.bytes().all(|byte| byte.is_ascii_digit());
    let port = match port.parse::<u16>() {
        Ok(port) => port,
        Err(_) if is_number => return Err("a port is 65535 at most".into()),
        Err(_) => {
            return Err("write an IP address and a port, like \"127.0.0.1:8080\" or \"[::]:443\"".into());
        }
    };
    if host.eq_ignore_ascii_case("localhost") {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    // A port alone means loopback to some programs and every address to others, so it is not guessed at.
    let cause = match host {
        "" | "*" => "it has no IP address",
        _ if host.contains(':') => "an IPv6 address goes in brackets",
        _ => "it needs an IP address, and a host name is not looked up",
    };
    Err(format!(
        "{cause}; write \"127.0.0.1:{port}\" for this host alone, or \"0.0.0.0:{port}\" or \"[::]:{port}\" for any"
    ))
}

/// A list of them with commas between, each in the usual spelling.
pub(super) fn respell(list: &str) -> Result<String, String> {
    let items = list.split(',').filter(|item| !item.trim().is_empty());
    let items = items.map(|item| listen_address(item).map(|address| address.to_string()));
    Ok(items.collect::<Result<Vec<_>, _>>()?.join(","))
}
