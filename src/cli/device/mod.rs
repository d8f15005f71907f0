//! `rouse device`: acts as a device from a terminal. Its addresses and notifications go to standard output, and changes
//! in its connection to standard error.
//!
//! With `--sender` or `--service` it connects as a channel. Otherwise it has a UAToken and uses only the notification
//! API.

mod identity;
mod token;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use rouse_client::{Client, Config, Error, Event, GCM, Message, Network};
use url::Url;

use super::client::{self, Trust};
use super::{print_unless_closed, sender_key};
use crate::config::{PublicUrl, Settings};
use crate::log::printable;
use crate::wire::tls;

/// How long the first connection is retried, since the server may itself be starting.
const FIRST_CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Flags {
    /// The server's URL. Append /e/KEY or /e/CODE to join a fleet [default: from the settings, so
    /// http://127.0.0.1:8080]
    #[arg(value_parser = client::url)]
    url: Option<Url>,
    /// The sender's RSA key in PEM, public or private. It is created if it does not exist
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// Devices with the same WAToken and key share one URL [default: random]
    #[arg(long)]
    watoken: Option<String>,
    /// The file that keeps the device's identity between runs
    #[arg(long, value_name = "FILE")]
    state: Option<PathBuf>,
    /// Offer to sleep, and listen on this address for the wake-up datagram
    #[arg(long, value_name = "IP:PORT", requires = "network")]
    wake: Option<SocketAddr>,
    /// The mobile country code of the device's network
    #[arg(long, group = "network", requires_all = ["mnc", "wake"])]
    mcc: Option<String>,
    /// The mobile network code
    #[arg(long, requires = "mcc")]
    mnc: Option<String>,
    /// The network's name, instead of --mcc and --mnc
    #[arg(long, group = "network", requires = "wake")]
    netid: Option<String>,
    /// Listen for wake-ups on TCP too, for a network whose protocol is tcp
    #[arg(long, requires = "wake")]
    wake_tcp: bool,
    /// Register an app with this GCM sender, which can then reach the device by its name or by a topic
    #[arg(long, value_name = "ID", group = "channel")]
    sender: Option<String>,
    /// The name of the GCM app
    #[arg(long, value_name = "NAME", default_value = "rouse.device", requires = "sender")]
    app: String,
    /// Subscribe to this topic of the sender; may be repeated
    #[arg(long, value_name = "NAME", requires = "sender")]
    topic: Vec<String>,
    /// Use this outside service, instead of a GCM sender
    #[arg(long, value_name = "NAME", group = "channel")]
    service: Option<String>,
    /// Send this JSON object to the sender, or this text to the service; may be repeated
    #[arg(long, value_name = "BODY", requires = "channel")]
    upstream: Vec<String>,
    /// Enrol with this client certificate chain, in PEM
    #[arg(long, value_name = "FILE", requires = "cert_key")]
    cert: Option<PathBuf>,
    /// The client certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "cert")]
    cert_key: Option<PathBuf>,
    /// Exit after this many notifications, once the server has accepted every --upstream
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

    fn config(&self, server: &Url, tls: rustls::ClientConfig) -> Result<Config> {
        let host = &server[url::Position::BeforeHost..url::Position::AfterQuery];
        let config = Config::new(&format!("{}://{host}", server.scheme()));
        let mut config = config?.tls(tls.into());
        if !self.is_channel() || self.key.is_some() || self.watoken.is_some() {
            let key = sender_key::public_base64(&self.key.clone().unwrap_or_else(sender_key::default_path))?;
            config = config.notify(&key, self.watoken.as_deref());
        }
        if let Some(sender) = &self.sender {
            config = config.gcm(sender, &self.app);
            for topic in &self.topic {
                config = config.topic(topic);
            }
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

/// Why the device stops before it has reached `--count`.
enum Stop {
    /// The reader of standard output has closed the pipe.
    OutputClosed,
    /// The server refuses this device, for the reason given.
    Refused(String),
    Failed(anyhow::Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        match error {
            Error::Refused(reason) => Self::Refused(reason),
            error => Self::Failed(error.into()),
        }
    }
}

struct Device<'a> {
    flags: &'a Flags,
    settings: &'a Settings,
    server: Url,
    http: reqwest::blocking::Client,
    client: Client,
    started_at: Instant,
    has_connected: bool,
    is_reconnecting: bool,
    /// The device has replaced its identity, and has yet to connect with the new one.
    has_unused_identity: bool,
    received: u64,
    /// The ids of the upstream messages that the server has yet to accept.
    unsent: Vec<String>,
}

pub fn run(flags: &Flags, settings: &Settings) -> Result<()> {
    let configured = settings.public_url.clone().unwrap_or_else(|| PublicUrl::of_listener(settings.listen));
    let server = flags.url.clone().map_or_else(|| client::url(configured.as_str()), Ok)?;
    let mut tls = flags.trust.tls_settings(&server)?;
    if let Some((cert, key)) = flags.cert.as_ref().zip(flags.cert_key.as_ref()) {
        if server.scheme() != "https" {
            bail!("a client certificate needs TLS; give an https:// URL");
        }
        tls.client_auth_cert_resolver = tls::identity_named(("--cert", cert), ("--cert-key", key))?;
    }
    let mut device = Device {
        flags,
        settings,
        client: identity::open(&flags.config(&server, tls.clone())?, flags, &server)?,
        http: client::http_client(tls, &server, None)?,
        server,
        started_at: Instant::now(),
        has_connected: false,
        is_reconnecting: false,
        has_unused_identity: false,
        received: 0,
        unsent: Vec::new(),
    };
    match device.run() {
        Ok(()) | Err(Stop::OutputClosed) => Ok(()),
        Err(Stop::Refused(reason)) => Err(device.refusal_error(&reason)),
        Err(Stop::Failed(error)) => Err(error),
    }
}

impl Device<'_> {
    fn run(&mut self) -> Result<(), Stop> {
        if !self.flags.is_channel() && !self.client.has_identity() {
            self.obtain_token()?;
        }
        for body in &self.flags.upstream {
            self.unsent.push(self.client.send(self.flags.service.as_deref().unwrap_or(GCM), body)?);
        }
        while !self.is_done() {
            match self.client.next_event() {
                Err(Error::IdentityRejected) => self.become_new_device()?,
                event => self.on_event(event?)?,
            }
        }
        Ok(())
    }

    fn is_done(&self) -> bool {
        self.has_reached_count() && self.unsent.is_empty() && (self.has_connected || self.received > 0)
    }

    fn has_reached_count(&self) -> bool {
        self.flags.count.is_some_and(|count| self.received >= count)
    }

    fn on_event(&mut self, event: Event) -> Result<(), Stop> {
        match event {
            Event::Message(message) if !self.has_reached_count() => self.print_message(&message)?,
            Event::Registered { service: GCM, address, .. } => print(&format!("Registration id: {address}"))?,
            Event::Registered { address, .. } => self.print_push_url(&address)?,
            Event::Id(id) if self.flags.service.is_some() => print(&format!("Device id: {id}"))?,
            Event::Connected { may_sleep } => {
                self.has_connected = true;
                self.has_unused_identity = false;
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
                return Err(Stop::Failed(anyhow!("the server refused {what}: {reason}")));
            }
            _ => {}
        }
        Ok(())
    }

    /// Gives up if the device has never connected and its time is up. Otherwise reports a lost connection, once.
    fn on_failure(&mut self, cause: &str) -> Result<(), Stop> {
        if !self.has_connected && self.started_at.elapsed() >= FIRST_CONNECT_TIMEOUT {
            return Err(Stop::Failed(anyhow!(client::redact_key(&client::unreachable(&self.server, cause)))));
        }
        if self.has_connected && !self.is_reconnecting {
            self.is_reconnecting = true;
            eprintln!("disconnected ({}); reconnecting", printable(&client::redact_key(cause)));
        }
        Ok(())
    }

    fn become_new_device(&mut self) -> Result<(), Stop> {
        if self.has_unused_identity {
            self.on_failure("the server does not take the token that it has just given")?;
        }
        self.has_unused_identity = true;
        eprintln!("the server no longer takes this device's token, so it becomes a new device");
        if self.flags.is_channel() { Ok(self.client.forget_identity()?) } else { self.obtain_token() }
    }

    /// Whether the server's URL has an enrolment key or code.
    fn has_key(&self) -> bool {
        self.server.path().contains("/e/")
    }

    fn refusal_error(&self, reason: &str) -> anyhow::Error {
        let cure = if self.has_key() && self.client.has_identity() {
            "its identity is kept, so name a new file with --state to enrol as another"
        } else {
            "the server's owner can give you a URL that enrols it"
        };
        // A proxy's reason may repeat the URL's path, and so the key.
        anyhow!("the server refuses this device: {}; {cure}", client::redact_key(reason))
    }

    /// Prints the push URL, and a `rouse send` command for it.
    fn print_push_url(&self, url: &str) -> Result<(), Stop> {
        let mut words = vec![program(), "send".into(), url.into(), "Hello".into()];
        for (flag, path) in [("--key", &self.flags.key), ("--ca", &self.flags.trust.ca)] {
            if let Some(path) = path {
                words.push(flag.into());
                words.push(std::path::absolute(path).unwrap_or_default().display().to_string());
            }
        }
        let command = words.iter().map(|word| shell_quoted(word)).collect::<Vec<_>>().join(" ");
        print(&format!("Push URL: {url}"))?;
        print("Send to it with:")?;
        print(&format!("  {command}"))
    }

    /// Prints a message, and acknowledges it only if that succeeds.
    fn print_message(&mut self, message: &Message) -> Result<(), Stop> {
        print(&if self.flags.json { message.frame.as_str().into() } else { message.text() })?;
        self.received += 1;
        Ok(self.client.acknowledge(message)?)
    }
}

fn print(line: &str) -> Result<(), Stop> {
    let is_open = print_unless_closed(format!("{}\n", printable(line)).as_bytes()).map_err(Stop::Failed)?;
    if is_open { Ok(()) } else { Err(Stop::OutputClosed) }
}

/// The name by which this program was run, which is `rouse` only once it is installed.
fn program() -> String {
    std::env::args_os().next().map_or("rouse".into(), |name| name.to_string_lossy().into_owned())
}

fn shell_quoted(word: &str) -> String {
    let is_plain =
        word.chars().all(|character| character.is_ascii_alphanumeric() || "-_./:".contains(character));
    if is_plain { word.into() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}
