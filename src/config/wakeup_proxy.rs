//! The settings of `rouse wakeup-proxy`, and the rules by which it refuses to start.

use std::net::SocketAddr;
use std::path::PathBuf;

use super::networks::check_token;
use super::{NetworkId, Ranges, Secret, Span};

settings! {
    /// `rouse wakeup-proxy`.
    WakeupProxy {
        /// Where push servers call. With `tls_listen` also left out, it is 127.0.0.1:9000.
        listen: Option<SocketAddr> = None,
        /// The same behind TLS, with `tls.cert` and `tls.key`.
        tls_listen: Option<SocketAddr> = None,
        /// The handsets' addresses. Nothing is sent to any other.
        ranges: Ranges = Ranges::default(),
        /// What callers show as a bearer token.
        token: Secret = Secret::default(),
        /// The authority, in PEM, whose client certificates serve in place of the token.
        client_ca: Option<PathBuf> = None,
        /// Wake-ups a second to one IP address.
        address_rate: u32 = 10,
        /// Wake-ups a second in all.
        network_rate: u32 = 50_000,
        /// TCP wake-ups under way at once.
        tcp_connections: u16 = 256,
        /// The time that each of those has.
        tcp_timeout: Span = Span::seconds(5),
        /// While this file exists, the proxy is switched off.
        offline_file: Option<PathBuf> = None,
        /// The mobile country code that `/netinfo/v1` reports.
        mcc: String = "000".into(),
        /// The mobile network code that it reports.
        mnc: String = "00".into(),
        /// The name that it reports. Left out, it is the two codes.
        netid: Option<String> = None,
    }
}

impl WakeupProxy {
    /// Where it listens without TLS.
    pub fn plain_listen(&self) -> Option<SocketAddr> {
        self.listen.or(self.tls_listen.is_none().then(|| SocketAddr::from(([127, 0, 0, 1], 9000))))
    }

    pub fn has_credentials(&self) -> bool {
        !self.token.is_empty() || self.client_ca.is_some()
    }

    /// Only for the proxy itself, since other commands need none of this. The error names the cure.
    pub(super) fn check(&self) -> Result<(), String> {
        if self.ranges.0.is_empty() {
            return Err("the proxy may wake no address: set wakeup_proxy.ranges to the handsets'".into());
        }
        let is_exposed = |address: &SocketAddr| !address.ip().to_canonical().is_loopback();
        if let Some(address) = self.listen.filter(|at| is_exposed(at) && self.token.is_empty()) {
            return Err(format!("{address} is not a loopback address: set wakeup_proxy.token"));
        }
        if let Some(address) = self.tls_listen.filter(|at| is_exposed(at) && !self.has_credentials()) {
            return Err(format!(
                "{address} is not a loopback address: set wakeup_proxy.token or wakeup_proxy.client_ca"
            ));
        }
        if self.client_ca.is_some() && self.tls_listen.is_none() {
            return Err("wakeup_proxy.client_ca needs TLS: set wakeup_proxy.tls_listen".into());
        }
        let positive = [
            ("address_rate", self.address_rate > 0),
            ("network_rate", self.network_rate > 0),
            ("tcp_connections", self.tcp_connections > 0),
            ("tcp_timeout", !self.tcp_timeout.is_zero()),
        ];
        if let Some((name, _)) = positive.iter().find(|(_, holds)| !holds) {
            return Err(format!("wakeup_proxy.{name} must be more than 0"));
        }
        if NetworkId::mobile(&self.mcc, &self.mnc).is_none() {
            return Err("wakeup_proxy.mcc and wakeup_proxy.mnc are numbers of up to three digits".into());
        }
        check_token(&self.token).map_err(|rule| format!("wakeup_proxy.{rule}"))
    }
}
