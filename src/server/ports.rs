//! Opens ports, for the server and for the other long-running commands.

use std::io::{self, ErrorKind};
use std::net::{Shutdown, SocketAddr, TcpListener, UdpSocket};
use std::os::fd::OwnedFd;
use std::sync::Arc;

use socket2::SockRef;

use super::out_of_resources;
use crate::config::Settings;
use crate::io::{bind_beside, bind_shared, set_send_timeout};
use crate::links::accept::Listener;
use crate::links::{Pause, udp_push};
use crate::wire::tls::{self, Certificate};

// The settings that name a port. A handover gives them by these names.
pub const PLAIN: &str = "listen";
pub const TLS: &str = "tls.listen";
pub const ADMIN: &str = "admin.listen";
pub const XMPP: &str = "gcm.xmpp_listen";
pub const MONITOR: &str = "monitor.listen";
pub const MONITOR_TLS: &str = "monitor.tls_listen";
pub const UDP_PUSH: &str = "udp_push.listen";

pub struct Port {
    pub setting: String,
    /// As in the settings, where its port may be 0.
    pub address: SocketAddr,
    pub sockets: Vec<OwnedFd>,
}

impl Port {
    fn local_address(&self) -> io::Result<SocketAddr> {
        let first = self.sockets.first().ok_or(ErrorKind::NotFound)?;
        SockRef::from(first).local_addr()?.as_socket().ok_or(ErrorKind::InvalidInput.into())
    }
}

/// A server's ports. It keeps a descriptor of each socket, by which to stop it or to hand it over.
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
            ADMIN => Some(settings.admin.of_server()),
            XMPP => settings.gcm.xmpp_listen,
            MONITOR => settings.monitor.listen,
            MONITOR_TLS => settings.monitor.tls_listen,
            UDP_PUSH => settings.udp_push.listen,
            _ => None,
        }
    }

    /// Keeps those of the last process's ports that the settings still name, and opens the others.
    pub fn inherit(&mut self, mut inherited: Vec<Port>) -> Result<(), String> {
        let tcp_ports = inherited.iter().filter(|port| port.setting != UDP_PUSH);
        let taken = Vec::from_iter(tcp_ports.filter_map(|port| Some(port.local_address().ok()?.port())));
        for setting in [PLAIN, TLS, ADMIN, XMPP, MONITOR, MONITOR_TLS, UDP_PUSH] {
            let Some(address) = self.configured(setting) else { continue };
            let is_same = |port: &Port| {
                let is_alike = address.port() != 0 && (port.setting == UDP_PUSH) == (setting == UDP_PUSH);
                port.address == address && (port.setting == setting || is_alike)
            };
            let sockets = match inherited.iter().position(is_same) {
                Some(index) => inherited.swap_remove(index).sockets,
                // Only its IP address has changed.
                None if setting != UDP_PUSH && taken.contains(&address.port()) => {
                    let bound = bind_beside(address, *self.settings.limits.send_timeout);
                    vec![bound.map_err(|error| explain(setting, address, &error))?.into()]
                }
                None => self.bind(setting, address)?,
            };
            self.all.push(Port { setting: setting.into(), address, sockets });
        }
        Ok(())
    }

    fn bind(&self, setting: &str, address: SocketAddr) -> Result<Vec<OwnedFd>, String> {
        if setting == UDP_PUSH {
            let socket = udp_push::bind(address).map_err(|error| explain(setting, address, &error))?;
            return Ok(vec![socket.into()]);
        }
        let count = if matches!(setting, PLAIN | TLS) { self.shards } else { 1 };
        Ok(bind(setting, address, count, &self.settings)?.1.into_iter().map(Into::into).collect())
    }

    fn find(&self, setting: &str) -> Option<&Port> {
        self.all.iter().find(|port| port.setting == setting)
    }

    /// Opens it unless it is open, and says where that is. `None` if it is not in the settings.
    pub fn open(&mut self, setting: &str) -> Result<Option<SocketAddr>, String> {
        if let Some(address) = self.configured(setting).filter(|_| self.find(setting).is_none()) {
            let sockets = self.bind(setting, address)?;
            self.all.push(Port { setting: setting.into(), address, sockets });
        }
        self.find(setting).map(Port::local_address).transpose().map_err(out_of_resources)
    }

    /// Copies of an open port's sockets.
    fn copies<T: From<OwnedFd>>(&self, setting: &str) -> Result<Vec<T>, String> {
        let sockets = self.find(setting).into_iter().flat_map(|port| &port.sockets);
        sockets
            .map(|socket| socket.try_clone().map(T::from))
            .collect::<Result<_, _>>()
            .map_err(out_of_resources)
    }

    /// At least one for each shard, if it can. More are kept, since closing one would reset those who wait in it.
    pub fn shards_listeners(&mut self, setting: &str) -> Result<Vec<TcpListener>, String> {
        let send_timeout = *self.settings.limits.send_timeout;
        if let Some(port) = self.all.iter_mut().find(|port| port.setting == setting) {
            port.sockets.iter().for_each(|socket| _ = set_send_timeout(socket, send_timeout));
            // A shard with none still gets its devices from the others.
            while port.sockets.len() < self.shards
                && let Ok(more) = port.local_address().and_then(|address| bind_beside(address, send_timeout))
            {
                port.sockets.push(more.into());
            }
        }
        self.copies(setting)
    }

    /// Opens a port of the links. It has several listeners only if it was the shards' in an earlier process.
    pub fn tcp(&mut self, setting: &str) -> Result<Option<(SocketAddr, TcpListener)>, String> {
        let address = self.open(setting)?;
        self.all.iter_mut().filter(|port| port.setting == setting).for_each(|port| port.sockets.truncate(1));
        Ok(address.zip(self.copies(setting)?.pop()))
    }

    pub fn udp(&mut self) -> Result<Option<(SocketAddr, UdpSocket)>, String> {
        Ok(self.open(UDP_PUSH)?.zip(self.copies(UDP_PUSH)?.pop()))
    }

    /// Has the kernel refuse devices and senders.
    pub fn shut_down_public(&self) {
        for port in [PLAIN, TLS, XMPP].into_iter().filter_map(|setting| self.find(setting)) {
            port.sockets.iter().for_each(|socket| _ = SockRef::from(socket).shutdown(Shutdown::Read));
        }
    }
}

