//! `rouse device`: a handset in a terminal. Its addresses and notifications go to standard output, and its comings and
//! goings to standard error.
//!
//! With a sender or an outside service it is a channel. Otherwise it has a UAToken, and the notification API alone.

mod identity;
mod token;

use std::io::{ErrorKind, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use rouse_client::{Client, Config, Error, Event, GCM, Message, Network};
use url::Url;

use super::client::{self, Trust};
use super::{printable, sender_key};
use crate::config::{PublicUrl, Settings};
use crate::wire::tls;

/// How long at the start it goes on trying a server that may itself be starting.
const FIRST_ATTEMPTS_FOR: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Flags {
    /// The server, with /e/KEY or /e/CODE behind it to join a fleet [default: from the settings, so http://127.0.0.1:8080]
    #[arg(value_parser = client::url)]
    url: Option<Url>,
    /// The sender's RSA key in PEM, public or private. It is made if it does not exist
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// Devices with the same WAToken and key share one URL [default: random]
    #[arg(long)]
    watoken: Option<String>,
    /// Where to keep the device's identity between runs
    #[arg(long, value_name = "FILE")]
    state: Option<PathBuf>,
    /// Offer to sleep, and listen on this address for the wake-up datagram
    #[arg(long, value_name = "IP:PORT", requires = "network")]
    wake: Option<SocketAddr>,
    /// The mobile country code of the network that it is in
    #[arg(long, group = "network", requires_all = ["mnc", "wake"])]
    mcc: Option<String>,
    /// The mobile network code
    #[arg(long, requires = "mcc")]
    mnc: Option<String>,
    /// The network's name, in place of its codes
    #[arg(long, group = "network", requires = "wake")]
    netid: Option<String>,
    /// Listen for wake-ups on TCP too, for a network whose protocol is tcp
    #[arg(long, requires = "wake")]
    wake_tcp: bool,
    /// Register an app with this GCM sender, which can then reach the device by its name or by a topic
    #[arg(long, value_name = "ID", group = "channel")]
    sender: Option<String>,
    /// That app's name
    #[arg(long, value_name = "NAME", default_value = "rouse.device", requires = "sender")]
    app: String,
    /// Follow this topic of the sender's; may be repeated
    #[arg(long, value_name = "NAME", requires = "sender")]
    topic: Vec<String>,
    /// Use this outside service, in place of a sender
    #[arg(long, value_name = "NAME", group = "channel")]
    service: Option<String>,
    /// Send this JSON object to the sender, or this text to the service; may be repeated
    #[arg(long, value_name = "BODY", requires = "channel")]
    upstream: Vec<String>,
    /// Enrol by this client certificate chain, in PEM
    #[arg(long, value_name = "FILE", requires = "cert_key")]
    cert: Option<PathBuf>,
    /// Its private key, in PEM
    #[arg(long, value_name = "FILE", requires = "cert")]
    cert_key: Option<PathBuf>,
    /// Exit after this many notifications, once the server has every --upstream
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    /// Print each notification's whole frame
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    trust: Trust,
}

impl Flags {
    fn is_channel(&self) -> bool {
        self.sender.is_some() || self.service.is_some()
    }

    fn config(&self, server: &Url, tls: rustls::ClientConfig) -> Result<Config, String> {
        let host = &server[url::Position::BeforeHost..url::Position::AfterQuery];
        let config = Config::new(&format!("{}://{host}", server.scheme()));
        let mut config = config.map_err(|error| error.to_string())?.tls(tls.into());
        if !self.is_channel() || self.key.is_some() || self.watoken.is_some() {
            let key = sender_key::public_base64(&self.key.clone().unwrap_or_else(sender_key::default_path))?;
            config = config.notify(&key, self.watoken.as_deref());
        }
        if let Some(sender) = &self.sender {
            config =
                self.topic.iter().fold(config.gcm(sender, &self.app), |config, topic| config.topic(topic));
        }
        if let Some(service) = &self.service {
            config = config.service(service);
        }
        if let Some(address) = self.wake {
            let network = match self.mcc.clone().zip(self.mnc.clone()) {
                Some((mcc, mnc)) => Network::Mobile(mcc, mnc),
                None => Network::Named(self.netid.clone().unwrap_or_default()),
            };
            config = config.sleep(address, network);
        }
        Ok(if self.wake_tcp { config.wake_by_tcp() } else { config })
    }
}

/// Why it stops before its `--count`.
enum Stop {
    /// Nobody reads its output any more.
    Unread,
    /// The server will not have this device, for the reason given.
    Refused(String),
    Failed(String),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        match error {
            Error::Refused(reason) => Self::Refused(reason),
            error => Self::Failed(error.to_string()),
        }
    }
}

