//! Moves one link's lines between its socket and an [`Endpoint`].
//!
//! The endpoint lives in a watch channel. Each change to it wakes every link, which then checks whether it has
//! something to write or room to read. That is cheap, since links are few and a change covers a whole batch of
//! lines.

use std::convert::Infallible;
use std::io;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::{Instant, timeout, timeout_at};

use crate::config::Settings;
use crate::links::accept::Socket;
use crate::protocols::channel::line::{Hello, Line, LineError};
use crate::protocols::channel::{Endpoint, LinkError, LinkId};
use crate::wire::json;

/// The number of pings that are sent within `channel.link_timeout`.
const PINGS_PER_TIMEOUT: u32 = 3;

const READ_BYTES: usize = 64 << 10;

/// The most input that is buffered for an unauthenticated peer.
const HELLO_BYTES_MAX: usize = 4 << 10;

/// How long a link waits for room before [`Endpoint::on_stall`] is called.
const STALL_AFTER: Duration = Duration::from_secs(2);

/// Why a link has ended, or could not start.
#[derive(Debug, thiserror::Error)]
pub enum PumpError {
    /// The ordinary end of a link.
    #[error("the peer closed it")]
    Closed,
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Protocol(#[from] LinkError),
    #[error("an oversized line: a hello has {HELLO_BYTES_MAX} bytes at most")]
    OversizedHello,
    #[error("no answer to a ping within channel.link_timeout")]
    PingTimeout,
}

pub fn next_link() -> LinkId {
    static LAST: AtomicU64 = AtomicU64::new(0);
    LinkId(LAST.fetch_add(1, Ordering::Relaxed))
}

/// Has the kernel close the link if its peer vanishes or stops reading, whether or not anyone pings.
pub fn set_socket_options(socket: &TcpStream, settings: &Settings) -> io::Result<()> {
    let link_timeout = settings.channel.link_timeout.clamp(Duration::from_secs(3), Duration::from_secs(3600));
    socket.set_nodelay(true)?;
    let socket = SockRef::from(socket);
    socket.set_tcp_user_timeout(Some(link_timeout))?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(link_timeout / 3).with_interval(link_timeout / 3))
}

pub struct Pump {
    input: Input,
    output: WriteHalf<Socket>,
}

struct Input {
    stream: ReadHalf<Socket>,
    parser: json::Parser,
    bytes: Vec<u8>,
    /// `start` is where the next line starts in `bytes`. There is no newline between that and `searched`.
    start: usize,
    searched: usize,
    line_bytes_max: usize,
}

impl Pump {
    pub fn new(stream: Socket, settings: &Settings) -> Self {
        let (stream, output) = tokio::io::split(stream);
        let (parser, line_bytes_max) =
            (json::Parser::new(settings.limits.nesting), settings.limits.link_line.bytes());
        Self {
            input: Input { stream, parser, bytes: Vec::new(), start: 0, searched: 0, line_bytes_max },
            output,
        }
    }

    pub async fn send_hello(&mut self, hello: Hello<'_>) -> Result<(), PumpError> {
        let mut line = Vec::new();
        Line::Hello(hello).write(&mut line);
        write(&mut self.output, &line).await
    }

    /// Reads the peer's hello and passes it to `handle`. Blank lines and lines of unknown types are skipped.
    pub async fn await_hello<T>(
        &mut self,
        mut handle: impl FnMut(&Hello) -> Result<T, LinkError>,
    ) -> Result<T, PumpError> {
        loop {
            let outcome = self.input.next_line(|line| match line {
                Line::Hello(hello) => handle(&hello).map(Some),
                Line::Unknown => Ok(None),
                _ => Err(LinkError::NoHello),
            });
            match outcome? {
                Some(Some(value)) => return Ok(value),
                Some(None) => {}
                None if self.input.bytes.len() - self.input.start >= HELLO_BYTES_MAX => {
                    return Err(PumpError::OversizedHello);
                }
                None => self.input.fill(HELLO_BYTES_MAX).await?,
            }
        }
    }

    /// Runs a link that has joined the endpoint, and returns why it ended. Given a `link_timeout`, it sends pings,
    /// and gives up on a peer that is silent for that long.
    pub async fn run<S: Endpoint>(
        mut self,
        link: LinkId,
        endpoint: &watch::Sender<S>,
        link_timeout: Option<Duration>,
    ) -> PumpError {
        let pongs_owed = AtomicUsize::new(0);
        let Err(error) = tokio::select! {
            ended = read_lines(&mut self.input, link, endpoint, &pongs_owed, link_timeout) => ended,
            ended = write_lines(&mut self.output, link, endpoint, &pongs_owed, link_timeout.map(|span| span / PINGS_PER_TIMEOUT)) => ended,
        };
        endpoint.send_modify(|endpoint| endpoint.leave(link));
        error
    }
}

