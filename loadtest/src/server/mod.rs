//! The server under test: one that is running already, or a rouse or a peer that the run starts.

mod budgets;
mod nodes;
mod ports;
mod signals;

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use rustix::process::Signal;
use tempfile::TempDir;
use url::{Host, Url};

pub use self::budgets::memory_budgets;
use crate::options::Setup;
use crate::orders::{Dialect, Endpoint, Trust};
use crate::pool::Cast;
use crate::tether::{OWN_PROGRAM, Tethered};
use crate::worker::{alarm, xmpp};
use crate::{clock, enrolment, host, port};

/// The name under which this program is the server.
pub const NAME: &str = "rouse";

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// It covers recovering a large store.
const START_TIMEOUT: Duration = Duration::from_secs(120);
const START_CHECK_EVERY: Duration = Duration::from_millis(10);
const RESTART_PAUSE: Duration = Duration::from_secs(1);

/// Devices do not fall evenly on shards, and a shard needs some files for itself.
const SHARD_FILL: f64 = 0.9;

const TLS_NAME: &str = "localhost";
const CERTIFICATE: &str = "cert.pem";
const KEY: &str = "key.pem";
const LOG: &str = "log";
const DATA: &str = "data";

pub struct Server {
    pub endpoint: Endpoint,
    pub description: String,
    pub pid: Option<u32>,
    own: Option<Own>,
    proxy: Option<Own>,
    /// The other nodes of a cluster.
    others: Vec<Own>,
}

/// The process is declared first, so that it has ended before its folder is removed.
struct Own {
    process: Tethered,
    launch: Launch,
}

struct Launch {
    program: PathBuf,
    signal: Signal,
    arguments: Vec<OsString>,
    environment: Vec<(&'static str, OsString)>,
    folder: TempDir,
}

impl Server {
    pub fn obtain(setup: &Setup, cast: Cast) -> Result<Self, String> {
        match (&setup.target, cast.dialect) {
            (None, Dialect::Gcm) => Self::start_with_xmpp(setup, cast),
            (Some(url), _) => Self::find(url, setup),
            (None, Dialect::Echo | Dialect::Nchan) => Self::start_peer(setup, cast.dialect),
            (None, _) => Self::start_rouse(setup, cast),
        }
    }

    fn find(url: &Url, setup: &Setup) -> Result<Self, String> {
        let unreachable =
            |error| format!("cannot reach {url}: {error}; start the server, or correct --target");
        let addresses = url.socket_addrs(|| None).map_err(unreachable)?;
        let mut outcome = Err(io::Error::other("it has no address"));
        for address in addresses {
            outcome =
                outcome.or_else(|_| TcpStream::connect_timeout(&address, CONNECT_TIMEOUT).map(|_| address));
        }
        let name = match url.host() {
            Some(Host::Ipv6(address)) => address.to_string(),
            _ => url.host_str().unwrap_or_default().into(),
        };
        let tls = setup.uses_tls().then(|| Trust { name, roots: setup.ca.clone() });
        let endpoint = Endpoint {
            authority: url[url::Position::BeforeHost..url::Position::AfterPort].into(),
            ..Endpoint::at(outcome.map_err(unreachable)?, tls)
        };
        Ok(Self {
            endpoint,
            description: url.origin().ascii_serialization(),
            pid: setup.server_pid,
            own: None,
            others: Vec::new(),
            proxy: None,
        })
    }

    fn start_rouse(setup: &Setup, cast: Cast) -> Result<Self, String> {
        let (proxy, route) = cast.is_proxied.then(|| Self::start_proxy(setup)).transpose()?.unzip();
        let mut launch = Launch::prepare(setup, Signal::KILL)?;
        let settings = launch.file("rouse.toml");
        let text =
            if cast.habits.sleeps { sleep_settings() + &route.unwrap_or_default() } else { String::new() };
        fs::write(&settings, text).map_err(unwritable)?;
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
            enrolment::settings().iter().for_each(|setting| launch.add(["--set", setting]));
        }
        setup.set.iter().for_each(|setting| launch.add(["--set", setting]));
        launch.add([if setup.tls { "--tls-listen" } else { "--listen" }, &port::reserve()?.to_string()]);

        let (process, log) = launch.start(Launch::log_once_listening)?;
        let after = |words| log.lines().find_map(|line| Some(line.split_once(words)?.1));
        let address_after = |words| {
            (after(words).and_then(|address| address.trim().parse().ok()))
                .ok_or("the server did not say where it listens; give --server a rouse binary")
        };
        let plain = address_after("listening on http://")?;
        let address = if setup.tls { address_after("TLS on https://")? } else { plain };

