//! Reports a `Type=notify` service's state to systemd. Without `NOTIFY_SOCKET`, it does nothing.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crate::log::printable;

const SEND_TIMEOUT: Duration = Duration::from_secs(5);

/// Extra time to stop in, for syncing the store after the drain.
const STOP_MARGIN: Duration = Duration::from_secs(30);

static IS_MAIN: AtomicBool = AtomicBool::new(true);

/// systemd listens only to a service's main process, and logs a warning for any other.
pub fn set_main(is_main: bool) {
    IS_MAIN.store(is_main, Ordering::Relaxed);
}

/// Makes `process` the service's main process.
pub fn hand_over(process: u32) {
    notify(&format!("MAINPID={process}\n"), "serving");
    set_main(false);
}

/// Sets the text that `systemctl status` shows.
pub fn status(text: &str) {
    notify("", text);
}

pub fn ready(status: &str) {
    notify("READY=1\n", status);
}

/// Asks for `duration` to stop in, so that the unit's `TimeoutStopSec` does not cut a long `drain.spread` short.
pub fn stopping(status: &str, duration: Duration) {
    notify(&format!("STOPPING=1\nEXTEND_TIMEOUT_USEC={}\n", (duration + STOP_MARGIN).as_micros()), status);
}

pub fn is_listening() -> bool {
    socket_name().is_some()
}

fn socket_name() -> Option<OsString> {
    std::env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty())
}

fn notify(state: &str, status: &str) {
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