async fn read_lines<S: Endpoint>(
    input: &mut Input,
    link: LinkId,
    endpoint: &watch::Sender<S>,
    pongs_owed: &AtomicUsize,
    link_timeout: Option<Duration>,
) -> Result<Infallible, PumpError> {
    let mut changes = endpoint.subscribe();
    loop {
        let mut outcome = Ok(Some(()));
        endpoint.send_modify(|endpoint| {
            while let Ok(Some(())) = outcome {
                outcome = input.next_line(|line| match line {
                    Line::Ping => {
                        pongs_owed.fetch_add(1, Ordering::Relaxed);
                        Ok(())
                    }
                    line => endpoint.handle_line(link, line),
                });
            }
        });
        outcome?;
        while timeout(STALL_AFTER, changes.wait_for(|endpoint| endpoint.has_room(link))).await.is_err() {
            endpoint.send_modify(S::on_stall);
        }
        // Silence is counted in pings, so that a stall of this process costs the peer only one of them.
        let mut unanswered = 0;
        loop {
            match timeout(
                link_timeout.map_or(Duration::MAX, |span| span / PINGS_PER_TIMEOUT),
                input.fill(READ_BYTES),
            )
            .await
            {
                Ok(filled) => break filled?,
                Err(_) if unanswered + 1 < PINGS_PER_TIMEOUT => unanswered += 1,
                Err(_) => return Err(PumpError::PingTimeout),
            }
        }
    }
}

async fn write_lines<S: Endpoint>(
    output: &mut WriteHalf<Socket>,
    link: LinkId,
    endpoint: &watch::Sender<S>,
    pongs_owed: &AtomicUsize,
    ping_every: Option<Duration>,
) -> Result<Infallible, PumpError> {
    let mut changes = endpoint.subscribe();
    let mut ping_at = ping_every.map(|gap| Instant::now() + gap);
    loop {
        changes.mark_unchanged();
        let (mut lines, mut outcome) = (Vec::new(), Ok(()));
        endpoint.send_if_modified(|endpoint| {
            outcome = endpoint.write_lines(link, &mut lines);
            !lines.is_empty()
        });
        outcome?;
        while lines.len() < READ_BYTES && pongs_owed.load(Ordering::Relaxed) > 0 {
            pongs_owed.fetch_sub(1, Ordering::Relaxed);
            Line::Pong.write(&mut lines);
        }
        if ping_at.is_some_and(|at| at <= Instant::now()) {
            ping_at = ping_every.map(|gap| Instant::now() + gap);
            Line::Ping.write(&mut lines);
        }
        if !lines.is_empty() {
            write(output, &lines).await?;
        } else if let Some(at) = ping_at {
            _ = timeout_at(at, changes.changed()).await;
        } else {
            _ = changes.changed().await;
        }
    }
}

async fn write(output: &mut WriteHalf<Socket>, bytes: &[u8]) -> Result<(), PumpError> {
    output.write_all(bytes).await?;
    Ok(output.flush().await?)
}

impl Input {
    /// Passes the next line to `handle`, or returns `None` if no whole line has been read.
    fn next_line<T>(
        &mut self,
        handle: impl FnOnce(Line) -> Result<T, LinkError>,
    ) -> Result<Option<T>, LinkError> {
        let end = memchr::memchr(b'\n', &self.bytes[self.searched..]).map(|at| self.searched + at);
        self.searched = end.map_or(self.bytes.len(), |end| end + 1);
        if end.unwrap_or(self.searched) - self.start > self.line_bytes_max {
            return Err(LinkError::Oversized);
        }
        let Some(end) = end else { return Ok(None) };
        let text = &mut self.bytes[std::mem::replace(&mut self.start, end + 1)..end];
        if text.trim_ascii().is_empty() {
            return handle(Line::Unknown).map(Some);
        }
        let document = self.parser.object(text).ok_or(LineError::NotAnObject)?;
        handle(Line::read(document.root())?).map(Some)
    }

    async fn fill(&mut self, bytes: usize) -> Result<(), PumpError> {
        self.bytes.drain(..self.start);
        (self.start, self.searched) = (0, self.searched - self.start);
        self.bytes.reserve(bytes);
        match (&mut self.stream).take(bytes as u64).read_buf(&mut self.bytes).await {
            Ok(1..) => Ok(()),
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => Err(error.into()),
            _ => Err(PumpError::Closed),
        }
    }
}
