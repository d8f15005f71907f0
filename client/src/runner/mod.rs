//! Drives the core with real sockets, a file and a clock, on the application's thread.

mod socket;
mod state_file;
mod tls;
mod wake_port;

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::time::{ClockId, clock_gettime};

use self::socket::{Socket, source_address};
use self::state_file::StateFile;
use self::wake_port::WakePort;
use crate::core::{Action, Core, Input};
use crate::{Config, Error, Event, Message};

/// How often the client checks whether its own IP address has changed.
const ROUTE_CHECK_EVERY: Duration = Duration::from_secs(10);

/// The pause between attempts to save the state, and between polls of a wake-up port that keeps having input.
const PAUSE: Duration = Duration::from_secs(1);

/// The timeout for the server to answer a close frame.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

/// A device. It does its work only within its calls, so spend most of the time in [`Client::next_event`].
///
/// Dropping it closes the connection cleanly.
pub struct Client {
    core: Core,
    file: StateFile,
    tls: Option<Arc<rustls::ClientConfig>>,
    socket: Option<Socket>,
    wake_port: Option<WakePort>,
    wake_port_paused_until: Duration,
    /// The server's last address, and this host's address towards it.
    route: Option<(SocketAddr, Option<IpAddr>)>,
    route_check_at: Duration,
    has_failed_to_save: bool,
}

/// The time since boot, which keeps counting while the device is suspended.
fn now() -> Duration {
    clock_gettime(ClockId::Boottime).try_into().unwrap_or_default()
}

impl Client {
    /// Reads the device's `state`, or makes that file for a new device. It connects in [`Self::next_event`].
    pub fn open(mut config: Config, state: impl AsRef<Path>) -> Result<Self, Error> {
        let tls = tls::settings(&config)?;
        let (file, saved) = StateFile::open(state.as_ref())?;
        let mut wake_port = None;
        if let Some((address, _)) = &mut config.sleep {
            let bound = WakePort::bind(*address, config.wakes_by_tcp);
            *address = wake_port.insert(bound.map_err(Error::io(format!("listen on {address}")))?).address;
        }
        let mut seed = [0; 16];
        let random = rustls::crypto::aws_lc_rs::default_provider().secure_random;
        random.fill(&mut seed).map_err(|_| Error::io("get random bytes")(ErrorKind::Unsupported.into()))?;
        let mut client = Self {
            core: Core::new(config, saved.as_deref(), u128::from_le_bytes(seed))?,
            file,
            tls,
            socket: None,
            wake_port,
            wake_port_paused_until: Duration::ZERO,
            route: None,
            route_check_at: Duration::ZERO,
            has_failed_to_save: false,
        };
        client.save().map(|()| client)
    }

    /// Blocks until the next event. After any error it can be called again.
    pub fn next_event(&mut self) -> Result<Event, Error> {
        loop {
            if let Some(event) = self.next_event_within(Duration::MAX)? {
                return Ok(event);
            }
        }
    }

    /// Like [`Self::next_event`], but returns `None` after about `timeout`. A DNS lookup or connecting may take longer.
    pub fn next_event_within(&mut self, timeout: Duration) -> Result<Option<Event>, Error> {
        let (until, mut has_waited) = (now().saturating_add(timeout), false);
        if self.has_failed_to_save {
            std::thread::sleep(PAUSE.min(timeout));
        }
        loop {
            self.run_actions()?;
            if let Some(event) = self.core.poll_event() {
                return event.map(Some);
            } else if has_waited && now() >= until {
                return Ok(None);
            }
            self.wait(until)?;
            has_waited = true;
        }
    }

    /// Records that the application has taken this message. Once this has succeeded, the message is not shown again.
    pub fn acknowledge(&mut self, message: &Message) -> Result<(), Error> {
        self.core.acknowledge(message);
        self.run_actions()
    }

    /// Sends an upstream message to an outside service, or a JSON object to [`crate::GCM`], and gives its id. Once this
    /// has succeeded the message is on disk, and is sent until [`Event::Sent`] or [`Event::Rejected`] names it.
    pub fn send(&mut self, service: &str, body: &str) -> Result<String, Error> {
        let id = self.core.send(service, body, now())?;
        self.save().inspect_err(|_| self.core.withdraw(&id)).map(|()| id)
    }

    /// Connects again at once. The `name`, such as an SSID, keeps what is learnt of one network apart from another's.
    ///
    /// Once it has connected, the client notices a change of its own IP address within ten seconds even without this.
    pub fn network_changed(&mut self, name: Option<&str>) {
        self.route = self.route.map(|(peer, _)| (peer, source_address(peer)));
        self.core.handle(Input::NetworkChanged { name }, now());
    }

    /// Tries again after [`Error::Refused`], [`Error::Replaced`] or [`Error::IdentityRejected`].
    pub fn resume(&mut self) {
        self.core.resume();
    }

    /// Becomes a new device, with new addresses and none of the old one's mail.
    pub fn forget_identity(&mut self) -> Result<(), Error> {
        self.core.forget_identity();
        self.save()
    }

