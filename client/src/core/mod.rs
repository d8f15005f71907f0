//! The client with no socket, file or clock. Bytes, wake-ups and the time go in, and actions and events come out.
//!
//! After each call into the core, its driver does the following, in order:
//!
//! 1. If there is [`Core::unsaved_state`], it stores that durably and calls [`Core::mark_saved`]. Nothing else comes
//!    out until then, so the server never learns of anything that a crash could undo.
//! 2. It carries out each of [`Core::poll_action`].
//! 3. It gives the application each of [`Core::poll_event`], before it reads any more from the connection.
//! 4. It waits for input until [`Core::deadline`], and gives what has come ahead of [`Input::Timeout`].
//!
//! Times are measured from any fixed start, and should keep counting while the device is suspended.
//!
//! ```
//! use std::time::Duration;
//! use rouse_client::Config;
//! use rouse_client::core::{Action, Core, Input};
//!
//! let (config, now) = (Config::new("http://127.0.0.1:8080")?, Duration::ZERO);
//! let mut core = Core::new(config, None, 0x5eed)?;
//! let state = core.unsaved_state();
//! core.mark_saved();
//! core.handle(Input::Timeout, now);
//! assert!(matches!(core.poll_action(), Some(Action::Connect { port: 8080, .. })));
//! core.handle(Input::Connected { local: "127.0.0.1".parse()? }, now);
//! assert!(matches!(core.poll_action(), Some(Action::Send(bytes)) if bytes.starts_with(b"GET / ")));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod backoff;
mod connection;
mod disconnect;
mod frames;
mod heartbeat;
mod keep_alive;
mod link;
mod mail;
mod outbox;
mod registration;
mod sign_in;
mod state;
#[cfg(test)]
mod tests;
mod websocket;

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::IpAddr;
use std::time::Duration;

use self::backoff::Backoff;
use self::link::{Link, WakeLimit};
use self::state::State;
use crate::{Config, Error, Event};

/// What a driver tells the core.
#[non_exhaustive]
pub enum Input<'a> {
    /// The connection that [`Action::Connect`] asked for is open.
    Connected {
        /// This end's address.
        local: IpAddr,
    },
    /// Bytes from the connection, decrypted if it uses TLS.
    Received(&'a [u8]),
    /// The connection has ended, or could not be made.
    Closed(io::Error),
    /// A datagram or a connection has come to the wake-up port.
    WakeUp,
    /// The device is on another network, or has another address.
    NetworkChanged {
        /// A name that tells this network from others, such as an SSID. Without one, the local address is used.
        name: Option<&'a str>,
    },
    /// [`Core::deadline`] may have passed.
    Timeout,
}

/// What the core asks of its driver.
#[derive(Debug)]
pub enum Action {
    /// Open a connection, and answer with [`Input::Connected`] or [`Input::Closed`].
    Connect {
        /// A name or an IP address.
        host: String,
        /// The TCP port.
        port: u16,
        /// Whether to use TLS.
        is_tls: bool,
        /// Which of the host's addresses to try first, modulo their number.
        first_address: u32,
    },
    /// Write all these bytes to the connection.
    Send(Vec<u8>),
    /// Drop the connection or the attempt, and report no more input from it.
    Close,
}

