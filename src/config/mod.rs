//! Every setting, declared once with its help and default. A setting's doc comment is what `rouse config` prints.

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
                    shape: DefaultValue::<$kind>($default).shape(),
                }),*];
                Schema { help: concat!($(settings!(@text $($doc)*)),*), settings }
            }
        }
    };
    (@text doc = $text:literal) => { $text };
    (@text $($other:tt)*) => { "" };
}

mod address;
mod assignments;
mod commands;
mod errors;
mod file;
mod fleets;
mod gcm;
mod host;
mod limits;
mod load;
mod load_balancer;
mod load_error;
mod log;
mod monitor;
mod networks;
mod origin;
mod peers;
mod ranges;
mod redis;
mod reference;
mod schema;
mod service_links;
mod source;
mod spelling;
mod udp_push;
mod validation;
mod values;
mod wakeup_proxy;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

pub use address::listen_address;
pub use commands::Daemon;
pub use errors::ValidationError;
pub use fleets::Fleet;
pub use gcm::Sender;
pub use host::{IoBackend, Pin};
pub use limits::Limits;
pub use load::load;
#[cfg(any(test, fuzzing))]
pub use load::load_bytes;
pub use load_balancer::{AddressHeader, DeviceListener};
pub use log::{Log, LogFormat, LogLevel};
pub use monitor::{Monitor, User};
pub use networks::{Network, NetworkId, Proxy, WakeProtocol};
pub use peers::{BUILT_IN_SERVICES, Peer, SERVICES_MAX};
pub use ranges::Ranges;
pub use redis::{RedisMode, RedisUrl, StoreBackend};
pub use reference::reference;
pub use source::Reloaded;
pub use source::Source;
pub use udp_push::{Distribution, UdpPush};
pub use values::{List, PublicUrl, Secret, SecretKey, Size, Span};
pub use wakeup_proxy::WakeupProxy;

settings! {
    /// The top level of the settings file.
    Settings {
        /// The address and port where devices (WebSocket) and senders (HTTP) connect, without TLS.
        listen: SocketAddr = SocketAddr::from(([127, 0, 0, 1], 8080)),
        /// The URL at which clients reach this server, and the start of every push URL. If unset, it is made from
        /// `listen`.
        public_url: Option<PublicUrl> = None,
        /// The directory for the embedded store and the generated secret.
        data_dir: PathBuf = "rouse-data".into(),
        /// The number of shards, each an event loop with its own connections; 0 is one per thread.
        shards: u16 = 0,
        /// The number of threads that run the shards and the embedded store, at most one per shard; 0 is one per core.
        threads: u16 = 0,
        /// The I/O back end: `uring` (io_uring), `uring-fd` (io_uring with ordinary descriptors), `epoll`, or `auto`.
        io: IoBackend = IoBackend::Auto,
        /// Whether to pin each shard thread to a CPU core: `always`, `never`, or `auto`, which pins if there is a
        /// thread for each allowed core.
        pin: Pin = Pin::Auto,
        /// Where subscriptions and messages are stored: `embedded` (in `data_dir`), or a redis://, redis+cluster://
        /// or redis+sentinel:// URL.
        store: StoreBackend = StoreBackend::Embedded,
        /// The secret keys behind device credentials and push URLs, 64 hex digits each. The first is current, and
        /// the rest only verify what they issued earlier. If empty, one is generated in `data_dir`.
        secrets: List<SecretKey> = List::default(),
        /// A secret key that is accepted like the current one but issues nothing yet, so that a cluster can rotate
        /// secrets one node at a time.
        #[serde(deserialize_with = "values::empty_as_none")]
        next_secret: Option<SecretKey> = None,
        /// Authentication for `/token`: when set, a request needs this as its bearer token.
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
    /// The HTTPS and secure WebSocket listener, which has the same routes as `listen`.
    Tls {
        /// The address and port for TLS connections. If unset, there is no such listener.
        listen: Option<SocketAddr> = None,
        /// The server's certificate chain file, in PEM. Every TLS listener uses it.
        cert: Option<PathBuf> = None,
        /// The private key file for `tls.cert`, in PEM.
        key: Option<PathBuf> = None,
        /// Whether to shrink a signed-in device's TLS session to its keys, in 224 bytes. If false, the session
        /// stays in rustls, in about 4 KB.
        compact: bool = true,
        /// Whether the keys of session tickets are derived from `secrets`, so that TLS resumption works after a
        /// restart and on every node. If false, the keys are random.
        shared_tickets: bool = true,
    }
}

settings! {
    /// The admin port: health checks, metrics, the dashboard and the admin API.
    Admin {
        /// The address and port of the admin port. If unset, `serve` uses 127.0.0.1:8081, and `relay` and
        /// `wakeup-proxy` have none.
        listen: Option<SocketAddr> = None,
        /// Authentication for `/api`: the bearer token that requests need. Required when `admin.listen` is not a
        /// loopback address.
        token: Secret = Secret::default(),
        /// Whether the admin port uses TLS, with `tls.cert` and `tls.key`.
        tls: bool = false,
    }
}

settings! {
    /// The embedded store, in `data_dir`.
    Embedded {
        /// The size of the store's read cache, in addition to the kernel's page cache.
        cache: Size = Size::mebibytes(1),
        /// The size of the store's write cache, for all threads together; 0 is 24 MiB, or 8 MiB per thread if that
        /// is more.
        memory: Size = Size::of(0),
    }
}

impl Tls {
    fn has_certificate(&self) -> bool {
        self.cert.is_some() && self.key.is_some()
    }
}

impl Embedded {
    /// The size in bytes of all threads' write caches together.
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
        /// The shortest RSA key, in bits, that an application may register; from 1024 to 8192.
        min_key_bits: usize = 2048,
    }
}

