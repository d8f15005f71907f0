//! `rouse device`: a handset in a terminal. Its URL and notifications go to standard output, and its
//! comings and goings to standard error.

use std::collections::VecDeque;
use std::error::Error;
use std::io::{ErrorKind, Write};
use std::net::{SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::time::Duration;

use reqwest::header::HeaderMap;
use tungstenite::{Message, WebSocket};
use url::Url;

use super::client::{self, Client, Stream, Trust};
use super::state::IdentityFile;
use super::{printable, sender_key};
use crate::config::{PublicUrl, Settings};
use crate::model::CloseReason;
use crate::wire::json::{self, Object, Value};

const RETRY_MIN: Duration = Duration::from_millis(250);
const RETRY_MAX: Duration = Duration::from_secs(10);

/// How many times at the start it tries a server that may itself be starting.
const FIRST_ATTEMPTS: u32 = 4;

/// The close code of a device that may not sign in. Like a 403, it is final.
const REFUSED: u16 = 4403;

/// Delivery is at least once, so this many ids are remembered to drop repeats.
const REMEMBERED_IDS: usize = 4096;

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
    /// Exit after this many notifications
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Print each notification's whole frame
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    trust: Trust,
}

/// How one connection ends.
enum Parting {
    Finished,
    Asleep,
    Lost(String),
    /// The server will not have this device, for the reason given.
    Refused(String),
    Failed(String),
}

impl<E: Error> From<E> for Parting {
    fn from(error: E) -> Self {
        Self::Lost(client::cause(&error))
    }
}

type Socket = WebSocket<Box<dyn Stream>>;

struct Handset<'a> {
    flags: &'a Flags,
    settings: &'a Settings,
    server: Url,
    client: Client,
    state: IdentityFile,
    pbkbase64: String,
    radio: Option<UdpSocket>,
    push_url: Option<String>,
    seen: VecDeque<String>,
    received: u64,
    /// Connections that have failed since the last good one.
    failures: u32,
}

pub fn run(flags: &Flags, settings: &Settings) -> Result<(), String> {
    let configured = settings.public_url.clone().unwrap_or_else(|| PublicUrl::of_listener(settings.listen));
    let server = flags.url.clone().map_or_else(|| client::url(configured.as_str()), Ok)?;
    let state = match &flags.state {
        Some(path) => IdentityFile::open(path)?
            .ok_or("another device is running with that --state; name another file")?,
        None => IdentityFile::first_free(&server)?,
    };
    let radio = flags.wake.map(|address| {
        UdpSocket::bind(address).map_err(|error| {
            format!("cannot listen on {address}: {error}; give --wake an address of this host")
        })
    });
    let handset = Handset {
        flags,
        settings,
        client: Client::new(&server, &flags.trust)?,
        server,
        state,
        pbkbase64: sender_key::public_base64(&flags.key.clone().unwrap_or_else(sender_key::default_path))?,
        radio: radio.transpose()?,
        push_url: None,
        seen: VecDeque::new(),
        received: 0,
        failures: 0,
    };
    handset.live()
}