struct Handset<'a> {
    flags: &'a Flags,
    settings: &'a Settings,
    server: Url,
    http: client::Client,
    client: Client,
    started_at: Instant,
    has_connected: bool,
    is_reconnecting: bool,
    /// It has become a new device, and has yet to connect as that.
    is_renewed: bool,
    received: u64,
    /// The ids of its upstream messages that the server has yet to take.
    unsent: Vec<String>,
}

pub fn run(flags: &Flags, settings: &Settings) -> Result<(), String> {
    let configured = settings.public_url.clone().unwrap_or_else(|| PublicUrl::of_listener(settings.listen));
    let server = flags.url.clone().map_or_else(|| client::url(configured.as_str()), Ok)?;
    let mut tls = flags.trust.tls_settings(&server)?;
    if let Some((cert, key)) = flags.cert.as_ref().zip(flags.cert_key.as_ref()) {
        if server.scheme() != "https" {
            return Err("a client certificate needs TLS; give an https:// URL".into());
        }
        tls.client_auth_cert_resolver = tls::identity_named(("--cert", cert), ("--cert-key", key))?;
    }
    let mut handset = Handset {
        flags,
        settings,
        client: identity::open(&flags.config(&server, tls.clone())?, flags, &server)?,
        http: client::Client::with(tls, &server, None)?,
        server,
        started_at: Instant::now(),
        has_connected: false,
        is_reconnecting: false,
        is_renewed: false,
        received: 0,
        unsent: Vec::new(),
    };
    match handset.run() {
        Ok(()) | Err(Stop::Unread) => Ok(()),
        Err(Stop::Refused(reason)) => Err(handset.refusal(&reason)),
        Err(Stop::Failed(error)) => Err(error),
    }
}

