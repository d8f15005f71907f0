//! Opens ports, for the server and for the other long-running commands.

use std::io::{self, ErrorKind};
use std::net::{Shutdown, SocketAddr, TcpListener, UdpSocket};
use std::os::fd::OwnedFd;
use std::sync::Arc;

use socket2::SockRef;

use super::error::ServerError;
use crate::config::Settings;
use crate::io::{bind_beside, bind_shared, set_send_timeout};
use crate::links::accept::Acceptor;
use crate::links::admin::AdminListener;
use crate::links::{Pause, udp_push};
use crate::wire::tls::{self, Certificate};

// The settings that name a port. A handover identifies ports by these names.
pub const PLAIN: &str = "listen";
pub const TLS: &str = "tls.listen";
pub const ADMIN: &str = "admin.listen";
pub const XMPP: &str = "gcm.xmpp_listen";
pub const MONITOR: &str = "monitor.listen";
pub const MONITOR_TLS: &str = "monitor.tls_listen";
pub const UDP_PUSH: &str = "udp_push.listen";

pub struct Port {
    pub setting: String,
    /// The address in the settings, whose port number may be 0.
    pub address: SocketAddr,
    pub sockets: Vec<OwnedFd>,
}

impl Port {
    fn local_address(&self) -> io::Result<SocketAddr> {
        let first = self.sockets.first().ok_or(ErrorKind::NotFound)?;
        SockRef::from(first).local_addr()?.as_socket().ok_or(ErrorKind::InvalidInput.into())
    }
}

/// A server's ports. This keeps a descriptor of each socket, in order to shut it down or hand it over.
pub struct Ports {
    settings: Arc<Settings>,
    shards: usize,
    pub all: Vec<Port>,
}

impl Ports {
    pub fn new(settings: Arc<Settings>, shards: usize) -> Self {
        Self { settings, shards, all: Vec::new() }
    }

    fn configured(&self, setting: &str) -> Option<SocketAddr> {
        let settings = &self.settings;
        match setting {
            PLAIN => Some(settings.listen),
            TLS => settings.tls.listen,
            ADMIN => Some(settings.admin.server_address()),
            XMPP => settings.gcm.xmpp_listen,
            MONITOR => settings.monitor.listen,
            MONITOR_TLS => settings.monitor.tls_listen,
            UDP_PUSH => settings.udp_push.listen,
            _ => None,
        }
    }

    /// Keeps those of the last process's ports that the settings still name, and opens the others.
    pub fn inherit(&mut self, mut inherited: Vec<Port>) -> Result<(), ServerError> {
        let tcp_ports = inherited.iter().filter(|port| port.setting != UDP_PUSH);
        let inherited_numbers =
            Vec::from_iter(tcp_ports.filter_map(|port| Some(port.local_address().ok()?.port())));
        for setting in [PLAIN, TLS, ADMIN, XMPP, MONITOR, MONITOR_TLS, UDP_PUSH] {
            let Some(address) = self.configured(setting) else { continue };
            let is_same = |port: &Port| {
                let is_same_transport =
                    address.port() != 0 && (port.setting == UDP_PUSH) == (setting == UDP_PUSH);
                port.address == address && (port.setting == setting || is_same_transport)
            };
            let sockets = match inherited.iter().position(is_same) {
                Some(index) => inherited.swap_remove(index).sockets,
                // Only the IP address has changed, so the new socket must be bound beside the old one.
                None if setting != UDP_PUSH && inherited_numbers.contains(&address.port()) => {
                    let bound = bind_beside(address, *self.settings.limits.send_timeout);
                    vec![bound.map_err(|error| bind_error(setting, address, error))?.into()]
                }
                None => self.bind(setting, address)?,
            };
            self.all.push(Port { setting: setting.into(), address, sockets });
        }
        Ok(())
    }

    fn bind(&self, setting: &str, address: SocketAddr) -> Result<Vec<OwnedFd>, ServerError> {
        if setting == UDP_PUSH {
            let socket = udp_push::bind(address).map_err(|error| bind_error(setting, address, error))?;
            return Ok(vec![socket.into()]);
        }
        let count = if matches!(setting, PLAIN | TLS) { self.shards } else { 1 };
        Ok(bind(setting, address, count, &self.settings)?.1.into_iter().map(Into::into).collect())
    }

    fn find(&self, setting: &str) -> Option<&Port> {
        self.all.iter().find(|port| port.setting == setting)
    }