/// The protocol logic and state of one device.
pub struct Core {
    config: Config,
    state: State,
    is_unsaved: bool,
    random: fastrand::Rng,
    link: Link,
    backoff: Backoff,
    first_address: u32,
    /// When the latest attempt began.
    attempted_at: Option<Duration>,
    wake_limit: WakeLimit,
    /// How many times the device has slept with something unsent, since an upstream message last left the outbox.
    sleeps_with_outbox: u32,
    network_name: Option<String>,
    /// A network, and a silence that a connection there did not survive. If the next attempt signs in, the network
    /// was at fault and not the server.
    suspect_silence: Option<(String, Duration)>,
    /// The device id and the addresses that have been reported to the application in this run.
    reported: BTreeMap<(&'static str, String), String>,
    actions: VecDeque<Action>,
    events: VecDeque<Result<Event, Error>>,
}

impl Core {
    /// `saved` is the last [`Self::unsaved_state`] that was stored, or none for a new device. The `seed` must be random,
    /// since it spreads devices' attempts and makes their messages' ids. A wake-up port must be bound already.
    pub fn new(config: Config, saved: Option<&[u8]>, seed: u128) -> Result<Self, Error> {
        config.check()?;
        let state = match saved {
            Some(bytes) => State::decode(bytes)?,
            None => State::new(format!("{seed:032x}")),
        };
        if state.uatoken.is_some() {
            sign_in::check_config_for_token(&config)?;
        }
        Ok(Self {
            config,
            state,
            is_unsaved: saved.is_none(),
            random: fastrand::Rng::with_seed(seed as u64 ^ (seed >> 64) as u64),
            link: Link::Waiting(Duration::ZERO),
            backoff: Backoff::default(),
            first_address: 0,
            attempted_at: None,
            wake_limit: WakeLimit::default(),
            sleeps_with_outbox: 0,
            network_name: None,
            suspect_silence: None,
            reported: BTreeMap::new(),
            actions: VecDeque::new(),
            events: VecDeque::new(),
        })
    }

    /// Handles one input from the driver.
    pub fn handle(&mut self, input: Input, now: Duration) {
        match input {
            Input::Connected { local } => self.on_connected(local, now),
            Input::Received(bytes) => self.on_received(bytes, now),
            Input::Closed(error) => self.on_closed(error, now),
            Input::WakeUp => self.on_wake_up(now),
            Input::NetworkChanged { name } => self.on_network_changed(name),
            Input::Timeout => self.on_timeout(now),
        }
    }

    /// The state, if it has changed since it was last saved. It holds the device's key.
    pub fn unsaved_state(&self) -> Option<Vec<u8>> {
        self.is_unsaved.then(|| self.state.encode())
    }

    /// Records that the driver has stored the latest [`Self::unsaved_state`].
    pub fn mark_saved(&mut self) {
        self.is_unsaved = false;
    }

    /// The next thing to do.
    pub fn poll_action(&mut self) -> Option<Action> {
        if self.is_unsaved {
            return None;
        }
        self.actions.pop_front().or_else(|| {
            let output = self.link.connection()?.socket.take_output();
            (!output.is_empty()).then_some(Action::Send(output))
        })
    }

    /// The next event. After an error, the device stays offline until it is resumed.
    pub fn poll_event(&mut self) -> Option<Result<Event, Error>> {
        if self.is_unsaved { None } else { self.events.pop_front() }
    }

    /// Whether the device has signed in before, or has been given a token.
    pub fn has_identity(&self) -> bool {
        self.state.uatoken.is_some() || self.state.credential.is_some()
    }

    /// Makes a UAToken the device's identity, in place of any other. The device can then use only the notification API.
    pub fn use_token(&mut self, uatoken: &str) -> Result<(), Error> {
        sign_in::check_config_for_token(&self.config)?;
        self.forget_identity();
        self.state.uatoken = Some(uatoken.into());
        Ok(())
    }

    /// Becomes a new device, with new addresses and none of the old one's mail.
    pub fn forget_identity(&mut self) {
        self.state.forget_identity();
        self.is_unsaved = true;
        self.reconnect();
    }

    /// Connects again after an error that has kept the device offline.
    pub fn resume(&mut self) {
        if matches!(self.link, Link::Halted) {
            self.reconnect();
        }
    }

    /// Closes the connection cleanly, so that the server has read every ack once it closes its side. The device
    /// then stays offline until it is resumed.
    pub fn close(&mut self) {
        if let Some(connection) = self.link.connection() {
            connection.socket.close();
            self.actions.push_back(Action::Send(connection.socket.take_output()));
        }
        self.link = Link::Halted;
    }

    fn emit(&mut self, event: Event) {
        self.events.push_back(Ok(event));
    }

    /// Records `value` as reported to the application, and returns whether it differs from the last one reported.
    fn mark_reported(&mut self, kind: &'static str, name: &str, value: &str) -> bool {
        self.reported.insert((kind, name.into()), value.into()).as_deref() != Some(value)
    }
}
