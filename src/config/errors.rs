//! What can be wrong with one value, or with the settings as a whole. Each message says how to fix the mistake.

use std::net::SocketAddr;

/// Text that does not parse as a setting's type. No message quotes the text, which may be a misplaced secret.
#[derive(Debug, thiserror::Error)]
pub enum ValueError {
    #[error("not a length of time; write it like \"10s\" or \"5m\"")]
    NotATime,
    #[error("M could be minutes or months; write m for minutes, or d for days")]
    AmbiguousTimeUnit,
    #[error("too long; use ten years at most")]
    TimeTooLong,
    #[error("not a size; write it like 4096 or \"64MiB\"")]
    NotASize,
    #[error("not a whole number of bytes; write it like 4096 or \"1.5MiB\"")]
    FractionalSize,
    #[error("a secret is 64 hex digits; make one with `openssl rand -hex 32`")]
    NotASecretKey,
    #[error("write a URL like \"https://push.example.com\", with no password or query")]
    NotAPublicUrl,
    /// `item` counts from 1.
    #[error("item {item} is not an address range like \"10.0.0.0/8\"")]
    NotARange { item: usize },
    #[error("use \"listen\" or \"tls.listen\"")]
    NotAListener,
    #[error("use \"x-forwarded-for\" or \"forwarded\"")]
    NotAnAddressHeader,
    #[error("use \"event\" or \"register\"")]
    NotADistribution,
    #[error("write a host or host:port, with no scheme, path or wildcard")]
    NotAnHttpHost,
    #[error("write a peer as host:port or tls://host:port")]
    NotAPeer,
    #[error(
        "write \"embedded\", redis://[user:password@]host[:port][/database], redis+cluster://host1,host2 \
         or redis+sentinel://host1,host2/master-name, with rediss for TLS"
    )]
    NotAStore,
}

/// Settings that parse but cannot be used. Each message names its settings by their dotted keys, from which the
/// loader finds the line or the variable to point to.
#[derive(Debug, thiserror::Error)]
pub enum ValidationError {
    // Bounds.
    #[error("{0} must be more than 0")]
    Zero(&'static str),
    #[error("{setting}: {value} is too many; use {max} at most")]
    TooMany { setting: &'static str, value: usize, max: usize },
    #[error("{setting}: use {max} at most")]
    ListTooLong { setting: &'static str, max: usize },
    #[error("{setting} must be from {min} to {max}")]
    OutOfRange { setting: &'static str, min: usize, max: usize },
    #[error("{setting} must be {min} or more")]
    TimeTooShort { setting: &'static str, min: &'static str },

    // Listeners.
    #[error("{0} needs a certificate: set tls.cert and tls.key to its PEM files")]
    NeedsCertificate(&'static str),
    #[error("admin.listen is not a loopback address: set admin.token")]
    AdminNeedsToken,
    #[error("{address} is not a loopback address: set {settings}")]
    NeedsAuthentication { address: SocketAddr, settings: &'static str },
    #[error("{0} is a multicast address; give it one of this host's own")]
    MulticastListener(&'static str),
    #[error(
        "{} ({}) and {} ({}) are the same port; set one of them to another",
        .first.0, .first.1, .second.0, .second.1
    )]
    SamePort { first: (&'static str, SocketAddr), second: (&'static str, SocketAddr) },
    #[error("no proxy would be believed: set load_balancer.trusted to its addresses")]
    NoTrustedProxy,
    #[error(
        "load_balancer.trusted does nothing alone: set load_balancer.proxy_protocol or load_balancer.header"
    )]
    UnusedTrustedProxy,

    // The Channel Service.
    #[error("channel.services: {0}")]
    ServiceName(ServiceNameError),
    #[error("channel.services lists {0} twice; remove one")]
    DuplicateService(String),
    #[error(
        "a node needs a peer of each kind: set both channel.inbound_relays and channel.outbound_routers, which \
         may name the same `rouse relay`"
    )]
    MissingPeerKind,
    #[error("the peer {peer} is not on loopback: set channel.token")]
    PeerNeedsToken { peer: String },
    #[error("channel.max_ping_interval must be from 1s to 21d")]
    PingIntervalOutOfRange,
    #[error("channel.redirect must be a host name, such as \"cluster35.example.com\"")]
    RedirectNotAHost,
    #[error(
        "a message of limits.websocket_message may not fit in limits.link_line; set that to {min} or more, on \
         relays too"
    )]
    LinkLineTooShort { min: usize },
    #[error("the relay has nowhere to listen: set relay.listen or relay.tls_listen")]
    RelayHasNoListener,

    // Devices, senders and users.
    #[error("access.{}", FleetError::UnknownService)]
    UnknownAnonymousService,
    #[error("fleets[{index}].{error}")]
    Fleet { index: usize, error: FleetError },
    #[error("gcm.senders[{index}].{error}")]
    Sender { index: usize, error: SenderError },
    #[error(
        "monitor.users[{index}]: give it a name with no colon and a password, of 1 to {bytes_max} bytes each"
    )]
    MonitorCredentials { index: usize, bytes_max: usize },
    #[error("monitor.users lists {0:?} twice; remove one")]
    DuplicateMonitorUser(String),

    // Redis.
    #[error(
        "nodes that share Redis must share their secrets; make one with `openssl rand -hex 32`, and set secrets"
    )]
    RedisNeedsSecrets,
    #[error("redis.prefix must be 1 to 64 letters, digits or any of -_.:")]
    RedisPrefix,
    #[error("redis.cert and redis.key go together; set both, or neither")]
    RedisCertificateIncomplete,

    // UDP push.
    #[error("udp_push.peers: {0} is not one server; give its own address and port")]
    UdpPeerNotUnicast(SocketAddr),
    #[error("udp_push.listen cannot send to {0}; listen on [::] for IPv4 and IPv6")]
    UdpFamilyMismatch(SocketAddr),
    #[error("udp_push.multicast.group must be a group and a port, like \"224.0.0.1:9982\"")]
    NotAMulticastGroup,
    #[error(
        "multicast trusts whoever announces itself: set udp_push.multicast.ranges to the servers' addresses"
    )]
    MulticastNeedsRanges,
    #[error("udp_push.listen and udp_push.multicast.group are the same port; set one of them to another")]
    MulticastGroupOnListenPort,

    // Wake-ups.
    #[error("wakeup.networks[{earlier}] and [{later}] are the same network; list all its ranges in one")]
    DuplicateNetwork { earlier: usize, later: usize },
    #[error("the proxy may wake no address: set wakeup_proxy.ranges to the handsets'")]
    ProxyNeedsRanges,
    #[error("wakeup_proxy.client_ca needs TLS: set wakeup_proxy.tls_listen")]
    ProxyClientCaNeedsTls,
    #[error("wakeup_proxy.mcc and wakeup_proxy.mnc are numbers of up to three digits")]
    ProxyNetworkCodes,
    #[error("wakeup_proxy.{}", NetworkError::Token)]
    ProxyToken,
}