impl Handset<'_> {
    fn run(&mut self) -> Result<(), Stop> {
        if !self.flags.is_channel() && !self.client.has_identity() {
            self.obtain_token()?;
        }
        for body in &self.flags.upstream {
            self.unsent.push(self.client.send(self.flags.service.as_deref().unwrap_or(GCM), body)?);
        }
        while !(self.has_had_enough() && self.unsent.is_empty() && (self.has_connected || self.received > 0))
        {
            match self.client.next_event() {
                Err(Error::IdentityRejected) => self.become_new_device()?,
                event => self.on_event(event?)?,
            }
        }
        Ok(())
    }

    fn has_had_enough(&self) -> bool {
        self.flags.count.is_some_and(|count| self.received >= count)
    }

    fn on_event(&mut self, event: Event) -> Result<(), Stop> {
        match event {
            Event::Message(message) if !self.has_had_enough() => self.show(&message)?,
            Event::Registered { service: GCM, address, .. } => print(&format!("Registration id: {address}"))?,
            Event::Registered { address, .. } => self.announce(&address)?,
            Event::Id(id) if self.flags.service.is_some() => print(&format!("Device id: {id}"))?,
            Event::Connected { may_sleep } => {
                (self.has_connected, self.is_renewed) = (true, false);
                if std::mem::take(&mut self.is_reconnecting) {
                    eprintln!("connected");
                }
                if self.flags.wake.is_some() && !may_sleep {
                    eprintln!(
                        "the server has no network with this address in its ranges, so the device stays connected"
                    );
                }
            }
            Event::Disconnected(error) => self.on_failure(&tls::cause(&error))?,
            Event::Asleep if let Some(address) = self.client.wake_address() => {
                eprintln!("asleep; waiting for a datagram on {address}")
            }
            Event::Woken => eprintln!("woken"),
            Event::Sent(id) => {
                eprintln!("sent upstream as {id}");
                self.unsent.retain(|unsent| *unsent != id);
            }
            Event::Rejected { name, reason } => {
                let what = if self.flags.is_channel() { &name } else { "registerWA" };
                return Err(Stop::Failed(format!("the server refused {what}: {reason}")));
            }
            _ => {}
        }
        Ok(())
    }

    fn on_failure(&mut self, cause: &str) -> Result<(), Stop> {
        if !self.has_connected && self.started_at.elapsed() >= FIRST_ATTEMPTS_FOR {
            return Err(Stop::Failed(client::without_key(&client::unreachable(&self.server, cause))));
        }
        if self.has_connected && !std::mem::replace(&mut self.is_reconnecting, true) {
            eprintln!("disconnected ({}); reconnecting", printable(&client::without_key(cause)));
        }
        Ok(())
    }

    fn become_new_device(&mut self) -> Result<(), Stop> {
        if std::mem::replace(&mut self.is_renewed, true) {
            self.on_failure("the server does not take the token that it has just given")?;
        }
        eprintln!("the server no longer takes this device's token, so it becomes a new device");
        if self.flags.is_channel() { Ok(self.client.forget_identity()?) } else { self.obtain_token() }
    }

    fn has_key(&self) -> bool {
        self.server.path().contains("/e/")
    }

    fn refusal(&self, reason: &str) -> String {
        let cure = if self.has_key() && self.client.has_identity() {
            "its identity is kept, so name a new file with --state to enrol as another"
        } else {
            "the server's owner can give you a URL that enrols it"
        };
        // A proxy's reason may repeat the path.
        format!("the server refuses this device: {}; {cure}", client::without_key(reason))
    }

    fn announce(&self, url: &str) -> Result<(), Stop> {
        let mut words = vec![program(), "send".into(), url.into(), "Hello".into()];
        for (flag, path) in [("--key", &self.flags.key), ("--ca", &self.flags.trust.ca)] {
            words.extend(path.iter().flat_map(|path| {
                [flag.into(), std::path::absolute(path).unwrap_or_default().display().to_string()]
            }));
        }
        let command = words.iter().map(|word| quoted(word)).collect::<Vec<_>>().join(" ");
        [format!("Push URL: {url}"), "Send to it with:".into(), format!("  {command}")]
            .iter()
            .try_for_each(|line| print(line))
    }

    /// Acknowledges only what has been printed.
    fn show(&mut self, message: &Message) -> Result<(), Stop> {
        print(&if self.flags.json { message.frame.as_str().into() } else { message.text() })?;
        self.received += 1;
        Ok(self.client.acknowledge(message)?)
    }
}

fn print(line: &str) -> Result<(), Stop> {
    writeln!(std::io::stdout(), "{}", printable(line)).map_err(|error| match error.kind() {
        ErrorKind::BrokenPipe => Stop::Unread,
        _ => Stop::Failed(format!("cannot write to standard output: {error}")),
    })
}

/// How this program was called, which is `rouse` only once it is installed.
fn program() -> String {
    std::env::args_os().next().map_or("rouse".into(), |name| name.to_string_lossy().into_owned())
}

fn quoted(word: &str) -> String {
    let is_plain = word.chars().all(|letter| letter.is_ascii_alphanumeric() || "-_./:".contains(letter));
    if is_plain { word.into() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}
