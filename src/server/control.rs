//! The socket by which `rouse upgrade` and `rouse store backup` reach a server on their own host.
//!
//! The socket has an abstract name that is derived from the settings. So it leaves no file behind, and still works
//! when an upgrade changes the admin port. Such a name has no permissions, so each side checks the other's user.
//!
//! A request is one line, and so is the answer to an upgrade. Commands may be of a later release than their server.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use rustix::net::sockopt::socket_peercred;
use rustix::process::{Pid, geteuid};

use super::{CHECK_EVERY, Server};
use crate::config::{Settings, StoreBackend};
use crate::model::sha256;
use crate::store::embedded::backup;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
const REQUEST_BYTES_MAX: usize = 64;

/// A backup stops the store from freeing space, so it is abandoned if its reader stalls for this long.
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq)]
pub enum Command {
    Upgrade,
    Backup,
}

impl Command {
    fn line(self) -> &'static str {
        match self {
            Self::Upgrade => "upgrade\n",
            Self::Backup => "backup\n",
        }
    }
}

// The first word of the answer to an upgrade. The rest of its line is for people.
pub const UPGRADED: &str = "upgraded";
pub const REFUSED: &str = "refused";
pub const NEEDS_RESTART: &str = "needs-restart";

/// Why a command cannot be sent to a server.
#[derive(Debug, thiserror::Error)]
pub enum ControlError {
    #[error("cannot reach the server: {0}; try again")]
    Unreachable(#[from] io::Error),
    #[error(
        "process {process} answers for this store, and its user does not own data_dir; run this as the server's user"
    )]
    WrongUser { process: Pid },
}

/// A command that a server has received, and the connection on which to answer it.
pub struct Request {
    pub command: Command,
    pub stream: UnixStream,
}

impl Request {
    pub fn answer(&mut self, word: &str, text: &str) {
        match self.command {
            Command::Upgrade => _ = writeln!(self.stream, "{word} {}", crate::log::printable(text)),
            Command::Backup => backup::refuse(&mut self.stream, text),
        }
    }
}

/// Returns a server's socket names. One with the embedded store is named by its data directory. One on Redis is
/// named both by `listen` and by its settings file.
fn names(settings: &Settings, file: Option<&Path>) -> Vec<String> {
    if matches!(settings.store, StoreBackend::Embedded) {
        let found = settings.data_dir.metadata().into_iter();
        return found.map(|found| format!("rouse/data/{}-{}", found.dev(), found.ino())).collect();
    }
    let by_port = (settings.listen.port() != 0).then(|| format!("rouse/listen/{}", settings.listen));
    let by_file = file.and_then(|file| file.canonicalize().ok()).map(|file| {
        format!("rouse/config/{}", hex::encode(sha256::<16>(&[file.as_os_str().as_encoded_bytes()])))
    });
    by_port.into_iter().chain(by_file).collect()
}

/// Sends the command to the server that runs with these settings. Returns `None` if no such server is listening.
pub fn connect(
    command: Command,
    settings: &Settings,
    file: Option<&Path>,
) -> Result<Option<UnixStream>, ControlError> {
    let dial = |name: String| UnixStream::connect_addr(&SocketAddr::from_abstract_name(name).ok()?).ok();
    let Some(mut stream) = names(settings, file).into_iter().find_map(dial) else { return Ok(None) };

    let peer = socket_peercred(&stream).map_err(io::Error::from)?;
    let owns_store = || settings.data_dir.metadata().is_ok_and(|found| found.uid() == peer.uid.as_raw());
    if matches!(settings.store, StoreBackend::Embedded)
        && !(peer.uid.is_root() || peer.uid == geteuid() || owns_store())
    {
        return Err(ControlError::WrongUser { process: peer.pid });
    }
    stream.write_all(command.line().as_bytes())?;
    Ok(Some(stream))
}

/// The server's end of the socket. Dropping this frees its names for the next process.
pub struct Control {
    listeners: Vec<(Arc<UnixListener>, JoinHandle<()>)>,
    is_closing: Arc<AtomicBool>,
}

impl Control {
    /// Calls `handle`, on another thread, for each request. If no socket can be opened, that is logged and the
    /// server runs without one.
    pub fn listen(
        settings: &Settings,
        file: Option<&Path>,
        handle: impl Fn(Request) + Clone + Send + 'static,
    ) -> Self {
        let is_closing = Arc::new(AtomicBool::new(false));
        let start = |name: String| {
            let listener = Arc::new(UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)?);
            let (own, is_closing, handle) = (listener.clone(), is_closing.clone(), handle.clone());
            let thread = std::thread::Builder::new()
                .name("control".into())
                .spawn(move || accept(&own, &is_closing, handle))?;
            io::Result::Ok((listener, thread))
        };
        let (started, failed): (Vec<_>, Vec<_>) =
            names(settings, file).into_iter().map(start).partition(Result::is_ok);
        if let (None, Some(Err(error))) = (started.first(), failed.first()) {
            tracing::warn!(
                "`rouse upgrade` and `rouse store backup` cannot reach this server: {error}; SIGUSR2 still upgrades it"
            );
        }
        Self { listeners: started.into_iter().flatten().collect(), is_closing }
    }
}

impl Drop for Control {
    fn drop(&mut self) {
        self.is_closing.store(true, Ordering::Relaxed);
        for (listener, thread) in self.listeners.drain(..) {
            if socket2::SockRef::from(&*listener).shutdown(Shutdown::Read).is_ok() {
                _ = thread.join();
            }
        }
    }
}

fn accept(
    listener: &UnixListener,
    is_closing: &AtomicBool,
    handle: impl Fn(Request) + Clone + Send + 'static,
) {
    while !is_closing.load(Ordering::Relaxed) {
        let Ok((stream, _)) = listener.accept() else {
            if !is_closing.load(Ordering::Relaxed) {
                std::thread::sleep(CHECK_EVERY);
            }
            continue;
        };
        // Requests are read on their own threads, since an upgrade waits for this thread to end during its pause.
        if socket_peercred(&stream).is_ok_and(|peer| peer.uid.is_root() || peer.uid == geteuid()) {
            let handle = handle.clone();
            _ = std::thread::Builder::new()
                .name("request".into())
                .spawn(move || read_request(stream, REQUEST_TIMEOUT).map(handle));
        } else if let Some(mut request) = read_request(stream, CHECK_EVERY) {
            request.answer(REFUSED, "only root and the server's own user may ask that");
        }
    }
}

fn read_request(stream: UnixStream, timeout: Duration) -> Option<Request> {
    stream.set_read_timeout(Some(timeout)).ok()?;
    stream.set_write_timeout(Some(WRITE_TIMEOUT)).ok()?;
    // A command writes its whole line at once, and a slow client cannot prolong a single read.
    let mut line = [0; REQUEST_BYTES_MAX];
    let size = (&stream).read(&mut line).ok()?;
    let command = [Command::Upgrade, Command::Backup]
        .into_iter()
        .find(|command| command.line().as_bytes() == &line[..size])?;
    Some(Request { command, stream })
}

impl Server {
    /// Sends a backup from a new thread.
    pub fn start_backup(&self, mut request: Request) -> io::Result<JoinHandle<()>> {
        let store = self.store.clone();
        std::thread::Builder::new().name("backup".into()).spawn(move || {
            tracing::info!("sending a backup");
            match store.back_up(&mut request.stream) {
                Ok(()) => tracing::info!("sent a backup"),
                Err(cause) => {
                    tracing::warn!("a backup has failed: {cause}");
                    request.answer(REFUSED, &cause.to_string());
                }
            }
        })
    }
}
