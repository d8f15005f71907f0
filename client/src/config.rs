//! A device's configuration: its server, its subscriptions, and how it sleeps.

use std::net::{Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::Error;

/// The server, and the device's subscriptions. Give all of them at each start.
///
/// ```
/// use rouse_client::{Config, Network};
///
/// let config = Config::new("https://push.example.com/e/the-enrolment-key")?
///     .gcm("123", "com.example.till")
///     .topic("prices")
///     .sleep("0.0.0.0:5000".parse()?, Network::Named("shops".into()));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Config {
    pub(crate) host: Host,
    pub(crate) is_tls: bool,
    /// The URL's path, which may hold an enrolment key or code.
    pub(crate) path: String,
    /// The sender and the app.
    pub(crate) gcm: Option<(String, String)>,
    pub(crate) topics: Vec<String>,
    /// The notification API's subscriptions: each sender's key, with its WAToken.
    pub(crate) applications: Vec<(String, Option<String>)>,
    /// The Web Push subscriptions: each channel id, with its VAPID key.
    pub(crate) channels: Vec<(String, Option<String>)>,
    pub(crate) services: Vec<String>,
    pub(crate) sleep: Option<(SocketAddr, Network)>,
    pub(crate) wakes_by_tcp: bool,
    pub(crate) check_in: Duration,
    pub(crate) heartbeat: (Duration, Duration),
    pub(crate) ca_file: Option<PathBuf>,
    pub(crate) certificate_files: Option<(PathBuf, PathBuf)>,
    pub(crate) tls: Option<Arc<rustls::ClientConfig>>,
}

/// A network in which the server can wake devices, as its `wakeup.networks` names it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Network {
    /// By its mobile country code and mobile network code.
    Mobile(String, String),
    /// By its `netid`.
    Named(String),
}