        let backend = after(" shards on ").and_then(|rest| rest.split(',').next()).unwrap_or(&setup.io);
        let room = after("with room for ").and_then(|rest| rest.split(' ').next()?.parse::<u32>().ok());
        if let Some(room) = room.filter(|room| *room < setup.sockets()) {
            let flag = if setup.sockets_max.is_some() { "--sockets" } else { "--devices" };
            return Err(format!(
                "the server has room for {room} connections on {backend}; use fewer {flag}, a higher limit on \
                 open files, or more --shards on io_uring from Linux 6.13"
            ));
        }
        let description = format!("rouse, {shards} shard{} on {backend}", if shards == 1 { "" } else { "s" });
        let description = description + if cast.is_proxied { ", with a wake-up proxy" } else { "" };
        let mut server = Self { proxy, ..Self::owning(process, launch, address, setup.tls, description) };
        server.endpoint.plain = setup.tls_devices_min.map(|_| Endpoint::at(plain, None).into());
        Ok(server)
    }

    /// Also returns what a network's table needs in order to call it.
    fn start_proxy(setup: &Setup) -> Result<(Own, String), String> {
        let mut launch = Launch::prepare(setup, Signal::KILL)?;
        let mut token = [0; 16];
        aws_lc_rs::rand::fill(&mut token).map_err(|error| format!("cannot make a token: {error}"))?;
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
        fs::write(&settings, own).map_err(unwritable)?;
        launch.add(["wakeup-proxy", "--ranges", alarm::RANGE, "--config"]);
        launch.add([settings]);
        let settings = setup.set.iter().filter(|setting| setting.starts_with("wakeup_proxy."));
        settings.for_each(|setting| launch.add(["--set", setting]));
        let (process, log) = launch.start(Launch::log_once_listening)?;
        let url = log.lines().find_map(|line| Some(line.split_once("listening on ")?.1)).unwrap_or_default();
        let url = if setup.tls { url.replace("127.0.0.1", TLS_NAME) } else { url.into() };
        Ok((Own { process, launch }, format!("proxy = '{url}'\n{route}")))
    }

    fn start_with_xmpp(setup: &Setup, cast: Cast) -> Result<Self, String> {
        let (mut setup, address) = (setup.clone(), port::reserve()?);
        setup.set.push(format!("gcm.xmpp_listen={address}"));
        setup.set.push(format!("gcm.senders[0].id={}", xmpp::SENDER));
        setup.set.push(format!("gcm.senders[0].api_key={}", xmpp::API_KEY));
        let mut server = Self::start_rouse(&setup, cast)?;
        let tls = server.own.as_ref().map(|own| own.launch.trust());
        let xmpp = Some(Box::new(Endpoint::at(address, tls)));
        server.endpoint.plain.iter_mut().for_each(|plain| plain.xmpp.clone_from(&xmpp));
        server.endpoint.xmpp = xmpp;
        Ok(server)
    }

