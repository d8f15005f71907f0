//! The rules that hold for only one of the long-running commands, since one file may serve them all.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use super::{Relay, Settings, StoreBackend, WakeupProxy};

/// A command that runs until it is stopped.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Daemon {
    Serve,
    Relay,
    WakeupProxy,
}

impl fmt::Display for Daemon {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Serve => "serve",
            Self::Relay => "relay",
            Self::WakeupProxy => "wakeup-proxy",
        })
    }
}

struct Port {
    setting: &'static str,
    address: SocketAddr,
    is_tls: bool,
}

impl Daemon {
    pub const ALL: [Self; 3] = [Self::Serve, Self::Relay, Self::WakeupProxy];

    /// Whether the settings seem meant for it. The server has no table of its own to go by.
    pub fn is_configured(self, Settings { relay, wakeup_proxy, .. }: &Settings) -> bool {
        let differs =
            |given: &dyn fmt::Debug, default: &dyn fmt::Debug| format!("{given:?}") != format!("{default:?}");
        match self {
            Self::Serve => true,
            Self::Relay => differs(relay, &Relay::default()),
            // A secret does not print.
            Self::WakeupProxy => {
                differs(wakeup_proxy, &WakeupProxy::default()) || wakeup_proxy.has_credentials()
            }
        }
    }

    /// Whether it has a listener that serves `tls.cert`.
    pub fn serves_tls(self, settings: &Settings) -> bool {
        self.ports(settings).iter().any(|port| port.is_tls)
    }

    /// The error names the setting and the cure.
    pub fn validate(self, settings: &Settings) -> Result<(), String> {
        match self {
            Self::Serve => validate_server(settings)?,
            Self::Relay => validate_relay(settings)?,
            Self::WakeupProxy => settings.wakeup_proxy.check()?,
        }
        let ports = self.ports(settings);
        for (index, Port { setting, address, is_tls }) in ports.iter().enumerate() {
            if *is_tls && (settings.tls.cert.is_none() || settings.tls.key.is_none()) {
                return Err(format!(
                    "{setting} needs a certificate: set tls.cert and tls.key to its PEM files"
                ));
            }
            if address.ip().to_canonical().is_multicast() {
                return Err(format!("{setting} is a multicast address; give it one of this host's own"));
            }
            if let Some(other) = ports[..index].iter().find(|other| overlap(other.address, *address)) {
                return Err(format!(
                    "{} ({}) and {setting} ({address}) are the same port; set one of them to another",
                    other.setting, other.address
                ));
            }
        }
        Ok(())
    }

    /// Those of TCP that it opens.
    fn ports(self, settings: &Settings) -> Vec<Port> {
        let Settings { tls, admin, gcm, monitor, relay, wakeup_proxy, .. } = settings;
        let mut ports = match self {
            Self::Serve => vec![
                ("listen", Some(settings.listen), false),
                ("tls.listen", tls.listen, true),
                ("gcm.xmpp_listen", gcm.xmpp_listen, true),
                ("monitor.listen", monitor.listen, false),
                ("monitor.tls_listen", monitor.tls_listen, true),
            ],
            Self::Relay => {
                let plain = relay.listen.iter().map(|address| ("relay.listen", Some(*address), false));
                let secure =
                    relay.tls_listen.iter().map(|address| ("relay.tls_listen", Some(*address), true));
                plain.chain(secure).collect()
            }
            Self::WakeupProxy => vec![
                ("wakeup_proxy.listen", wakeup_proxy.plain_listen(), false),
                ("wakeup_proxy.tls_listen", wakeup_proxy.tls_listen, true),
            ],
        };
        let of_admin = if self == Self::Serve { Some(admin.of_server()) } else { admin.listen };
        ports.push(("admin.listen", of_admin, admin.tls));
        let port =
            |(setting, address, is_tls): (_, Option<_>, _)| Some(Port { setting, address: address?, is_tls });
        ports.into_iter().filter_map(port).collect()
    }
}

fn validate_server(Settings { store, secrets, udp_push, .. }: &Settings) -> Result<(), String> {
    if matches!(store, StoreBackend::Redis(_)) && secrets.is_empty() {
        return Err(
            "nodes that share Redis must share their secrets; make one with `openssl rand -hex 32`, and \
                    set secrets"
                .into(),
        );
    }
    let group = udp_push.multicast.group.into();
    if udp_push.multicast.enabled && udp_push.listen.is_some_and(|listen| overlap(listen, group)) {
        return Err(
            "udp_push.listen and udp_push.multicast.group are the same port; set one of them to another"
                .into(),
        );
    }
    Ok(())
}

fn validate_relay(Settings { relay, channel, .. }: &Settings) -> Result<(), String> {
    let mut addresses = relay.listen.iter().chain(relay.tls_listen.iter()).peekable();
    if addresses.peek().is_none() {
        return Err("the relay has nowhere to listen: set relay.listen or relay.tls_listen".into());
    }
    match addresses.find(|address| !address.ip().is_loopback() && channel.token.is_empty()) {
        Some(address) => Err(format!("{address} is not a loopback address: set channel.token")),
        None => Ok(()),
    }
}

/// Whether the kernel would refuse to bind both. `[::]` takes IPv4 too.
fn overlap(first: SocketAddr, second: SocketAddr) -> bool {
    let covers =
        |wide: IpAddr, ip: IpAddr| wide == ip || wide.is_unspecified() && (wide.is_ipv6() || ip.is_ipv4());
    let scope = |address| if let SocketAddr::V6(address) = address { address.scope_id() } else { 0 };
    let [one, other] = [first, second].map(|address| address.ip().to_canonical());
    let is_on_another_link = one == other && scope(first) != scope(second);
    first.port() != 0
        && first.port() == second.port()
        && (covers(one, other) || covers(other, one))
        && !is_on_another_link
}
