//! The log. A thread that logs only queues its line, so a standard error that nobody reads stalls nothing.

mod engine;
mod limiter;
mod line;
mod throttle;

use std::io::{self, IsTerminal, Write};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Receiver, Sender};
use parking_lot::Mutex;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

use crate::config::{Log, LogFormat, LogLevel};
pub use engine::release_engine_lines;
use limiter::Limiter;
pub use line::printable;
use line::{Line, Style};
pub use throttle::LogThrottle;

const QUEUED_LINES_MAX: usize = 1024;

/// How often the writer thread checks for held-back or dropped lines to report.
const REPORT_EVERY: Duration = Duration::from_secs(1);

/// How long an exit waits for standard error.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

static LOGGER: OnceLock<Logger> = OnceLock::new();

enum Command {
    Write(Line),
    /// The writer answers once every earlier line is written.
    Flush(Sender<()>),
}

/// The `tracing` layer: it rate-limits events and queues them for the writer thread.
struct Logger {
    /// Never held across a write.
    limiter: Mutex<Limiter>,
    queue: Sender<Command>,
    /// The number of lines that were dropped because the queue was full.
    dropped: AtomicU64,
}

/// Starts the writer thread, and routes `tracing` and the storage engine's log to it.
pub fn start(settings: &Log) -> io::Result<()> {
    let style = match settings.format {
        LogFormat::Json => Style::Json,
        LogFormat::Text if io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none() => {
            Style::Coloured
        }
        LogFormat::Text => Style::Text,
    };
    let level = match settings.level {
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
    };
    let (logger, commands) = Logger::new();
    let logger = LOGGER.get_or_init(|| logger);
    std::thread::Builder::new()
        .name("log".into())
        .spawn(move || logger.run_writer(&commands, style, io::stderr()))?;
    tracing_subscriber::registry().with(logger).with(level).init();
    engine::capture();
    Ok(())
}

/// Writes the queued lines and the counts of omitted ones, before the process ends. Returns whether standard error
/// took them within the timeout.
pub fn flush() -> bool {
    let Some(logger) = LOGGER.get() else { return true };
    let deadline = Instant::now() + FLUSH_TIMEOUT;
    let (done, is_done) = channel::bounded(1);
    logger.queue.send_deadline(Command::Flush(done), deadline).is_ok()
        && is_done.recv_deadline(deadline).is_ok()
}

impl<S: Subscriber> Layer<S> for &'static Logger {
    fn on_event(&self, event: &Event, _: Context<S>) {
        let is_admitted = self.limiter.lock().admit(event.metadata(), Instant::now());
        if is_admitted {
            self.enqueue(Line::of(event));
        }
    }
}

impl Logger {
    fn new() -> (Self, Receiver<Command>) {
        let (queue, commands) = channel::bounded(QUEUED_LINES_MAX);
        (Self { limiter: Mutex::default(), queue, dropped: AtomicU64::new(0) }, commands)
    }

    fn enqueue(&self, line: Line) {
        if self.queue.try_send(Command::Write(line)).is_err() {
            self.dropped.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// The writer thread's loop.
    fn run_writer(&self, commands: &Receiver<Command>, style: Style, mut out: impl Write) {
        // A failed write has nowhere to be reported.
        let mut write = |line: Line| _ = out.write_all(&line.render(style));
        loop {
            let flush = match commands.recv_timeout(REPORT_EVERY) {
                Ok(Command::Write(line)) => {
                    write(line);
                    None
                }
                Ok(Command::Flush(done)) => Some(done),
                Err(_) => None,
            };
            let until = Instant::now() + if flush.is_some() { limiter::WINDOW } else { Duration::ZERO };
            for line in self.reports(until) {
                write(line);
            }
            if let Some(done) = flush {
                _ = done.send(());
            }
        }
    }

    /// Lines that count what was not logged: held back in the windows that end by `until`, or dropped.
    fn reports(&self, until: Instant) -> Vec<Line> {
        let held = self.limiter.lock().take_held(until);
        let mut lines = Vec::new();
        for (site, count) in held {
            let place = format!("{}:{}", site.target(), site.line().unwrap_or_default());
            lines.push(Line::with_count(
                *site.level(),
                format!("held back more lines from {place}"),
                "held",
                count,
            ));
        }
        let dropped = self.dropped.swap(0, Ordering::Relaxed);
        if dropped > 0 {
            let message = "lost lines while standard error was not read".into();
            lines.push(Line::with_count(Level::WARN, message, "dropped", dropped));
        }
        lines
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_queue_drops_lines_and_counts_them() {
        let (logger, _unread) = Logger::new();
        for _ in 0..QUEUED_LINES_MAX + 7 {
            logger.enqueue(Line::with_count(Level::INFO, "a".into(), "b", 0));
        }
        assert!(logger.reports(Instant::now()).remove(0).render(Style::Text).ends_with(b" dropped=7\n"));
        assert!(logger.reports(Instant::now()).is_empty());
    }
}