    /// Opens a port unless it is open, and returns its bound address. Returns `None` if the setting is not set.
    pub fn open(&mut self, setting: &str) -> Result<Option<SocketAddr>, ServerError> {
        if let Some(address) = self.configured(setting)
            && self.find(setting).is_none()
        {
            let sockets = self.bind(setting, address)?;
            self.all.push(Port { setting: setting.into(), address, sockets });
        }
        self.find(setting).map(Port::local_address).transpose().map_err(ServerError::OutOfResources)
    }

    /// Duplicates the descriptors of an open port's sockets.
    fn duplicate_sockets<T: From<OwnedFd>>(&self, setting: &str) -> Result<Vec<T>, ServerError> {
        let sockets = self.find(setting).into_iter().flat_map(|port| &port.sockets);
        sockets
            .map(|socket| socket.try_clone().map(T::from))
            .collect::<Result<_, _>>()
            .map_err(ServerError::OutOfResources)
    }

    /// Returns a public port's listeners: one for each shard, if that many can be bound. Any extra ones are kept,
    /// since closing one would reset the connections in its backlog.
    pub fn shards_listeners(&mut self, setting: &str) -> Result<Vec<TcpListener>, ServerError> {
        let send_timeout = *self.settings.limits.send_timeout;
        if let Some(port) = self.all.iter_mut().find(|port| port.setting == setting) {
            for socket in &port.sockets {
                _ = set_send_timeout(socket, send_timeout);
            }
            // A shard without a listener still gets its devices from the other shards.
            while port.sockets.len() < self.shards
                && let Ok(more) = port.local_address().and_then(|address| bind_beside(address, send_timeout))
            {
                port.sockets.push(more.into());
            }
        }
        self.duplicate_sockets(setting)
    }

    /// Opens a port of the links, which need one listener. It has several only if the shards had it in an earlier
    /// process.
    pub fn tcp(&mut self, setting: &str) -> Result<Option<(SocketAddr, TcpListener)>, ServerError> {
        let address = self.open(setting)?;
        if let Some(port) = self.all.iter_mut().find(|port| port.setting == setting) {
            port.sockets.truncate(1);
        }
        Ok(address.zip(self.duplicate_sockets(setting)?.pop()))
    }

    pub fn udp(&mut self) -> Result<Option<(SocketAddr, UdpSocket)>, ServerError> {
        Ok(self.open(UDP_PUSH)?.zip(self.duplicate_sockets(UDP_PUSH)?.pop()))
    }

    /// Has the kernel refuse new connections from devices and senders.
    pub fn shut_down_public(&self) {
        for port in [PLAIN, TLS, XMPP].into_iter().filter_map(|setting| self.find(setting)) {
            for socket in &port.sockets {
                _ = SockRef::from(socket).shutdown(Shutdown::Read);
            }
        }
    }
}

pub fn bind(
    setting: &str,
    address: SocketAddr,
    count: usize,
    settings: &Settings,
) -> Result<(SocketAddr, Vec<TcpListener>), ServerError> {
    let bound = bind_shared(address, count, *settings.limits.send_timeout)
        .and_then(|listeners| Ok((listeners[0].local_addr()?, listeners)));
    bound.map_err(|error| bind_error(setting, address, error))
}

fn bind_error(setting: &str, address: SocketAddr, error: io::Error) -> ServerError {
    ServerError::Bind { setting: setting.into(), address, error }
}

/// Prepares a listener for the links' thread. With a `certificate` it is behind TLS.
pub fn acceptor(
    socket: TcpListener,
    certificate: Option<&Arc<Certificate>>,
    pause: Pause,
) -> Result<Acceptor, ServerError> {
    let tls = certificate.map(|certificate| tls::server_config(certificate, None)).transpose()?;
    Ok(Acceptor::new(socket, tls).with_pause(pause))
}

pub fn admin_listener(
    socket: TcpListener,
    settings: &Settings,
    certificate: &Arc<Certificate>,
    pause: Pause,
) -> Result<AdminListener, ServerError> {
    let acceptor = acceptor(socket, settings.admin.tls.then_some(certificate), pause)?;
    Ok(AdminListener { acceptor, timeout: *settings.limits.sign_in_timeout })
}

pub fn admin_url(address: SocketAddr, settings: &Settings) -> String {
    format!("{}://{address}", if settings.admin.tls { "https" } else { "http" })
}

/// Opens the admin port of a relay or a wake-up proxy, and returns its URL too.
pub fn bind_admin(
    address: SocketAddr,
    settings: &Settings,
    certificate: &Arc<Certificate>,
) -> Result<(String, AdminListener), ServerError> {
    let (address, mut sockets) = bind(ADMIN, address, 1, settings)?;
    let listener = admin_listener(sockets.remove(0), settings, certificate, Pause::default())?;
    Ok((admin_url(address, settings), listener))
}
