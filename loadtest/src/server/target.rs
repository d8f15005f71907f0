//! Finds a server that is already running, from its URL.

use std::io;
use std::net::TcpStream;
use std::path::Path;

use anyhow::{Result, anyhow};
use url::{Host, Position, Url};

use super::CONNECT_TIMEOUT;
use crate::control::{Endpoint, TlsTrust};
use crate::options::is_tls;

/// Takes the first of the URL's addresses that accepts a connection. `flag` is the one that gave the URL.
pub fn locate(url: &Url, flag: &str, ca: Option<&Path>) -> Result<Endpoint> {
    let unreachable = |error| anyhow!("cannot reach {url}: {error}; start the server, or correct {flag}");
    let mut outcome = Err(io::Error::other("it has no address"));
    for address in url.socket_addrs(|| None).map_err(unreachable)? {
        outcome = TcpStream::connect_timeout(&address, CONNECT_TIMEOUT).map(|_| address);
        if outcome.is_ok() {
            break;
        }
    }
    let name = match url.host() {
        Some(Host::Ipv6(address)) => address.to_string(),
        _ => url.host_str().unwrap_or_default().into(),
    };
    let tls = is_tls(url).then(|| TlsTrust { name, roots: ca.map(Path::to_owned) });
    Ok(Endpoint {
        authority: url[Position::BeforeHost..Position::AfterPort].into(),
        ..Endpoint::at(outcome.map_err(unreachable)?, tls)
    })
}