    /// `setup.server` is one of the programs that `peers/build` makes.
    fn start_peer(setup: &Setup, dialect: Dialect) -> Result<Self, String> {
        // nginx has to be asked, or its worker would outlive it.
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
        process: Tethered,
        launch: Launch,
        address: SocketAddr,
        tls: bool,
        description: String,
    ) -> Self {
        Self {
            endpoint: Endpoint::at(address, tls.then(|| launch.trust())),
            description,
            pid: Some(process.id()),
            own: Some(Own { process, launch }),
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
    pub fn lacks_disk(&self) -> bool {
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

    pub fn check(&mut self) -> Result<(), String> {
        self.own
            .iter_mut()
            .chain(&mut self.proxy)
            .chain(&mut self.others)
            .try_for_each(|own| own.launch.check(&mut own.process))
    }

    /// Kills it without warning, and starts it again on the same port and data. Like a service manager it keeps
    /// trying, since the kernel may still be closing the old sockets. Returns why a try failed, if one did.
    pub fn crash(&mut self) -> Result<Option<String>, String> {
        let own = self.own.as_mut().ok_or("only the run's own server can be killed; leave out --target")?;
        own.process.end();
        let (deadline, mut setback) = (clock::now() + START_TIMEOUT, None);
        (own.process, _) = loop {
            match own.launch.start(Launch::log_once_listening) {
                Err(why) if clock::now() < deadline => setback = Some(why),
                outcome => break outcome?,
            }
            std::thread::sleep(RESTART_PAUSE);
        };
        self.pid = Some(own.process.id());
        Ok(setback)
    }

    /// Empty unless it is the run's own.
    pub fn log(&self) -> String {
        self.own.as_ref().map(|own| own.launch.log()).unwrap_or_default()
    }

    /// The warnings and errors that it has logged.
    pub fn complaints(&self) -> Vec<String> {
        let log: String =
            self.own.iter().chain(&self.proxy).chain(&self.others).map(|own| own.launch.log()).collect();
        let complaints =
            log.lines().filter_map(|line| line.split_once(" WARN ").or(line.split_once(" ERROR ")));
        // Senders here use only a URL's path.
        complaints.map(|(_, text)| text.to_owned()).filter(|text| !text.contains("set public_url")).collect()
    }
}

impl Launch {
    fn prepare(setup: &Setup, signal: Signal) -> Result<Self, String> {
        let folder = TempDir::with_prefix_in("rouse-loadtest-", &setup.data_dir).map_err(unwritable)?;
        let program = setup.server.clone().unwrap_or_else(|| OWN_PROGRAM.into());
        let launch =
            Self { program, signal, arguments: Vec::new(), environment: setup.environment.clone(), folder };
        let made = rcgen::generate_simple_self_signed([TLS_NAME.into()])
            .map_err(|error| format!("cannot make a certificate: {error}"))?;
        fs::write(launch.file(CERTIFICATE), made.cert.pem()).map_err(unwritable)?;
        fs::write(launch.file(KEY), made.signing_key.serialize_pem()).map_err(unwritable)?;
        Ok(launch)
    }

    fn add(&mut self, arguments: impl IntoIterator<Item: Into<OsString>>) {
        self.arguments.extend(arguments.into_iter().map(Into::into));
    }

    fn file(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    fn trust(&self) -> Trust {
        Trust { name: TLS_NAME.into(), roots: Some(self.file(CERTIFICATE)) }
    }

    fn log(&self) -> String {
        host::read(self.file(LOG))
    }

    fn log_once_listening(&self) -> Option<String> {
        Some(self.log()).filter(|log| log.contains("listening on ") && log.ends_with('\n'))
    }

    /// Starts the process, and waits until `ready` has something to show for it.
    fn start<T>(&self, ready: impl Fn(&Self) -> Option<T>) -> Result<(Tethered, T), String> {
        let log = File::create(self.file(LOG)).map_err(unwritable)?;
        let spawned = Tethered::spawn(&self.program, NAME, self.signal, |command| {
            // Settings meant for a real server must not steer this one to that one's store.
            for (name, _) in
                std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"ROUSE_"))
            {
                command.env_remove(name);
            }
            command.envs(self.environment.iter().cloned());
            command.args(&self.arguments).stdin(Stdio::null()).stdout(Stdio::null()).stderr(log)
        });
        let mut process = spawned
            .map_err(|error| format!("cannot start the server: {error}; raise the limit on processes"))?;
        let deadline = clock::now() + START_TIMEOUT;
        while clock::now() < deadline {
            self.check(&mut process)?;
            if let Some(proof) = ready(self) {
                return Ok((process, proof));
            }
            std::thread::sleep(START_CHECK_EVERY);
        }
        Err(format!("{} did not start listening; try it by hand", self.program.display()))
    }

    fn check(&self, process: &mut Tethered) -> Result<(), String> {
        let Some(status) = process.exit_status() else { return Ok(()) };
        let log = self.log();
        let telling = log.lines().find(|line| line.starts_with("error:") || line.contains("panicked"));
        let words = telling.or(log.lines().last()).unwrap_or("it logged nothing");
        Err(format!("the server ended ({status}): {words}"))
    }
}

/// With io_uring's direct descriptors the limit on open files is each shard's. Otherwise more would add no room.
pub fn shards_for(setup: &Setup) -> u32 {
    let each = f64::from(host::raise_open_files()) * SHARD_FILL;
    let is_shared = matches!(setup.io.as_str(), "epoll" | "uring-fd");
    let needed = if is_shared { 1 } else { (f64::from(setup.sockets()) / each).ceil() as u32 };
    needed.max(host::cores())
}

/// By blocks, since some of the store's files are sparse.
fn bytes_under(folder: &Path) -> u64 {
    let size = |entry: fs::DirEntry| {
        let metadata = entry.metadata().ok()?;
        Some(if metadata.is_dir() { bytes_under(&entry.path()) } else { metadata.blocks() * 512 })
    };
    fs::read_dir(folder).into_iter().flatten().flatten().filter_map(size).sum()
}

/// The network in which the workers' devices sleep, and a short wait before they do.
fn sleep_settings() -> String {
    let (mcc, mnc, range) = (alarm::MCC, alarm::MNC, alarm::RANGE);
    format!(
        "[wakeup]\nidle_close = '1s'\n[[wakeup.networks]]\nmcc = '{mcc}'\nmnc = '{mnc}'\nranges = ['{range}']\n"
    )
}

pub fn unwritable(error: io::Error) -> String {
    format!("cannot write the server's files: {error}; give --data-dir a folder with room")
}