settings! {
    /// Wake-ups: letting devices disconnect and sleep, and waking them with a datagram.
    Wakeup {
        /// The idle timeout of a device that can be woken: after this long with no traffic, it is put to sleep.
        idle_close: Span = Span::seconds(10),
        /// The delays between repeated wake-ups, while messages wait and the device stays offline.
        retries: List<Span> = [8, 30, 120, 600].map(Span::seconds).into(),
        /// The rate limit for one IP address, in wake-ups per second.
        address_rate: u32 = 10,
        /// The rate limit for one network, in wake-ups per second.
        network_rate: u32 = 10_000,
        /// The networks whose devices can be woken. With none, no wake-up is ever sent.
        networks: Vec<Network> = Vec::new(),
    }
}

settings! {
    /// The Channel Service, which carries several services over one device connection.
    Channel {
        /// The names of the outside services that devices may use. NOTIFY, WEBPUSH and GCM are built in.
        services: List<String> = List::default(),
        /// The relays that take devices' messages to outside services, each as `host:port` or `tls://host:port`.
        inbound_relays: List<Peer> = List::default(),
        /// The routers that bring outside services' messages to devices, each as `host:port` or `tls://host:port`.
        outbound_routers: List<Peer> = List::default(),
        /// Authentication to relays and routers: the token that nodes and services present. Required unless all are
        /// on loopback.
        token: Secret = Secret::default(),
        /// The CA certificate file for `tls://` relays and routers, in PEM. If unset, the system's CAs are trusted.
        ca: Option<PathBuf> = None,
        /// This node's name, as its relays and its cluster know it. If unset, it is the host name and the process id.
        node: Option<String> = None,
        /// When set, every device that sends AUTH is redirected to this host.
        redirect: String = String::new(),
        /// The longest PINGINTERVAL that a device may ask for; from 1s to 21d.
        max_ping_interval: Span = Span::days(1),
        /// Memory for each outside service's unacknowledged messages. When it is full, devices get a NACK.
        spool: Size = Size::mebibytes(16),
        /// The timeout after which an unresponsive link between a node, a relay and a service is closed.
        link_timeout: Span = Span::seconds(15),
    }
}

settings! {
    /// Settings for `rouse relay`, which joins nodes to outside services.
    Relay {
        /// The addresses where nodes and services connect, without TLS. Each serves as both relay and router.
        listen: List<SocketAddr> = [7001, 7002].map(|port| SocketAddr::from(([127, 0, 0, 1], port))).into(),
        /// The addresses where nodes and services connect over TLS, with `tls.cert` and `tls.key`.
        tls_listen: List<SocketAddr> = List::default(),
        /// Memory for the messages from one node to one service. Keep it over twice the nodes' `channel.spool`.
        backlog: Size = Size::mebibytes(128),
    }
}

settings! {
    /// Graceful shutdown on SIGTERM.
    Drain {
        /// How long `/readyz` fails before the first device is disconnected. If unset, it is 5s, or `drain.spread`
        /// if that is shorter.
        delay: Option<Span> = None,
        /// Devices are disconnected at random over this time, so that they do not all reconnect at once.
        spread: Span = Span::seconds(60),
    }
}

settings! {
    /// Upgrades that keep connections open, started by SIGUSR2 or `rouse upgrade`.
    Upgrade {
        /// The timeout for the new process to get ready, while the old one still serves.
        start_timeout: Span = Span::seconds(20),
        /// The timeout for the new process to open the store, while devices and senders wait. After it, the old
        /// process resumes.
        pause_timeout: Span = Span::seconds(10),
    }
}

impl Admin {
    /// The address of the admin port of `rouse serve`.
    pub fn server_address(&self) -> SocketAddr {
        self.listen.unwrap_or(SocketAddr::from(([127, 0, 0, 1], 8081)))
    }
}

impl Drain {
    /// The default is capped at `spread`, since an operator who sets a short spread wants a quick stop.
    pub fn delay(&self) -> Duration {
        self.delay.map_or(Duration::from_secs(5).min(*self.spread), |delay| *delay)
    }
}

/// The most shards, and the most threads, that can be configured.
pub const SHARDS_MAX: u16 = 1024;
