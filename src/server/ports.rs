//! Opens ports, for the server and for the other long-running commands.

use std::io::ErrorKind;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use crate::config::Settings;
use crate::io::bind_shared;
use crate::links::accept::Listener;
use crate::wire::tls::{self, Certificate};

pub fn bind(
    setting: &str,
    address: SocketAddr,
    count: usize,
    settings: &Settings,
) -> Result<(SocketAddr, Vec<TcpListener>), String> {
    let bound = bind_shared(address, count, *settings.limits.send_timeout)
        .and_then(|listeners| Ok((listeners[0].local_addr()?, listeners)));
    bound.map_err(|error| {
        let cure = match error.kind() {
            ErrorKind::PermissionDenied => "a port below 1024 needs CAP_NET_BIND_SERVICE, so grant that",
            ErrorKind::AddrNotAvailable => "give this host that address",
            _ if error.raw_os_error() == Some(libc::EAFNOSUPPORT) => "turn IPv6 on",
            _ => "free that address",
        };
        format!("cannot listen on {address}: {error}; {cure}, or set {setting} to another")
    })
}

/// Binds a port for the links' thread. With a `certificate` it is behind TLS.
pub fn bind_link(
    setting: &str,
    address: SocketAddr,
    certificate: Option<&Arc<Certificate>>,
    settings: &Settings,
) -> Result<(SocketAddr, Listener), String> {
    let tls = certificate.map(|certificate| tls::server_config(certificate, None)).transpose()?;
    let (address, mut sockets) = bind(setting, address, 1, settings)?;
    Ok((address, Listener { socket: sockets.remove(0), tls, patience: *settings.limits.sign_in_timeout }))
}

/// Gives the port's URL too.
pub fn bind_admin(
    address: SocketAddr,
    settings: &Settings,
    certificate: &Arc<Certificate>,
) -> Result<(String, Listener), String> {
    let (address, listener) =
        bind_link("admin.listen", address, settings.admin.tls.then_some(certificate), settings)?;
    Ok((format!("{}://{address}", if settings.admin.tls { "https" } else { "http" }), listener))
}
