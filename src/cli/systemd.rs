//! Tells systemd how a `Type=notify` service is doing. With no `NOTIFY_SOCKET`, it does nothing.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::printable;

const SEND_TIMEOUT: Duration = Duration::from_secs(5);

/// For syncing the store, after the drain.
const STOP_MARGIN: Duration = Duration::from_secs(30);

static IS_MAIN: AtomicBool = AtomicBool::new(true);

/// systemd listens only to a service's main process, and logs a warning for any other.
pub fn set_main(is_main: bool) {
    IS_MAIN.store(is_main, Ordering::Relaxed);
}

/// Makes another process the main one.
pub fn hand_over(process: u32) {
    tell(&format!("MAINPID={process}\n"), "serving");
    set_main(false);
}

/// What `systemctl status` shows.
pub fn status(text: &str) {
    tell("", text);
}

pub fn ready(status: &str) {
    tell("READY=1\n", status);
}

/// Asks for the time that it `takes`, so that no `drain.spread` is cut short by the unit's `TimeoutStopSec`.
pub fn stopping(status: &str, takes: Duration) {
    tell(&format!("STOPPING=1\nEXTEND_TIMEOUT_USEC={}\n", (takes + STOP_MARGIN).as_micros()), status);
}

pub fn is_listening() -> bool {
    socket_name().is_some()
}

fn socket_name() -> Option<OsString> {
    std::env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty())
}

fn tell(state: &str, status: &str) {
    let Some(name) = socket_name() else { return };
    if IS_MAIN.load(Ordering::Relaxed)
        && let Err(error) = send(&name, &format!("{state}STATUS={}\n", printable(status)))
    {
        tracing::warn!("cannot tell systemd at {}: {error}; check NOTIFY_SOCKET", name.display());
    }
}

fn send(name: &OsStr, text: &str) -> io::Result<usize> {
    let address = match name.as_encoded_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
        _ => SocketAddr::from_pathname(name)?,
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_write_timeout(Some(SEND_TIMEOUT))?;
    socket.send_to_addr(text.as_bytes(), &address)
}
