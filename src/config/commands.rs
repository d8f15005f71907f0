//! The checks that apply to only one of the long-running commands, since one settings file may serve them all.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use super::errors::ValidationError;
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

    /// Whether the settings seem meant for this command. `serve` has no table of its own, so it always counts.
    pub fn is_configured(self, Settings { relay, wakeup_proxy, .. }: &Settings) -> bool {
        let differs =
            |given: &dyn fmt::Debug, default: &dyn fmt::Debug| format!("{given:?}") != format!("{default:?}");
        match self {
            Self::Serve => true,
            Self::Relay => differs(relay, &Relay::default()),
            // `Debug` hides the token, so that is checked separately.
            Self::WakeupProxy => {
                differs(wakeup_proxy, &WakeupProxy::default()) || wakeup_proxy.has_credentials()
            }
        }
    }

    /// Whether this command has a listener that serves `tls.cert`.
    pub fn serves_tls(self, settings: &Settings) -> bool {
        self.ports(settings).iter().any(|port| port.is_tls)
    }

    /// Checks this command's own settings, and that its ports can all be opened.
    pub fn validate(self, settings: &Settings) -> Result<(), ValidationError> {
        match self {
            Self::Serve => validate_server(settings)?,
            Self::Relay => validate_relay(settings)?,
            Self::WakeupProxy => settings.wakeup_proxy.validate()?,
        }
        let ports = self.ports(settings);
        for (index, &Port { setting, address, is_tls }) in ports.iter().enumerate() {
            if is_tls && !settings.tls.has_certificate() {
                return Err(ValidationError::NeedsCertificate(setting));
            }
            if address.ip().to_canonical().is_multicast() {
                return Err(ValidationError::MulticastListener(setting));
            }
            if let Some(other) = ports[..index].iter().find(|other| overlap(other.address, address)) {
                return Err(ValidationError::SamePort {
                    first: (other.setting, other.address),
                    second: (setting, address),
                });
            }
        }
        Ok(())
    }

    /// The TCP ports that this command opens.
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
        let admin_address = if self == Self::Serve { Some(admin.server_address()) } else { admin.listen };
        ports.push(("admin.listen", admin_address, admin.tls));
        let port =
            |(setting, address, is_tls): (_, Option<_>, _)| Some(Port { setting, address: address?, is_tls });
        ports.into_iter().filter_map(port).collect()
    }
}

fn validate_server(Settings { store, secrets, udp_push, .. }: &Settings) -> Result<(), ValidationError> {
    if matches!(store, StoreBackend::Redis(_)) && secrets.is_empty() {
        return Err(ValidationError::RedisNeedsSecrets);
    }
    let group = udp_push.multicast.group.into();
    if udp_push.multicast.enabled && udp_push.listen.is_some_and(|listen| overlap(listen, group)) {
        return Err(ValidationError::MulticastGroupOnListenPort);
    }
    Ok(())
}

fn validate_relay(Settings { relay, channel, .. }: &Settings) -> Result<(), ValidationError> {
    let mut addresses = relay.listen.iter().chain(relay.tls_listen.iter()).peekable();
    if addresses.peek().is_none() {
        return Err(ValidationError::RelayHasNoListener);
    }
    match addresses.find(|address| !address.ip().is_loopback() && channel.token.is_empty()) {
        Some(&address) => Err(ValidationError::NeedsAuthentication { address, settings: "channel.token" }),
        None => Ok(()),
    }
}

/// Whether the kernel would refuse to bind both addresses. `[::]` covers IPv4 too.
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