impl Handset<'_> {
    fn live(mut self) -> Result<(), String> {
        loop {
            let Err(parting) = self.connect();
            match parting {
                Parting::Finished => return Ok(()),
                Parting::Failed(error) => return Err(error),
                Parting::Refused(reason) => return Err(self.refusal(&reason)),
                Parting::Asleep => {
                    self.sleep().map_err(|error| format!("cannot wait for a wake-up: {error}"))?
                }
                Parting::Lost(cause) if self.push_url.is_none() && self.failures >= FIRST_ATTEMPTS => {
                    return Err(client::without_key(&client::unreachable(&self.server, &cause)));
                }
                Parting::Lost(cause) => {
                    if self.push_url.is_some() && self.failures == 0 {
                        eprintln!("disconnected ({}); reconnecting", printable(&client::without_key(&cause)));
                    }
                    let longest = (RETRY_MIN * (1 << self.failures.min(8))).min(RETRY_MAX);
                    std::thread::sleep(longest.mul_f64(0.5 + fastrand::f64() / 2.0));
                    self.failures += 1;
                }
            }
        }
    }

    fn has_key(&self) -> bool {
        self.server.path().contains("/e/")
    }

    fn refusal(&self, reason: &str) -> String {
        let cure = match (self.has_key(), &self.state.identity.uatoken) {
            (_, None) | (false, _) => "the server's owner can give you a URL that enrols it",
            (true, Some(_)) => "its identity is kept, so name a new file with --state to enrol as another",
        };
        // A proxy's reason may repeat the path.
        format!("the server refuses this device: {}; {cure}", client::without_key(reason))
    }

    fn sleep(&self) -> std::io::Result<()> {
        let Some(radio) = &self.radio else { return Ok(()) };
        eprintln!("asleep; waiting for a datagram on {}", radio.local_addr()?);
        radio.recv(&mut [0; 64])?;
        eprintln!("woken");
        Ok(())
    }

    fn connect(&mut self) -> Result<std::convert::Infallible, Parting> {
        let uatoken = self.uatoken()?;
        let mut socket = self.client.websocket(&self.server).map_err(|error| match error.downcast_ref() {
            Some(tungstenite::Error::Http(answer)) if answer.status() == 403 => Parting::Refused(
                reason_for_403(answer.headers(), answer.body().as_deref().unwrap_or_default()),
            ),
            _ => Parting::Lost(client::cause(&*error)),
        })?;
        self.sign_in(&mut socket, &uatoken)?;
        let (mut parser, mut pinged) = (json::Parser::new(8), false);
        loop {
            match socket.read() {
                Ok(Message::Text(text)) => {
                    if let Some(frame) = parser.object(&mut text.as_bytes().to_vec()) {
                        self.on_frame(&mut socket, frame.root(), &text)?;
                    }
                }
                Ok(Message::Close(frame)) => {
                    _ = socket.flush();
                    return Err(match frame.map(|frame| (u16::from(frame.code), frame.reason)) {
                        Some((code, _)) if code == CloseReason::Asleep.code() => Parting::Asleep,
                        Some((code, reason)) if code == CloseReason::Replaced.code() => {
                            Parting::Failed(reason.to_string())
                        }
                        Some((REFUSED, reason)) => Parting::Refused(reason.to_string()),
                        Some((code, reason)) => Parting::Lost(format!("{code}: {reason}")),
                        None => Parting::Lost("closed".into()),
                    });
                }
                Ok(_) => {}
                // A ping finds a dead link. One that may sleep sends none, since traffic would keep it awake.
                Err(tungstenite::Error::Io(error)) if error.kind() == ErrorKind::WouldBlock && !pinged => {
                    if self.radio.is_none() {
                        socket.send(Message::text("PING"))?;
                        pinged = true;
                    }
                    continue;
                }
                Err(error) => return Err(error.into()),
            }
            pinged = false;
        }
    }

    fn uatoken(&mut self) -> Result<String, Parting> {
        if let Some(token) = &self.state.identity.uatoken {
            return Ok(token.clone());
        }
        let mut request =
            self.client.http.get(format!("{}/token", self.server.as_str().trim_end_matches('/')));
        if !self.settings.token_key.is_empty() {
            request = request.bearer_auth(self.settings.token_key.expose());
        }
        let response = request.send()?;
        match response.status().as_u16() {
            200 => {}
            401 => return Err(Parting::Failed("the server wants its token_key; set ROUSE_TOKEN_KEY".into())),
            403 => {
                let headers = response.headers().clone();
                return Err(Parting::Refused(reason_for_403(
                    &headers,
                    &response.bytes().unwrap_or_default(),
                )));
            }
            404 if self.has_key() => {
                return Err(Parting::Failed("the server has no fleets; leave /e/… off the URL".into()));
            }
            _ => return Err(Parting::Lost(format!("/token answered {}", response.status()))),
        }
        let token = self.state.identity.uatoken.insert(response.text()?).clone();
        self.state.save().map(|()| token).map_err(Parting::Failed)
    }

    /// Registers again on every connection, in case the server has forgotten the device meanwhile.
    fn sign_in(&self, socket: &mut Socket, uatoken: &str) -> Result<(), Parting> {
        let address = self.radio.as_ref().map(UdpSocket::local_addr).transpose()?;
        // Both frames go in one write. A second could fail on a refusal's close, and hide its reason.
        let greeting = frame("registerUA", |frame| {
            frame.object("data", |data| {
                data.text("uatoken", uatoken);
                let Some(address) = address else { return };
                data.object("interface", |to| {
                    _ = to.plain("ip", address.ip()).number("port", address.port())
                });
                data.object("mobilenetwork", |network| {
                    for (name, value) in
                        [("mcc", &self.flags.mcc), ("mnc", &self.flags.mnc), ("netid", &self.flags.netid)]
                    {
                        value.iter().for_each(|value| _ = network.text(name, value));
                    }
                });
            });
        })?;
        socket.write(greeting)?;
        let watoken = self.flags.watoken.as_ref().unwrap_or(&self.state.identity.watoken);
        send(socket, "registerWA", |frame| {
            frame.object("data", |data| _ = data.text("watoken", watoken).text("pbkbase64", &self.pbkbase64));
        })
    }

    fn on_frame(&mut self, socket: &mut Socket, frame: Value, text: &str) -> Result<(), Parting> {
        let field = |name| frame.get(name).text_or_number().unwrap_or_default();
        match (&*field("messageType"), &*field("statusCode")) {
            ("notification", _) => self.on_notification(
                socket,
                &field("messageId"),
                &if self.flags.json { text.into() } else { field("message") },
            ),
            ("registerUA", "200") => {
                if self.failures > 0 && self.push_url.is_some() {
                    eprintln!("connected");
                }
                if self.radio.is_some() && field("pushMode") != "udp" {
                    eprintln!(
                        "the server has no network with this address in its ranges, so the device stays connected"
                    );
                }
                Ok(())
            }
            ("registerUA", "401") => {
                self.state.identity.uatoken = None;
                Err(Parting::Lost("the server no longer takes this device's token".into()))
            }
            ("registerWA", "200") => {
                self.failures = 0;
                self.announce(&field("url"))
            }
            (_, "503") => Err(Parting::Lost(field("reason").into())),
            (call, _) => Err(Parting::Failed(format!("the server refused {call}: {}", field("reason")))),
        }
    }

    fn announce(&mut self, url: &str) -> Result<(), Parting> {
        if self.push_url.replace(url.into()).as_deref() == Some(url) {
            return Ok(());
        }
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
    fn on_notification(&mut self, socket: &mut Socket, id: &str, shown: &str) -> Result<(), Parting> {
        if !self.seen.iter().any(|seen| seen == id) {
            print(shown)?;
            self.received += 1;
            self.seen.truncate(REMEMBERED_IDS);
            self.seen.push_front(id.into());
        }
        send(socket, "ack", |frame| _ = frame.text("messageId", id))?;
        if self.flags.count.is_some_and(|count| self.received >= count) {
            // The server's own close shows that it has read the ack.
            _ = socket.close(None);
            while socket.read().is_ok() {}
            return Err(Parting::Finished);
        }
        Ok(())
    }
}