/// Takes each setting's key with whether its value is more than 0, and fails at the first that is not.
pub(super) fn require_positive(settings: &[(&'static str, bool)]) -> Result<(), ValidationError> {
    match settings.iter().find(|(_, is_positive)| !is_positive) {
        Some((setting, _)) => Err(ValidationError::Zero(setting)),
        None => Ok(()),
    }
}

/// A name that an outside service cannot have.
#[derive(Debug, thiserror::Error)]
pub enum ServiceNameError {
    #[error("a service's name is 1 to {bytes_max} letters, digits, dots, dashes or underscores")]
    Malformed { bytes_max: usize },
    #[error("{0} is the name of a built-in service")]
    BuiltIn(String),
}

/// A mistake in a `[[fleets]]` table. Each message starts with the key, and follows the table's name.
#[derive(Debug, thiserror::Error)]
pub enum FleetError {
    #[error("name must be 1 to 64 letters, digits, dots, dashes or underscores")]
    MalformedName,
    #[error("name is an earlier fleet's too; give each its own")]
    DuplicateName,
    #[error(
        "keys go in URLs, so each must be letters, digits or any of -_.~; make one with `openssl rand -hex 16`"
    )]
    MalformedKey,
    #[error("keys must each be 256 bytes at most")]
    KeyTooLong,
    #[error("keys has an earlier fleet's key; give each its own")]
    DuplicateKey,
    #[error("client_ca needs this server to end TLS: set tls.listen")]
    ClientCaNeedsTls,
    #[error(
        "client_ca is an earlier fleet's too; a certificate's authority decides its fleet, so give each its own"
    )]
    DuplicateClientCa,
    #[error("services may list NOTIFY, WEBPUSH, GCM and those in channel.services, in capitals as there")]
    UnknownService,
    #[error("senders may list only ids from gcm.senders")]
    UnknownSender,
    #[error("code_ttl must be more than 0")]
    ZeroCodeTtl,
}

/// A mistake in a `[[gcm.senders]]` table. Each message starts with the key, and follows the table's name.
#[derive(Debug, thiserror::Error)]
pub enum SenderError {
    #[error("id must be 1 to 64 letters, digits, dots, dashes or underscores, with no @ part")]
    MalformedId,
    #[error("api_key must be ASCII with no spaces; make one with `openssl rand -hex 32`")]
    MalformedApiKey,
    #[error("id is an earlier sender's too; remove one")]
    DuplicateId,
    #[error("api_key is an earlier sender's too; HTTP tells senders apart by it, so give each its own")]
    DuplicateApiKey,
}

/// A mistake in a `[[wakeup.networks]]` table.
#[derive(Debug, thiserror::Error)]
pub enum NetworkError {
    #[error("mcc and mnc are numbers of up to three digits")]
    MalformedCodes,
    #[error("a network needs both mcc and mnc, or a netid")]
    NoId,
    #[error("a network needs ranges, the addresses that its handsets have")]
    NoRanges,
    #[error("a client certificate needs both cert and key")]
    CertificateIncomplete,
    #[error("connections, timeout and poll must be more than 0")]
    Zero,
    #[error("token is for a wake-up proxy: set proxy to its URL")]
    TokenNeedsProxy,
    #[error("token must be ASCII with no spaces; try `openssl rand -hex 32`")]
    Token,
    #[error("ca, cert and key are for TLS: set proxy to an https:// URL")]
    NeedsHttps,
}
