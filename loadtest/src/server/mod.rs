//! The server under test: one that is running already, or a rouse or a peer that the run starts.

mod budgets;
mod launch;
mod nodes;
mod ports;
mod signals;
mod target;

use std::ffi::OsString;
use std::fs;
use std::io;
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use rustix::process::Signal;
use url::Url;

pub use self::budgets::memory_budgets;
use self::launch::{Launch, OwnProcess};
pub use self::target::locate;
use crate::child::ChildProcess;
use crate::control::{Dialect, Endpoint, OWN_API_KEY, OWN_SENDER};
use crate::options::Setup;
use crate::pool::Workload;
use crate::wake_network::{LOOPBACK_RANGE, TEST_MCC, TEST_MNC};
use crate::{clock, enrolment, host, port};

/// The name under which this program is the server.
pub const NAME: &str = "rouse";

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Long enough to recover a large store.
const START_TIMEOUT: Duration = Duration::from_secs(120);
const RESTART_PAUSE: Duration = Duration::from_secs(1);

/// Devices do not fall evenly on shards, and a shard needs some files for itself.
const SHARD_FILL: f64 = 0.9;

const TLS_NAME: &str = "localhost";
const CERTIFICATE: &str = "cert.pem";
const KEY: &str = "key.pem";
const DATA: &str = "data";

pub struct Server {
    pub endpoint: Endpoint,
    pub description: String,
    pub pid: Option<u32>,
    own: Option<OwnProcess>,
    proxy: Option<OwnProcess>,
    /// The other nodes of a cluster.
    others: Vec<OwnProcess>,
}

impl Server {
    pub fn start_or_find(setup: &Setup, workload: Workload) -> Result<Self> {
        match (&setup.target, workload.dialect) {
            (Some(url), _) => Self::find(url, setup),
            (None, Dialect::Gcm) => Self::start_with_xmpp(setup, workload),
            (None, Dialect::Echo | Dialect::Nchan) => Self::start_peer(setup, workload.dialect),
            (None, _) => Self::start_rouse(setup, workload),
        }
    }

    fn find(url: &Url, setup: &Setup) -> Result<Self> {
        Ok(Self {
            endpoint: locate(url, "--target", setup.ca.as_deref())?,
            description: url.origin().ascii_serialization(),
            pid: setup.server_pid,
            own: None,
            others: Vec::new(),
            proxy: None,
        })
    }

    fn start_rouse(setup: &Setup, workload: Workload) -> Result<Self> {
        let (proxy, route) = if workload.is_proxied { Some(Self::start_proxy(setup)?) } else { None }.unzip();
        let mut launch = Launch::prepare(setup, Signal::KILL)?;
        let settings = launch.file("rouse.toml");
        let text = if workload.behaviour.sleeps {
            sleep_settings() + &route.unwrap_or_default()
        } else {
            String::new()
        };
        fs::write(&settings, text).map_err(write_error)?;
        let shards = setup.shards.map_or_else(|| shards_for(setup), u32::from);
        launch.add([
            "serve",
            "--admin-listen",
            "127.0.0.1:0",
            "--io",
            &setup.io,
            "--shards",
            &shards.to_string(),
        ]);
        launch.add(["--config".into(), settings, "--data-dir".into(), launch.file(DATA)]);
        // The server warns of a certificate that no listener serves.
        let serves_tls = |setting: &String| ["xmpp_listen", "tls"].iter().any(|key| setting.contains(key));
        if setup.tls || setup.set.iter().any(serves_tls) {
            launch.add(["--tls-cert".into(), launch.file(CERTIFICATE), "--tls-key".into(), launch.file(KEY)]);
        }
        if setup.tls {
            launch.add(["--listen", "127.0.0.1:0"]);
        }
        if setup.named {
            launch.add_settings(&enrolment::settings());
        }
        launch.add_settings(&setup.set);
        launch.add([if setup.tls { "--tls-listen" } else { "--listen" }, &port::reserve()?.to_string()]);

        let (process, log) = launch.start(Launch::log_once_listening)?;
        let after = |words| log.lines().find_map(|line| Some(line.split_once(words)?.1));
        let address_after = |words| {
            (after(words).and_then(|address| address.trim().parse().ok()))
                .context("the server did not say where it listens; give --server a rouse binary")
        };
        let plain = address_after("listening on http://")?;
        let address = if setup.tls { address_after("TLS on https://")? } else { plain };

        let backend = after(" shards on ").and_then(|rest| rest.split(',').next()).unwrap_or(&setup.io);
        let room = after("with room for ").and_then(|rest| rest.split(' ').next()?.parse::<u32>().ok());
        if let Some(room) = room.filter(|room| *room < setup.sockets()) {
            let flag = if setup.sockets_max.is_some() { "--sockets" } else { "--devices" };
            bail!(
                "the server has room for {room} connections on {backend}; use fewer {flag}, a higher limit on \
                 open files, or more --shards on io_uring from Linux 6.13"
            );
        }
        let description = format!("rouse, {shards} shard{} on {backend}", if shards == 1 { "" } else { "s" });
        let description = description + if workload.is_proxied { ", with a wake-up proxy" } else { "" };
        let mut server = Self { proxy, ..Self::owning(process, launch, address, setup.tls, description) };
        if setup.tls_devices_min.is_some() {
            server.endpoint.plain = Some(Endpoint::at(plain, None).into());
        }
        Ok(server)
    }

