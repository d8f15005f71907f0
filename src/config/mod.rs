//! Every setting, declared once with its meaning and default, and the rules that span several.

/// Declares a table of settings: `name: Type = default`, under its help text.
macro_rules! settings {
    ($(#[$($doc:tt)*])* $table:ident { $($(#[$($help:tt)*])* $name:ident: $kind:ty = $default:expr,)* }) => {
        $(#[$($doc)*])*
        #[derive(Clone, Debug, serde::Deserialize)]
        #[serde(default, deny_unknown_fields)]
        pub struct $table {
            $($(#[$($help)*])* pub $name: $kind,)*
        }

        impl Default for $table {
            fn default() -> Self {
                Self { $($name: $default,)* }
            }
        }

        impl $crate::config::schema::Table for $table {
            fn schema() -> $crate::config::schema::Schema {
                use $crate::config::schema::*;
                let settings = vec![$(Setting {
                    name: stringify!($name),
                    help: concat!($(settings!(@text $($help)*)),*),
                    shape: Declared::<$kind>($default).shape(),
                }),*];
                Schema { help: concat!($(settings!(@text $($doc)*)),*), settings }
            }
        }
    };
    (@text doc = $text:literal) => { $text };
    (@text $($other:tt)*) => { "" };
}

mod address;
mod commands;
mod file;
mod fleets;
mod gcm;
mod given;
mod host;
mod load;
mod load_balancer;
mod log;
mod monitor;
mod networks;
mod peers;
mod ranges;
mod redis;
mod reference;
mod schema;
mod service_links;
mod source;
mod spelling;
mod udp_push;
mod values;
mod wakeup_proxy;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

pub use address::listen_address;
pub use commands::Daemon;
pub use fleets::Fleet;
pub use gcm::Sender;
pub use host::{IoBackend, Pin};
pub use load::load;
#[cfg(any(test, fuzzing))]
pub use load::load_bytes;
pub use load_balancer::{AddressHeader, DeviceListener};
pub use log::{Log, LogFormat, LogLevel};
pub use monitor::{Monitor, User};
pub use networks::{Network, NetworkId, Proxy, WakeProtocol};
pub use peers::{Peer, SERVICES_MAX};
pub use ranges::Ranges;
pub use redis::{RedisMode, RedisUrl, StoreBackend};
pub use reference::reference;
pub use source::{Reread, Source};
pub use udp_push::{Distribution, UdpPush};
pub use values::{List, PublicUrl, Secret, SecretKey, Size, Span};
pub use wakeup_proxy::WakeupProxy;

settings! {
    /// The top level of the settings file.
    Settings {
        /// Where devices (WebSocket) and senders (HTTP) connect.
        listen: SocketAddr = SocketAddr::from(([127, 0, 0, 1], 8080)),
        /// The start of every push URL. Left out, it is made from `listen`.
        public_url: Option<PublicUrl> = None,
        /// Holds the embedded store and the generated secret.
        data_dir: PathBuf = "rouse-data".into(),
        /// Tables of sockets; 0 is one for each thread.
        shards: u16 = 0,
        /// Threads that run the shards and the embedded store, at most one for each shard; 0 is one a core.
        threads: u16 = 0,
        /// How shards wait on sockets: `uring`, `uring-fd` (with ordinary descriptors), `epoll`, or `auto`.
        io: IoBackend = IoBackend::Auto,
        /// Pins each shard thread to a core: `always`, `never`, or `auto` if there is a thread for each allowed core.
        pin: Pin = Pin::Auto,
        /// Where subscriptions and mail are kept: embedded, or a redis://, redis+cluster:// or redis+sentinel:// URL.
        store: StoreBackend = StoreBackend::Embedded,
        /// Keys for device credentials: the first is current, the rest retired. Empty: made in `data_dir`.
        secrets: List<SecretKey> = List::default(),
        /// Accepted like the current secret but not yet used, so that nodes can rotate one by one.
        #[serde(deserialize_with = "values::empty_as_none")]
        next_secret: Option<SecretKey> = None,
        /// When set, `/token` needs it as a bearer token.
        token_key: Secret = Secret::default(),
        access: fleets::Access = fleets::Access::default(),
        /// Groups of devices that must enrol, each with its own rules and quotas.
        fleets: Vec<Fleet> = Vec::new(),
        tls: Tls = Tls::default(),
        load_balancer: load_balancer::LoadBalancer = load_balancer::LoadBalancer::default(),
        admin: Admin = Admin::default(),
        embedded: Embedded = Embedded::default(),
        redis: redis::Redis = redis::Redis::default(),
        notify: Notify = Notify::default(),
        wakeup: Wakeup = Wakeup::default(),
        wakeup_proxy: WakeupProxy = WakeupProxy::default(),
        channel: Channel = Channel::default(),
        relay: Relay = Relay::default(),
        gcm: gcm::Gcm = gcm::Gcm::default(),
        udp_push: UdpPush = UdpPush::default(),
        monitor: Monitor = Monitor::default(),
        log: Log = Log::default(),
        drain: Drain = Drain::default(),
        upgrade: Upgrade = Upgrade::default(),
        limits: Limits = Limits::default(),
    }
}

settings! {
    /// A second listener with the same routes, behind TLS.
    Tls {
        /// Off until set.
        listen: Option<SocketAddr> = None,
        /// The certificate chain, in PEM.
        cert: Option<PathBuf> = None,
        /// The certificate's private key, in PEM.
        key: Option<PathBuf> = None,
        /// A signed-in device keeps only its session's keys, in 224 bytes. Off, it stays in rustls, in about 4 KB.
        compact: bool = true,
        /// Session tickets' keys come from `secrets`, and so outlast a restart and work on every node. Off, they are random.
        shared_tickets: bool = true,
    }
}

settings! {
    /// The operator's port.
    Admin {
        /// Serves health checks and metrics. Left out, `serve` uses 127.0.0.1:8081 and `relay` has none.
        listen: Option<SocketAddr> = None,
        /// Guards `/api`; required when `listen` is not loopback.
        token: Secret = Secret::default(),
        /// Serve behind TLS, with `tls.cert` and `tls.key`.
        tls: bool = false,
    }
}

settings! {
    /// The store in `data_dir`.
    Embedded {
        /// Memory for recently read blocks, on top of the kernel's page cache.
        cache: Size = Size::mebibytes(1),
        /// Memory for recent changes, in all threads together; 0 is 24 MiB, or 8 MiB a thread if that is more.
        memory: Size = Size::of(0),
    }
}

impl Embedded {
    pub fn memory_for(&self, threads: usize) -> usize {
        match self.memory.bytes() {
            0 => Size::mebibytes((8 * threads).max(24)).bytes(),
            bytes => bytes,
        }
    }
}

settings! {
    /// The notification API.
    Notify {
        /// The shortest RSA key that an application may register; 1024 at the least.
        min_key_bits: usize = 2048,
    }
}

settings! {
    /// Letting handsets sleep, and waking them with a datagram.
    Wakeup {
        /// How long a device that can be woken stays connected with no traffic.
        idle_close: Span = Span::seconds(10),
        /// The gaps between datagrams while mail waits and the device stays away.
        retries: List<Span> = [8, 30, 120, 600].map(Span::seconds).into(),
        /// Datagrams a second to one IP address.
        address_rate: u32 = 10,
        /// Datagrams a second into one network.
        network_rate: u32 = 10_000,
        /// The networks whose handsets can be woken. With none, no datagram is ever sent.
        networks: Vec<Network> = Vec::new(),
    }
}

settings! {
    /// The Channel Service.
    Channel {
        /// The names of outside services. NOTIFY, WEBPUSH and GCM are built in.
        services: List<String> = List::default(),
        /// Where devices' messages go, each as `host:port` or `tls://host:port`.
        inbound_relays: List<Peer> = List::default(),
        /// Where messages for devices come from, in the same form.
        outbound_routers: List<Peer> = List::default(),
        /// What nodes and services show a relay or router; required beyond loopback.
        token: Secret = Secret::default(),
        /// The certificate authority of `tls://` peers, in PEM. Left out, the system's are trusted.
        ca: Option<PathBuf> = None,
        /// This node's name, for its peers and its cluster. Left out, it is the host's name and the process id.
        node: Option<String> = None,
        /// When set, every AUTH is redirected to this host.
        redirect: String = String::new(),
        /// The longest PINGINTERVAL that a client may ask for.
        max_ping_interval: Span = Span::days(1),
        /// Memory for each service's unacknowledged messages, past which devices get a NACK.
        spool: Size = Size::mebibytes(16),
        /// How long a link may go unanswered before it is closed.
        link_timeout: Span = Span::seconds(15),
    }
}

settings! {
    /// `rouse relay`.
    Relay {
        /// Where nodes and services connect. Each address takes every role.
        listen: List<SocketAddr> = [7001, 7002].map(|port| SocketAddr::from(([127, 0, 0, 1], port))).into(),
        /// The same behind TLS, with `tls.cert` and `tls.key`.
        tls_listen: List<SocketAddr> = List::default(),
        /// Memory for what one node has sent one service. It must be over twice the nodes' `channel.spool`.
        backlog: Size = Size::mebibytes(128),
    }
}

settings! {
    /// Stopping on SIGTERM.
    Drain {
        /// How long `/readyz` fails before the first device is closed. Left out, it is 5s, or `spread` if that is shorter.
        delay: Option<Span> = None,
        /// Devices are closed at random over this time, so that they do not all return at once.
        spread: Span = Span::seconds(60),
    }
}

settings! {
    /// Handing over to a new process, on SIGUSR2 or `rouse upgrade`.
    Upgrade {
        /// Time for the new process to get ready, while the old one serves.
        start_timeout: Span = Span::seconds(20),
        /// The longest that devices and senders wait for it to open the store, before the old one goes on.
        pause_timeout: Span = Span::seconds(10),
    }
}

settings! {
    /// Bounds on what clients can ask of the server.
    Limits {
        /// A notification's `message`, or the keys and values of a GCM message.
        payload: Size = Size::kibibytes(4),
        /// A Web Push message's body.
        webpush_payload: Size = Size::of(5632),
        /// An HTTP request's line and headers.
        http_head: Size = Size::kibibytes(32),
        /// Headers in one request.
        http_headers: usize = 128,
        /// An HTTP request's body.
        http_body: Size = Size::mebibytes(1),
        /// A WebSocket message from a device.
        websocket_message: Size = Size::kibibytes(16),
        /// An XMPP stanza from a sender that has signed in.
        xmpp_stanza: Size = Size::kibibytes(128),
        /// Levels of JSON or XML nesting.
        nesting: usize = 64,
        /// Time to finish TLS and a request's head, and then again for its body.
        request_timeout: Span = Span::seconds(10),
        /// Time that an HTTP connection may idle between requests.
        keep_alive: Span = Span::seconds(75),
        /// Time from the WebSocket upgrade, or from connecting by XMPP, to signing in.
        sign_in_timeout: Span = Span::seconds(10),
        /// Silence from a device before the server pings it.
        silence: Span = Span::seconds(300),
        /// Time to answer that ping.
        ping_timeout: Span = Span::seconds(30),
        /// The longest that a request to `/poll` waits for mail.
        poll_wait: Span = Span::seconds(300),
        /// Time that output may go unacknowledged or unread before the kernel closes its socket.
        send_timeout: Span = Span::seconds(300),
        /// Output waiting for one device, past which an outside service's message closes it.
        channel_unsent: Size = Size::mebibytes(8),
        /// A line on a link between a node, a relay and a service.
        link_line: Size = Size::mebibytes(1),
        /// Messages waiting for one subscription of one device.
        subscription_messages: u32 = 1_000,
        /// Messages waiting for one device.
        device_messages: u32 = 5_000,
        /// Upstream messages and receipts waiting for one GCM sender.
        upstream_messages: u64 = 1_000_000,
        /// Subscriptions of one device.
        device_subscriptions: u32 = 1_000,
        /// The store's size, past which new mail and subscriptions are refused.
        store_size: Size = Size::mebibytes(16 * 1024),
        /// Free disk space, below which new mail and subscriptions are refused.
        disk_reserve: Size = Size::mebibytes(256),
        /// How long a device may stay away before it is forgotten.
        absence: Span = Span::days(60),
        /// The longest that a message waits; a longer TTL is lowered to this.
        ttl: Span = Span::days(30),
        /// Memory for partial input and unsent output, all sockets together.
        buffer_memory: Size = Size::mebibytes(64),
        /// Memory for requests that wait for the store, all sockets together.
        store_queue: Size = Size::mebibytes(64),
        /// Time for the store to answer a request, after which its client is told to try again later.
        store_timeout: Span = Span::seconds(10),
        /// Open connections; 0 is what the host allows.
        connections: usize = 0,
        /// New connections a second from one client address; 0 is no limit.
        address_connection_rate: u32 = 0,
        /// HTTP requests a second from one client address; 0 is no limit.
        address_request_rate: u32 = 0,
        /// How much of either rate an address that has been quiet may use at once.
        address_burst: Span = Span::seconds(10),
        /// Addresses that neither rate applies to.
        address_exempt: Ranges = Ranges::default(),
    }
}

impl Admin {
    /// Where `rouse serve` has its admin port.
    pub fn of_server(&self) -> SocketAddr {
        self.listen.unwrap_or(SocketAddr::from(([127, 0, 0, 1], 8081)))
    }
}

impl Drain {
    /// Whoever has asked for a short spread wants a quick stop.
    pub fn delay(&self) -> Duration {
        self.delay.map_or(Duration::from_secs(5).min(*self.spread), |delay| *delay)
    }
}

pub const SHARDS_MAX: u16 = 1024;

impl Settings {
    /// Checks what the types cannot. The error names the setting and the cure.
    fn validate(&self) -> Result<(), String> {
        let Self { limits, wakeup, tls, admin, .. } = self;
        let positive = [
            ("limits.payload", limits.payload.bytes() > 0),
            ("limits.webpush_payload", limits.webpush_payload.bytes() > 0),
            ("limits.http_head", limits.http_head.bytes() > 0),
            ("limits.http_headers", limits.http_headers > 0),
            ("limits.http_body", limits.http_body.bytes() > 0),
            ("limits.websocket_message", limits.websocket_message.bytes() > 0),
            ("limits.xmpp_stanza", limits.xmpp_stanza.bytes() > 0),
            ("limits.nesting", limits.nesting > 0),
            ("limits.request_timeout", !limits.request_timeout.is_zero()),
            ("limits.keep_alive", !limits.keep_alive.is_zero()),
            ("limits.sign_in_timeout", !limits.sign_in_timeout.is_zero()),
            ("limits.silence", !limits.silence.is_zero()),
            ("limits.ping_timeout", !limits.ping_timeout.is_zero()),
            ("limits.poll_wait", !limits.poll_wait.is_zero()),
            ("limits.send_timeout", !limits.send_timeout.is_zero()),
            ("limits.channel_unsent", limits.channel_unsent.bytes() > 0),
            ("limits.link_line", limits.link_line.bytes() > 0),
            ("channel.spool", self.channel.spool.bytes() > 0),
            ("channel.link_timeout", !self.channel.link_timeout.is_zero()),
            ("relay.backlog", self.relay.backlog.bytes() > 0),
            ("limits.subscription_messages", limits.subscription_messages > 0),
            ("limits.device_messages", limits.device_messages > 0),
            ("limits.upstream_messages", limits.upstream_messages > 0),
            ("limits.device_subscriptions", limits.device_subscriptions > 0),
            ("limits.store_size", limits.store_size.bytes() > 0),
            ("limits.absence", !limits.absence.is_zero()),
            ("limits.ttl", !limits.ttl.is_zero()),
            ("limits.buffer_memory", limits.buffer_memory.bytes() > 0),
            ("limits.store_queue", limits.store_queue.bytes() > 0),
            ("limits.store_timeout", !limits.store_timeout.is_zero()),
            ("upgrade.start_timeout", !self.upgrade.start_timeout.is_zero()),
            ("upgrade.pause_timeout", !self.upgrade.pause_timeout.is_zero()),
            ("wakeup.idle_close", !wakeup.idle_close.is_zero()),
            ("wakeup.retries", wakeup.retries.iter().all(|gap| !gap.is_zero())),
            ("wakeup.address_rate", wakeup.address_rate > 0),
            ("wakeup.network_rate", wakeup.network_rate > 0),
        ];
        if let Some((name, _)) = positive.iter().find(|(_, holds)| !holds) {
            return Err(format!("{name} must be more than 0"));
        }
        let at_most = [
            ("shards", usize::from(self.shards), usize::from(SHARDS_MAX)),
            ("threads", usize::from(self.threads), usize::from(SHARDS_MAX)),
            ("limits.http_headers", limits.http_headers, 4096),
            ("wakeup.retries", wakeup.retries.len(), 100),
        ];
        if let Some((name, value, most)) = at_most.iter().find(|(_, value, most)| value > most) {
            return Err(format!("{name}: {value} is too many; use {most} at most"));
        }
        if !(1024..=8192).contains(&self.notify.min_key_bits) {
            return Err("notify.min_key_bits must be from 1024 to 8192".into());
        }
        if tls.listen.is_some() && (tls.cert.is_none() || tls.key.is_none()) {
            return Err("tls.listen needs a certificate: set tls.cert and tls.key to its PEM files".into());
        }
        if admin.listen.is_some_and(|address| !address.ip().is_loopback()) && admin.token.is_empty() {
            return Err("admin.listen is not a loopback address: set admin.token".into());
        }
        peers::validate(self)?;
        load_balancer::validate(self)?;
        gcm::validate(self)?;
        fleets::validate(self)?;
        redis::validate(self)?;
        self.udp_push.validate()?;
        monitor::validate(self)?;
        networks::validate(&wakeup.networks)
    }
}
