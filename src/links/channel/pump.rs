//! Moves one link's lines between its socket and a [`Switch`].
//!
//! The switch lives in a watch channel: whoever changes it wakes every link, and each looks whether it now
//! has something to write or room to read. Links are few, and a change covers a whole batch of lines.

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
use crate::protocols::channel::line::{Hello, Line, OVERSIZED};
use crate::protocols::channel::{LinkId, Switch};
use crate::wire::json;

/// So many are sent within `channel.link_timeout`.
const PINGS: u32 = 3;

const READ_BYTES: usize = 64 << 10;

/// All that a stranger can make a relay hold.
const HELLO_BYTES_MAX: usize = 4 << 10;

/// How long a link waits for room before its switch is told.
const STALL_AFTER: Duration = Duration::from_secs(2);

pub fn next_link() -> LinkId {
    static LAST: AtomicU64 = AtomicU64::new(0);
    LinkId(LAST.fetch_add(1, Ordering::Relaxed))
}

/// Has the kernel close the link if its peer vanishes or stops reading, whether or not anyone pings.
pub fn prepare(socket: &TcpStream, settings: &Settings) -> io::Result<()> {
    let patience = settings.channel.link_timeout.clamp(Duration::from_secs(3), Duration::from_secs(3600));
    socket.set_nodelay(true)?;
    let socket = SockRef::from(socket);
    socket.set_tcp_user_timeout(Some(patience))?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(patience / 3).with_interval(patience / 3))
}

pub struct Pump {
    input: Input,
    output: WriteHalf<Socket>,
}

struct Input {
    stream: ReadHalf<Socket>,
    parser: json::Parser,
    bytes: Vec<u8>,
    /// Where the next line starts, and up to where it is known not to end.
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

    pub async fn say_hello(&mut self, hello: Hello<'_>) -> Result<(), String> {
        let mut line = Vec::new();
        Line::Hello(hello).write(&mut line);
        write(&mut self.output, &line).await
    }

    /// Hands the peer's first line to `take`.
    pub async fn await_hello<T>(
        &mut self,
        mut take: impl FnMut(&Hello) -> Result<T, String>,
    ) -> Result<T, String> {
        loop {
            let outcome = self.input.next_line(|line| match line {
                Line::Hello(hello) => take(&hello).map(Some),
                Line::Unknown => Ok(None),
                _ => Err("a malformed start: its first line must be a hello".into()),
            });
            match outcome? {
                Some(Some(taken)) => return Ok(taken),
                Some(None) => {}
                None if self.input.bytes.len() - self.input.start >= HELLO_BYTES_MAX => {
                    return Err(format!("an oversized line: a hello has {HELLO_BYTES_MAX} bytes at most"));
                }
                None => self.input.fill(HELLO_BYTES_MAX).await?,
            }
        }
    }

    /// Runs a link that has joined the switch, and returns why it ended. With `patience` it pings, and gives
    /// up on a peer that is silent for so long.
    pub async fn run<S: Switch>(
        mut self,
        link: LinkId,
        switch: &watch::Sender<S>,
        patience: Option<Duration>,
    ) -> String {
        let pongs_owed = AtomicUsize::new(0);
        let Err(cause) = tokio::select! {
            ended = read_lines(&mut self.input, link, switch, &pongs_owed, patience) => ended,
            ended = write_lines(&mut self.output, link, switch, &pongs_owed, patience.map(|span| span / PINGS)) => ended,
        };
        switch.send_modify(|switch| switch.leave(link));
        cause
    }
}

async fn read_lines<S: Switch>(
    input: &mut Input,
    link: LinkId,
    switch: &watch::Sender<S>,
    pongs_owed: &AtomicUsize,
    patience: Option<Duration>,
) -> Result<Infallible, String> {
    let mut changes = switch.subscribe();
    loop {
        let mut outcome = Ok(Some(()));
        switch.send_modify(|switch| {
            while let Ok(Some(())) = outcome {
                outcome = input.next_line(|line| match line {
                    Line::Ping => Ok(_ = pongs_owed.fetch_add(1, Ordering::Relaxed)),
                    line => switch.take(link, line),
                });
            }
        });
        outcome?;
        while timeout(STALL_AFTER, changes.wait_for(|switch| switch.has_room(link))).await.is_err() {
            switch.send_modify(S::stalled);
        }
        // Silence is counted in pings, so that a stall of this process costs the peer only one of them.
        let mut unanswered = 0;
        loop {
            match timeout(patience.map_or(Duration::MAX, |span| span / PINGS), input.fill(READ_BYTES)).await {
                Ok(filled) => break filled?,
                Err(_) if unanswered + 1 < PINGS => unanswered += 1,
                Err(_) => return Err("no answer to a ping within channel.link_timeout".into()),
            }
        }
    }
}

async fn write_lines<S: Switch>(
    output: &mut WriteHalf<Socket>,
    link: LinkId,
    switch: &watch::Sender<S>,
    pongs_owed: &AtomicUsize,
    ping_every: Option<Duration>,
) -> Result<Infallible, String> {
    let mut changes = switch.subscribe();
    let mut ping_at = ping_every.map(|gap| Instant::now() + gap);
    loop {
        changes.mark_unchanged();
        let (mut lines, mut outcome) = (Vec::new(), Ok(()));
        switch.send_if_modified(|switch| {
            outcome = switch.give(link, &mut lines);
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
        match ping_at {
            _ if !lines.is_empty() => write(output, &lines).await?,
            Some(at) => _ = timeout_at(at, changes.changed()).await,
            None => _ = changes.changed().await,
        }
    }
}

async fn write(output: &mut WriteHalf<Socket>, bytes: &[u8]) -> Result<(), String> {
    output.write_all(bytes).await.map_err(|error| error.to_string())?;
    output.flush().await.map_err(|error| error.to_string())
}

impl Input {
    /// Hands `take` the next line, if a whole one has been read.
    fn next_line<T>(&mut self, take: impl FnOnce(Line) -> Result<T, String>) -> Result<Option<T>, String> {
        let end = memchr::memchr(b'\n', &self.bytes[self.searched..]).map(|at| self.searched + at);
        self.searched = end.map_or(self.bytes.len(), |end| end + 1);
        if end.unwrap_or(self.searched) - self.start > self.line_bytes_max {
            return Err(OVERSIZED.into());
        }
        let Some(end) = end else { return Ok(None) };
        let text = &mut self.bytes[std::mem::replace(&mut self.start, end + 1)..end];
        if text.trim_ascii().is_empty() {
            return take(Line::Unknown).map(Some);
        }
        let document = self.parser.object(text).ok_or("a malformed line: it is not one JSON object")?;
        take(Line::read(document.root())?).map(Some)
    }

    async fn fill(&mut self, bytes: usize) -> Result<(), String> {
        self.bytes.drain(..self.start);
        (self.start, self.searched) = (0, self.searched - self.start);
        self.bytes.reserve(bytes);
        match (&mut self.stream).take(bytes as u64).read_buf(&mut self.bytes).await {
            Ok(1..) => Ok(()),
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => Err(error.to_string()),
            _ => Err(CLOSED.into()),
        }
    }
}

/// Why a link ends when nothing is wrong with it.
pub const CLOSED: &str = "the peer closed it";
