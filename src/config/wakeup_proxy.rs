//! The settings of `rouse wakeup-proxy`, and their validation.

use std::net::SocketAddr;
use std::path::PathBuf;

use super::errors::{ValidationError, require_positive};
use super::{NetworkId, Ranges, Secret, Span};

settings! {
    /// Settings for `rouse wakeup-proxy`, which sends wake-ups from inside a carrier's network.
    WakeupProxy {
        /// The address and port where push servers connect, without TLS. If `tls_listen` is also unset, it is
        /// 127.0.0.1:9000.
        listen: Option<SocketAddr> = None,
        /// The address and port where push servers connect over TLS, with `tls.cert` and `tls.key`.
        tls_listen: Option<SocketAddr> = None,
        /// The address ranges of the devices. No wake-up is sent to any other address. Required.
        ranges: Ranges = Ranges::default(),
        /// Authentication of push servers: the bearer token that they must present.
        token: Secret = Secret::default(),
        /// The CA certificate file, in PEM, whose client certificates authenticate a push server in place of the token.
        client_ca: Option<PathBuf> = None,
        /// The rate limit for one IP address, in wake-ups per second.
        address_rate: u32 = 10,
        /// The rate limit for the whole proxy, in wake-ups per second.
        network_rate: u32 = 50_000,
        /// The maximum number of TCP wake-ups in progress at once.
        tcp_connections: u16 = 256,
        /// The timeout of one TCP wake-up.
        tcp_timeout: Span = Span::seconds(5),
        /// While this file exists, the proxy is offline and sends no wake-ups.
        offline_file: Option<PathBuf> = None,
        /// The mobile country code that `/netinfo/v1` reports.
        mcc: String = "000".into(),
        /// The mobile network code that `/netinfo/v1` reports.
        mnc: String = "00".into(),
        /// The network name that `/netinfo/v1` reports. If unset, it is made from `mcc` and `mnc`.
        netid: Option<String> = None,
    }
}

impl WakeupProxy {
    /// The address of the listener without TLS, if there is one.
    pub fn plain_listen(&self) -> Option<SocketAddr> {
        self.listen.or(self.tls_listen.is_none().then(|| SocketAddr::from(([127, 0, 0, 1], 9000))))
    }

    pub fn has_credentials(&self) -> bool {
        !self.token.is_empty() || self.client_ca.is_some()
    }

    /// Only `rouse wakeup-proxy` calls this, since other commands use none of these settings.
    pub(super) fn validate(&self) -> Result<(), ValidationError> {
        if self.ranges.is_empty() {
            return Err(ValidationError::ProxyNeedsRanges);
        }
        let is_exposed = |address: &SocketAddr| !address.ip().to_canonical().is_loopback();
        if let Some(address) = self.listen.filter(|at| is_exposed(at) && self.token.is_empty()) {
            return Err(ValidationError::NeedsAuthentication { address, settings: "wakeup_proxy.token" });
        }
        if let Some(address) = self.tls_listen.filter(|at| is_exposed(at) && !self.has_credentials()) {
            let settings = "wakeup_proxy.token or wakeup_proxy.client_ca";
            return Err(ValidationError::NeedsAuthentication { address, settings });
        }
        if self.client_ca.is_some() && self.tls_listen.is_none() {
            return Err(ValidationError::ProxyClientCaNeedsTls);
        }
        require_positive(&[
            ("wakeup_proxy.address_rate", self.address_rate > 0),
            ("wakeup_proxy.network_rate", self.network_rate > 0),
            ("wakeup_proxy.tcp_connections", self.tcp_connections > 0),
            ("wakeup_proxy.tcp_timeout", !self.tcp_timeout.is_zero()),
        ])?;
        if NetworkId::mobile(&self.mcc, &self.mnc).is_none() {
            return Err(ValidationError::ProxyNetworkCodes);
        }
        if !self.token.fits_in_header() {
            return Err(ValidationError::ProxyToken);
        }
        Ok(())
    }
}