impl Config {
    /// `url` is the server's URL. End it with `/e/<key or code>` to enrol in a fleet.
    pub fn new(url: &str) -> Result<Self, Error> {
        let invalid = || Error::Invalid("write the server's URL like https://push.example.com".into());
        let (scheme, rest) = url.trim().split_once("://").ok_or_else(invalid)?;
        let is_tls = match scheme.to_ascii_lowercase().as_str() {
            "https" | "wss" => true,
            "http" | "ws" => false,
            _ => return Err(invalid()),
        };
        let (host, path) = rest.find('/').map_or((rest, "/"), |slash| rest.split_at(slash));
        if !path.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(invalid());
        }
        Ok(Self {
            host: Host::parse(host, is_tls).ok_or_else(invalid)?,
            is_tls,
            path: path.into(),
            gcm: None,
            topics: Vec::new(),
            applications: Vec::new(),
            channels: Vec::new(),
            services: Vec::new(),
            sleep: None,
            wakes_by_tcp: false,
            check_in: Duration::from_secs(4 * 3600),
            heartbeat: (Duration::from_secs(30), Duration::from_secs(28 * 60)),
            ca_file: None,
            certificate_files: None,
            tls: None,
        })
    }

    /// Registers an app with a GCM sender, which can then reach a named device by its name.
    pub fn gcm(self, sender: &str, app: &str) -> Self {
        Self { gcm: Some((sender.into(), app.into())), ..self }
    }

    /// Subscribes to one of the GCM sender's topics. The client unsubscribes from any that a later start omits.
    pub fn topic(mut self, name: &str) -> Self {
        self.topics.push(name.into());
        self
    }

    /// Subscribes to signed notifications. Without a WAToken the client makes a random one, and keeps it.
    pub fn notify(mut self, pbkbase64: &str, watoken: Option<&str>) -> Self {
        self.applications.push((pbkbase64.into(), watoken.map(Into::into)));
        self
    }

    /// Subscribes to Web Push under a UUID of the application's choice, optionally restricted to one VAPID key.
    pub fn web_push(mut self, channel_id: &str, vapid_key: Option<&str>) -> Self {
        self.channels.push((channel_id.into(), vapid_key.map(Into::into)));
        self
    }

    /// Names an outside service that the device uses. The service is told when the device's id changes.
    pub fn service(mut self, name: &str) -> Self {
        self.services.push(name.into());
        self
    }

    /// Offers to sleep, and listens for wake-up datagrams at `address`. An unspecified IP address stands for the one
    /// that reaches the server, and port 0 for a free one.
    pub fn sleep(self, address: SocketAddr, network: Network) -> Self {
        Self { sleep: Some((address, network)), ..self }
    }

    /// Listens for wake-ups on TCP too, for a network whose `protocol` is `tcp`.
    pub fn wake_by_tcp(self) -> Self {
        Self { wakes_by_tcp: true, ..self }
    }

    /// The longest that the device sleeps without connecting, in case a wake-up was lost. The default is four hours.
    pub fn check_in(self, every: Duration) -> Self {
        Self { check_in: every, ..self }
    }

    /// The range of ping intervals, in which the client searches for the longest that a network allows. The default
    /// is 30 s to 28 minutes.
    pub fn heartbeat(self, shortest: Duration, longest: Duration) -> Self {
        Self { heartbeat: (shortest, longest), ..self }
    }

    /// Trusts the CA certificates in this PEM file, in place of the system's.
    pub fn ca_file(self, path: impl Into<PathBuf>) -> Self {
        Self { ca_file: Some(path.into()), ..self }
    }

    /// Presents this client certificate, which can enrol the device. Both files are PEM.
    pub fn certificate_files(self, chain: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        Self { certificate_files: Some((chain.into(), key.into())), ..self }
    }

    /// Uses these TLS settings in place of any files, as for a key that is kept in hardware.
    pub fn tls(self, settings: Arc<rustls::ClientConfig>) -> Self {
        Self { tls: Some(settings), ..self }
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        let (second, day) = (Duration::from_secs(1), Duration::from_secs(86_400));
        let (shortest, longest) = self.heartbeat;
        let problem = if !(second <= shortest && shortest <= longest && longest <= day) {
            "the heartbeat's range must lie between a second and a day"
        } else if !(second..=30 * day).contains(&self.check_in) {
            "the time between check-ins must be from a second to 30 days"
        } else if self.gcm.is_none() && !self.topics.is_empty() {
            "a topic needs a GCM sender"
        } else if self.wakes_by_tcp && self.sleep.is_none() {
            "wake-ups by TCP need an address to sleep at"
        } else if self.services.iter().any(|name| name.is_empty() || name.contains(':')) {
            "a service's name is not empty, and has no colon"
        } else {
            return Ok(());
        };
        Err(Error::Invalid(problem.into()))
    }

    /// Makes text from a server or a proxy safe to show. It hides the enrolment key, in case the text repeats the
    /// path, drops control characters, and bounds the length.
    pub(crate) fn sanitize(&self, text: &str) -> String {
        let key = self.path.split_once("/e/").and_then(|(_, rest)| rest.split('/').next());
        let text = match key {
            Some(key) if !key.is_empty() => text.replace(key, "…"),
            _ => text.into(),
        };
        text.chars().filter(|character| !character.is_control()).take(300).collect()
    }
}

/// A name or an IP address, and a port.
#[derive(Clone, PartialEq)]
pub(crate) struct Host {
    /// An IPv6 address has no brackets here.
    pub name: String,
    pub port: u16,
    /// The host and port as they were written, for the `Host` header.
    pub authority: String,
}

impl Host {
    pub fn parse(authority: &str, is_tls: bool) -> Option<Self> {
        let (name, port) = match authority.strip_prefix('[') {
            Some(rest) => rest.split_once(']').filter(|(name, _)| name.parse::<Ipv6Addr>().is_ok())?,
            None => authority.split_at(authority.find(':').unwrap_or(authority.len())),
        };
        let port = match port {
            "" if is_tls => 443,
            "" => 80,
            _ => port.strip_prefix(':')?.parse().ok()?,
        };
        let is_name = (1..=253).contains(&name.len())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_:".contains(&byte));
        is_name.then(|| Self { name: name.into(), port, authority: authority.into() })
    }
}