pub fn bind(
    setting: &str,
    address: SocketAddr,
    count: usize,
    settings: &Settings,
) -> Result<(SocketAddr, Vec<TcpListener>), String> {
    let bound = bind_shared(address, count, *settings.limits.send_timeout)
        .and_then(|listeners| Ok((listeners[0].local_addr()?, listeners)));
    bound.map_err(|error| explain(setting, address, &error))
}

fn explain(setting: &str, address: SocketAddr, error: &io::Error) -> String {
    let cure = match error.kind() {
        ErrorKind::PermissionDenied => "a port below 1024 needs CAP_NET_BIND_SERVICE, so grant that",
        ErrorKind::AddrNotAvailable => "give this host that address",
        _ if error.raw_os_error() == Some(libc::EAFNOSUPPORT) => "turn IPv6 on",
        _ => "free that address",
    };
    format!("cannot listen on {address}: {error}; {cure}, or set {setting} to another")
}

/// A listener for the links' thread. With a `certificate` it is behind TLS.
pub fn link_listener(
    socket: TcpListener,
    certificate: Option<&Arc<Certificate>>,
    settings: &Settings,
    pause: Pause,
) -> Result<Listener, String> {
    let tls = certificate.map(|certificate| tls::server_config(certificate, None)).transpose()?;
    Ok(Listener { socket, tls, patience: *settings.limits.sign_in_timeout, pause })
}

pub fn admin_url(address: SocketAddr, settings: &Settings) -> String {
    format!("{}://{address}", if settings.admin.tls { "https" } else { "http" })
}

/// For a command other than the server. Gives the port's URL too.
pub fn bind_admin(
    address: SocketAddr,
    settings: &Settings,
    certificate: &Arc<Certificate>,
) -> Result<(String, Listener), String> {
    let (address, mut sockets) = bind(ADMIN, address, 1, settings)?;
    let listener = link_listener(
        sockets.remove(0),
        settings.admin.tls.then_some(certificate),
        settings,
        Pause::default(),
    )?;
    Ok((admin_url(address, settings), listener))
}