    /// Starts a wake-up proxy. Also returns the lines with which a `[[wakeup.networks]]` table calls it.
    fn start_proxy(setup: &Setup) -> Result<(OwnProcess, String)> {
        let mut launch = Launch::prepare(setup, Signal::KILL)?;
        let mut token = [0; 16];
        aws_lc_rs::rand::fill(&mut token).map_err(|error| anyhow!("cannot make a token: {error}"))?;
        let token = format!("token = '{:x}'\n", u128::from_le_bytes(token));
        let (mut own, mut route) = (format!("[wakeup_proxy]\n{token}"), token);
        if setup.tls {
            let (cert, key) = (launch.file(CERTIFICATE), launch.file(KEY));
            own += &format!("tls_listen = '127.0.0.1:0'\n[tls]\ncert = {cert:?}\nkey = {key:?}\n");
            route += &format!("ca = {cert:?}\n");
        } else {
            own += "listen = '127.0.0.1:0'\n";
        }
        let settings = launch.file("rouse.toml");
        fs::write(&settings, own).map_err(write_error)?;
        launch.add(["wakeup-proxy", "--ranges", &LOOPBACK_RANGE.to_string(), "--config"]);
        launch.add([settings]);
        launch.add_settings(setup.set.iter().filter(|setting| setting.starts_with("wakeup_proxy.")));
        let (process, log) = launch.start(Launch::log_once_listening)?;
        let url = log.lines().find_map(|line| Some(line.split_once("listening on ")?.1)).unwrap_or_default();
        let url = if setup.tls { url.replace("127.0.0.1", TLS_NAME) } else { url.into() };
        Ok((OwnProcess { process, launch }, format!("proxy = '{url}'\n{route}")))
    }

    fn start_with_xmpp(setup: &Setup, workload: Workload) -> Result<Self> {
        let (mut setup, address) = (setup.clone(), port::reserve()?);
        setup.set.push(format!("gcm.xmpp_listen={address}"));
        setup.set.push(format!("gcm.senders[0].id={OWN_SENDER}"));
        setup.set.push(format!("gcm.senders[0].api_key={OWN_API_KEY}"));
        let mut server = Self::start_rouse(&setup, workload)?;
        let tls = server.own.as_ref().map(|own| own.launch.trust());
        let xmpp = Some(Box::new(Endpoint::at(address, tls)));
        if let Some(plain) = &mut server.endpoint.plain {
            plain.xmpp.clone_from(&xmpp);
        }
        server.endpoint.xmpp = xmpp;
        Ok(server)
    }

    /// `setup.server` is one of the programs that `peers/build` makes.
    fn start_peer(setup: &Setup, dialect: Dialect) -> Result<Self> {
        // nginx needs SIGTERM: after SIGKILL its worker would outlive it.
        let mut launch = Launch::prepare(setup, Signal::TERM)?;
        let address = port::reserve()?;
        launch.add([address.port().to_string()]);
        if dialect == Dialect::Nchan {
            launch.add([launch.file("nchan")]);
        } else if setup.tls {
            launch.add([launch.file(CERTIFICATE), launch.file(KEY)]);
        }
        let (process, _) = launch.start(|_| TcpStream::connect(address).ok())?;
        let description = if dialect == Dialect::Nchan { "Nchan" } else { "uWebSockets" };
        Ok(Self::owning(process, launch, address, setup.tls, description.into()))
    }

    fn owning(
        process: ChildProcess,
        launch: Launch,
        address: SocketAddr,
        tls: bool,
        description: String,
    ) -> Self {
        Self {
            endpoint: Endpoint::at(address, tls.then(|| launch.trust())),
            description,
            pid: Some(process.id()),
            own: Some(OwnProcess { process, launch }),
            proxy: None,
            others: Vec::new(),
        }
    }