    /// Whether the device has signed in before, or has been given a token.
    pub fn has_identity(&self) -> bool {
        self.core.has_identity()
    }

    /// Makes a UAToken the device's identity, in place of any other. The device can then use only the notification API.
    pub fn use_token(&mut self, uatoken: &str) -> Result<(), Error> {
        self.core.use_token(uatoken)?;
        self.save()
    }

    /// The address where the device listens for wake-ups.
    pub fn wake_address(&self) -> Option<SocketAddr> {
        self.wake_port.as_ref().map(|port| port.address)
    }

    fn save(&mut self) -> Result<(), Error> {
        let Some(state) = self.core.unsaved_state() else { return Ok(()) };
        let saved = self.file.save(&state);
        self.has_failed_to_save = saved.is_err();
        saved?;
        self.core.mark_saved();
        Ok(())
    }

    /// Saves the state, and then carries out the core's actions.
    fn run_actions(&mut self) -> Result<(), Error> {
        self.save()?;
        while let Some(action) = self.core.poll_action() {
            let outcome = match (action, &mut self.socket) {
                (Action::Connect { host, port, is_tls, first_address }, _) => {
                    self.connect(&host, port, is_tls, first_address)
                }
                (Action::Send(bytes), Some(socket)) => socket.send(&bytes),
                (Action::Send(_) | Action::Close, _) => {
                    self.socket = None;
                    Ok(())
                }
            };
            // After a failed write, the server's close frame may still be there to read.
            if let Err(error) = outcome
                && !(self.socket.is_some()
                    && matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset))
            {
                self.core.handle(Input::Closed(error), now());
            }
        }
        Ok(())
    }

    fn connect(&mut self, host: &str, port: u16, is_tls: bool, first_address: u32) -> std::io::Result<()> {
        self.socket = None;
        let tls = if is_tls { self.tls.as_ref() } else { None };
        let socket = Socket::connect(host, port, first_address, tls)?;
        let (local, peer) = (socket.tcp.local_addr()?.ip(), socket.tcp.peer_addr()?);
        (self.socket, self.route) = (Some(socket), Some((peer, source_address(peer))));
        self.core.handle(Input::Connected { local }, now());
        Ok(())
    }

    /// Waits for input or for the core's deadline, but no longer than `until`, and tells the core.
    fn wait(&mut self, until: Duration) -> Result<(), Error> {
        let start = now();
        let is_paused = start < self.wake_port_paused_until;
        let (wake_port, paused_until) = if is_paused {
            (None, Some(self.wake_port_paused_until))
        } else {
            (self.wake_port.as_ref(), None)
        };
        let until = self.core.deadline().into_iter().chain(paused_until).fold(until, Duration::min);
        let timeout = until.min(self.route_check_at).saturating_sub(start).try_into().ok();
        let descriptors = self.socket.iter().map(|socket| socket.tcp.as_fd());
        let descriptors = descriptors.chain(wake_port.into_iter().flat_map(WakePort::descriptors));
        let mut polled = Vec::from_iter(descriptors.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)));
        match poll(&mut polled, timeout.as_ref()) {
            Ok(_) | Err(rustix::io::Errno::INTR) => {}
            Err(error) => return Err(Error::io("wait for input")(error.into())),
        }
        let mut ready = polled.iter().map(|polled| !polled.revents().is_empty());
        let has_input = self.socket.is_some() && ready.next() == Some(true);
        let has_wake_up = ready.any(|is_ready| is_ready);

        if has_input && let Some(socket) = &mut self.socket {
            let mut input = Vec::new();
            let outcome = socket.receive(&mut input);
            if !input.is_empty() {
                self.core.handle(Input::Received(&input), now());
            }
            if let Err(error) = outcome
                && error.kind() != ErrorKind::Interrupted
            {
                self.socket = None;
                self.core.handle(Input::Closed(error), now());
            }
        }
        if has_wake_up {
            self.wake_port_paused_until = now() + PAUSE;
            if self.wake_port.as_ref().is_some_and(WakePort::take) {
                self.core.handle(Input::WakeUp, now());
            }
        }
        self.check_route();
        self.core.handle(Input::Timeout, now());
        Ok(())
    }

    fn check_route(&mut self) {
        if now() < self.route_check_at {
            return;
        }
        self.route_check_at = now() + ROUTE_CHECK_EVERY;
        if self.route.is_some_and(|(peer, known)| source_address(peer) != known) {
            self.network_changed(None);
        }
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.core.close();
        if self.socket.is_none() || self.run_actions().is_err() {
            return;
        }
        let give_up_at = now() + CLOSE_TIMEOUT;
        while let Some((socket, left)) = self.socket.as_mut().zip(give_up_at.checked_sub(now()))
            && socket.tcp.set_read_timeout(Some(left)).is_ok()
            && socket.receive(&mut Vec::new()).is_ok()
        {}
    }
}
