//! The flags that scenarios share.

use std::ffi::OsString;
use std::fs;
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use clap::{Args, Parser, value_parser};
use ipnet::IpNet;
use url::{Host, Url};

use crate::control::{Dialect, GcmNames};
use crate::wake_network::WakeNetwork;

/// The most for `--devices`, and for `--offset`. Their sum stays below `u32::MAX`, which marks a broadcast.
pub const DEVICES_MAX: i64 = 1_000_000_000;

const TIME_MAX: Duration = Duration::from_secs(86_400);

#[derive(Clone, Parser)]
pub struct Setup {
    /// How many devices to simulate
    #[arg(long, short = 'n', value_name = "N", default_value_t = 10_000, help_heading = "Devices")]
    #[arg(value_parser = value_parser!(u32).range(1..=DEVICES_MAX))]
    pub devices: u32,
    /// What they speak [default: webpush, or notify for a broadcast]
    #[arg(long, help_heading = "Devices")]
    pub dialect: Option<Dialect>,
    /// Subscriptions of each device [default: 1 where messages are sent, else 0]
    #[arg(long, value_name = "N", help_heading = "Devices")]
    pub subscriptions: Option<u16>,
    /// How often each device pings; 0 for never
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = time, help_heading = "Devices")]
    pub ping_interval: Duration,
    /// The number of the first device, so that several generators can share a server
    #[arg(long, value_name = "N", default_value_t = 0, help_heading = "Devices")]
    #[arg(value_parser = value_parser!(u32).range(..=DEVICES_MAX))]
    pub offset: u32,
    /// Enrol each by a code, as a named member of a fleet whose quotas are out of reach
    #[arg(long, conflicts_with = "target", help_heading = "Devices")]
    pub named: bool,
    /// Addresses or ranges to connect from [default: many in 127.0.0.0/8 for a server there]
    #[arg(long, value_name = "RANGE", value_delimiter = ',', value_parser = range, help_heading = "Devices")]
    pub source: Vec<IpNet>,

    /// Worker processes [default: as few as the limit on open files allows]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..), help_heading = "Generator")]
    pub workers: Option<u32>,
    /// Lower the workers' priority, so that many of them do not crowd the server off shared cores
    #[arg(long, value_name = "0-19", default_value_t = 0, help_heading = "Generator")]
    #[arg(value_parser = value_parser!(u8).range(..=19))]
    pub nice: u8,
    /// Devices that may be signing in at once
    #[arg(long, value_name = "N", default_value_t = 1024, help_heading = "Generator")]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    pub connecting: u32,
    /// Senders' connections; a worker has at least one
    #[arg(long, value_name = "N", default_value_t = 16, help_heading = "Generator")]
    #[arg(value_parser = value_parser!(u32).range(1..=10_000))]
    pub senders: u32,
    /// How long to wait with nothing arriving before what is missing counts as lost
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = time, help_heading = "Generator")]
    pub grace: Duration,
    /// The longest that a phase may take beyond its planned time
    #[arg(long, value_name = "TIME", default_value = "20m", value_parser = time, help_heading = "Generator")]
    pub timeout: Duration,

    /// A running server, as in http://127.0.0.1:8080; https:// means TLS
    #[arg(long, value_name = "URL", value_parser = url, help_heading = "A running server")]
    #[arg(conflicts_with_all = ["server", "tls", "shards", "io", "set", "data_dir"])]
    pub target: Option<Url>,
    /// Its process on this host, to measure
    #[arg(long, value_name = "PID", requires = "target", help_heading = "A running server")]
    pub server_pid: Option<u32>,
    /// The certificates to trust, in PEM [default: the system's]
    #[arg(long, value_name = "FILE", requires = "target", help_heading = "A running server")]
    pub ca: Option<PathBuf>,
    /// Its token_key
    #[arg(long, value_name = "KEY", help_heading = "A running server")]
    pub token_key: Option<String>,

    /// A rouse binary [default: the server that is built into this one]
    #[arg(long, value_name = "PATH", help_heading = "Its own server")]
    pub server: Option<PathBuf>,
    /// Connect with TLS
    #[arg(long, help_heading = "Its own server")]
    pub tls: bool,
    /// Tables of sockets, on a thread a core at most [default: enough for the devices, and at least one a core]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..), help_heading = "Its own server")]
    pub shards: Option<u16>,
    /// How shards wait on sockets
    #[arg(long, default_value = "auto", value_parser = ["auto", "uring", "uring-fd", "epoll"], help_heading = "Its own server")]
    pub io: String,
    /// Any other setting, as in --set embedded.cache=64MiB
    #[arg(long, value_name = "KEY=VALUE", help_heading = "Its own server")]
    pub set: Vec<String>,
    /// Where to make its temporary folder, which should be on a real disk
    #[arg(long, value_name = "DIR", default_value = "/var/tmp", help_heading = "Its own server")]
    pub data_dir: PathBuf,

    /// The most devices that are connected at once, in a scenario that keeps the rest away.
    #[arg(skip)]
    pub sockets_max: Option<u32>,
    /// With `tls`, how many devices must use it. The rest may use the server's plain port.
    #[arg(skip)]
    pub tls_devices_min: Option<u32>,
    /// The shared key of a fleet, with which devices that are not named enrol.
    #[arg(skip)]
    pub enrolment_key: Option<String>,
    #[arg(skip)]
    pub gcm: GcmNames,
    #[arg(skip)]
    pub wake_network: WakeNetwork,
    /// Variables for its own server.
    #[arg(skip)]
    pub environment: Vec<(&'static str, OsString)>,
}

