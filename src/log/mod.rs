//! The log. A thread that logs only queues its line, so a standard error that nobody reads stalls nothing.

mod complaint;
mod engine;
mod limiter;
mod line;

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
pub use complaint::Complaint;
pub use engine::release_engine_lines;
use limiter::Limiter;
pub use line::printable;
use line::{Line, Style};

const QUEUED_LINES_MAX: usize = 1024;

/// How often the writer looks for counts to report.
const REPORT_EVERY: Duration = Duration::from_secs(1);

/// How long an exit waits for standard error.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

static FUNNEL: OnceLock<Funnel> = OnceLock::new();

enum Order {
    Write(Line),
    /// Answered once all before it is written.
    Flush(Sender<()>),
}

struct Funnel {
    /// Never held across a write.
    limiter: Mutex<Limiter>,
    queue: Sender<Order>,
    /// Lines that found the queue full.
    dropped: AtomicU64,
}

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
    let (funnel, orders) = Funnel::new();
    let funnel = FUNNEL.get_or_init(|| funnel);
    std::thread::Builder::new()
        .name("log".into())
        .spawn(move || funnel.drain(&orders, style, io::stderr()))?;
    tracing_subscriber::registry().with(funnel).with(level).init();
    engine::capture();
    Ok(())
}

/// Writes all that is queued or counted, before the process ends. Says whether standard error took it in time.
pub fn flush() -> bool {
    let (deadline, (done, is_done)) = (Instant::now() + FLUSH_TIMEOUT, channel::bounded(1));
    FUNNEL.get().is_none_or(|funnel| {
        funnel.queue.send_deadline(Order::Flush(done), deadline).is_ok()
            && is_done.recv_deadline(deadline).is_ok()
    })
}

impl<S: Subscriber> Layer<S> for &'static Funnel {
    fn on_event(&self, event: &Event, _: Context<S>) {
        let is_admitted = self.limiter.lock().admit(event.metadata(), Instant::now());
        if is_admitted {
            self.offer(Line::of(event));
        }
    }
}

impl Funnel {
    fn new() -> (Self, Receiver<Order>) {
        let (queue, orders) = channel::bounded(QUEUED_LINES_MAX);
        (Self { limiter: Mutex::default(), queue, dropped: AtomicU64::new(0) }, orders)
    }

    fn offer(&self, line: Line) {
        if self.queue.try_send(Order::Write(line)).is_err() {
            self.dropped.fetch_add(1, Ordering::Relaxed);
        }
    }

    fn drain(&self, orders: &Receiver<Order>, style: Style, mut out: impl Write) {
        // A failed write has nowhere to be reported.
        let mut write = |line: Line| _ = out.write_all(&line.render(style));
        loop {
            let flush = match orders.recv_timeout(REPORT_EVERY) {
                Ok(Order::Write(line)) => {
                    write(line);
                    None
                }
                Ok(Order::Flush(done)) => Some(done),
                Err(_) => None,
            };
            let until = Instant::now() + if flush.is_some() { limiter::WINDOW } else { Duration::ZERO };
            self.reports(until).into_iter().for_each(&mut write);
            flush.into_iter().for_each(|done| _ = done.send(()));
        }
    }

    /// Counts of what was not logged, in the windows that have ended by `until`.
    fn reports(&self, until: Instant) -> Vec<Line> {
        let held = self.limiter.lock().take_held(until);
        let held = held.into_iter().map(|(site, count)| {
            let place = format!("{}:{}", site.target(), site.line().unwrap_or_default());
            Line::counting(*site.level(), format!("held back more lines from {place}"), "held", count)
        });
        let dropped = Some(self.dropped.swap(0, Ordering::Relaxed)).filter(|count| *count > 0).map(|count| {
            Line::counting(
                Level::WARN,
                "lost lines while standard error was not read".into(),
                "dropped",
                count,
            )
        });
        held.chain(dropped).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_queue_drops_lines_and_counts_them() {
        let (funnel, _unread) = Funnel::new();
        (0..QUEUED_LINES_MAX + 7).for_each(|_| funnel.offer(Line::counting(Level::INFO, "a".into(), "b", 0)));
        assert!(funnel.reports(Instant::now()).remove(0).render(Style::Text).ends_with(b" dropped=7\n"));
        assert!(funnel.reports(Instant::now()).is_empty());
    }
}