    pub fn proxy_pid(&self) -> Option<u32> {
        self.proxy.as_ref().map(|proxy| proxy.process.id())
    }

    pub fn is_own(&self) -> bool {
        self.own.is_some()
    }

    /// Whether its store is in memory, where a sync costs nothing.
    pub fn is_store_in_memory(&self) -> bool {
        const TMPFS: rustix::fs::FsWord = 0x0102_1994;
        let system = self.own.as_ref().and_then(|own| rustix::fs::statfs(own.launch.folder.path()).ok());
        system.is_some_and(|system| system.f_type == TMPFS)
    }

    /// The variables that the run's own server gets from its next start on.
    pub fn set_environment(&mut self, environment: Vec<(&'static str, OsString)>) {
        if let Some(own) = &mut self.own {
            own.launch.environment = environment;
        }
    }

    /// The size of its data directory, if it is the run's own.
    pub fn stored_bytes(&self) -> u64 {
        self.own.as_ref().map_or(0, |own| bytes_under(&own.launch.file(DATA)))
    }

    pub fn check(&mut self) -> Result<()> {
        self.own
            .iter_mut()
            .chain(&mut self.proxy)
            .chain(&mut self.others)
            .try_for_each(|own| own.launch.check(&mut own.process))
    }

    /// Kills the server without warning, and starts it again on the same port and data. Like a service manager it keeps
    /// trying, since the kernel may still be closing the old sockets. Returns why a try failed, if one did.
    pub fn crash(&mut self) -> Result<Option<anyhow::Error>> {
        let own = self.own.as_mut().context("only the run's own server can be killed; leave out --target")?;
        own.process.stop();
        let (deadline, mut earlier_error) = (clock::now() + START_TIMEOUT, None);
        (own.process, _) = loop {
            match own.launch.start(Launch::log_once_listening) {
                Err(why) if clock::now() < deadline => earlier_error = Some(why),
                outcome => break outcome?,
            }
            std::thread::sleep(RESTART_PAUSE);
        };
        self.pid = Some(own.process.id());
        Ok(earlier_error)
    }

    /// The server's log, which is empty unless the run started it.
    pub fn log(&self) -> String {
        self.own.as_ref().map(|own| own.launch.log()).unwrap_or_default()
    }

    /// The warnings and errors in the logs of all processes that the run started.
    pub fn logged_warnings(&self) -> Vec<String> {
        let log: String =
            self.own.iter().chain(&self.proxy).chain(&self.others).map(|own| own.launch.log()).collect();
        let logged_warnings =
            log.lines().filter_map(|line| line.split_once(" WARN ").or(line.split_once(" ERROR ")));
        // `public_url` does not matter, since the run's senders use only a URL's path.
        logged_warnings
            .map(|(_, text)| text.to_owned())
            .filter(|text| !text.contains("set public_url"))
            .collect()
    }
}

/// How many shards the devices need. With io_uring's direct descriptors each shard has its own limit on open files.
/// On the other back ends they share one limit, so more shards would add no room.
pub fn shards_for(setup: &Setup) -> u32 {
    let each = f64::from(host::raise_open_files()) * SHARD_FILL;
    let is_shared = matches!(setup.io.as_str(), "epoll" | "uring-fd");
    let needed = if is_shared { 1 } else { (f64::from(setup.sockets()) / each).ceil() as u32 };
    needed.max(host::cores())
}

/// The size of a folder in disk blocks, since some of the store's files are sparse.
fn bytes_under(folder: &Path) -> u64 {
    let size = |entry: fs::DirEntry| {
        let metadata = entry.metadata().ok()?;
        Some(if metadata.is_dir() { bytes_under(&entry.path()) } else { metadata.blocks() * 512 })
    };
    fs::read_dir(folder).into_iter().flatten().flatten().filter_map(size).sum()
}

/// The network in which the workers' devices sleep, and a short wait before they do.
fn sleep_settings() -> String {
    let (mcc, mnc, range) = (TEST_MCC, TEST_MNC, LOOPBACK_RANGE);
    format!(
        "[wakeup]\nidle_close = '1s'\n[[wakeup.networks]]\nmcc = '{mcc}'\nmnc = '{mnc}'\nranges = ['{range}']\n"
    )
}

pub fn write_error(error: io::Error) -> anyhow::Error {
    anyhow!("cannot write the server's files: {error}; give --data-dir a folder with room")
}