impl Setup {
    /// How many devices may be connected at once.
    pub fn sockets(&self) -> u32 {
        self.sockets_max.map_or(self.devices, |most| most.min(self.devices))
    }

    /// For a scenario whose devices connect only for a moment, and whose server is restarted between loads.
    pub fn for_absent_devices(&self, sockets_max: u32) -> Self {
        let mut setup =
            Self { sockets_max: Some(sockets_max), ping_interval: Duration::ZERO, ..self.clone() };
        setup.set.extend(["drain.delay=0", "drain.spread=0"].map(String::from));
        setup
    }

    pub fn uses_tls(&self) -> bool {
        self.target.as_ref().map_or(self.tls, is_tls)
    }

    pub fn is_on_loopback(&self) -> bool {
        match self.target.as_ref().and_then(Url::host) {
            None => true,
            Some(Host::Domain(name)) => name == "localhost",
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
        }
    }
}

impl Default for Setup {
    fn default() -> Self {
        Self::parse_from([""])
    }
}

#[derive(Args, Clone, Copy)]
#[command(next_help_heading = "Messages")]
pub struct MessageOptions {
    /// The size of each message
    #[arg(long, value_name = "BYTES", default_value_t = Self::default().payload)]
    #[arg(value_parser = value_parser!(u16).range(24..))]
    pub payload: u16,
    /// How long a device takes to acknowledge one
    #[arg(long, value_name = "TIME", default_value = "50ms", value_parser = time)]
    pub ack_delay: Duration,
}

impl Default for MessageOptions {
    fn default() -> Self {
        Self { payload: 256, ack_delay: Duration::from_millis(50) }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Output")]
pub struct Output {
    /// Print the report as JSON instead of tables
    #[arg(long, global = true)]
    pub json: bool,
    /// Also write it as one HTML page, with plots
    #[arg(long, global = true, value_name = "FILE")]
    pub html: Option<PathBuf>,
    /// Also write each plot as an SVG file in this folder
    #[arg(long, global = true, value_name = "DIR")]
    pub plots: Option<PathBuf>,
}

impl Output {
    /// Checks that the report's files can be written, so that a long run does not fail at its end.
    pub fn check(&self) -> Result<()> {
        if let Some(folder) = &self.plots {
            fs::create_dir_all(folder).map_err(|error| {
                anyhow!("cannot make {}: {error}; give --plots another", folder.display())
            })?;
        }
        if let Some(file) = &self.html {
            (fs::File::options().create(true).append(true).open(file))
                .map_err(|error| anyhow!("cannot write {}: {error}; give --html another", file.display()))?;
        }
        Ok(())
    }
}

pub fn is_tls(url: &Url) -> bool {
    ["https", "wss"].contains(&url.scheme())
}

/// Reads a time as the server's settings do: with a unit, or in seconds.
pub fn time(text: &str) -> Result<Duration> {
    let time = text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text));
    time.ok().filter(|time| *time <= TIME_MAX).context("write a time of up to a day, like 50ms, 10s or 2m")
}

pub fn fraction(text: &str) -> Result<f64> {
    text.parse().ok().filter(|share| (0.0..=1.0).contains(share)).context("write a number from 0 to 1")
}

pub fn range(text: &str) -> Result<IpNet> {
    let range = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    range.ok().context("write an address, or a range like 10.1.0.0/24")
}

pub fn url(text: &str) -> Result<Url> {
    let url = Url::parse(text).ok().filter(|url| ["http", "https", "ws", "wss"].contains(&url.scheme()));
    url.context("write a URL like http://127.0.0.1:8080")
}