fn send(socket: &mut Socket, message_type: &str, members: impl FnOnce(&mut Object)) -> Result<(), Parting> {
    Ok(socket.send(frame(message_type, members)?)?)
}

fn frame(message_type: &str, members: impl FnOnce(&mut Object)) -> Result<Message, Parting> {
    let mut text = Vec::new();
    json::write_object(&mut text, |frame| members(frame.text("messageType", message_type)));
    Ok(Message::text(String::from_utf8(text)?))
}

/// From the server's JSON, or a proxy's line of text. A proxy's page has none worth showing.
fn reason_for_403(headers: &HeaderMap, body: &[u8]) -> String {
    let mut json = body.to_vec();
    let document = json::Parser::new(8).object(&mut json);
    let reason = document.as_ref().and_then(|document| document.root().get("reason").text());
    let is_text = headers.get("Content-Type").is_some_and(|kind| kind.as_bytes().starts_with(b"text/plain"));
    let line = str::from_utf8(body).ok().filter(|_| is_text).and_then(|text| text.lines().next());
    reason.or(line).unwrap_or("403 Forbidden").into()
}

fn print(line: &str) -> Result<(), Parting> {
    writeln!(std::io::stdout(), "{}", printable(line)).map_err(|error| match error.kind() {
        ErrorKind::BrokenPipe => Parting::Finished,
        _ => Parting::Failed(format!("cannot write to standard output: {error}")),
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
