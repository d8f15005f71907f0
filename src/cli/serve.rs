//! `rouse serve`: starts the server, handles reloads, backups and upgrades on the main thread, and drains at a stop.

use std::net::SocketAddr;
use std::path::Path;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use crossbeam::channel::{Receiver, unbounded};
use rustix::process::{Pid, Signal, kill_process};
use signal_hook::consts::{SIGHUP, SIGTERM, SIGUSR2};
use signal_hook::iterator::Signals;

use super::daemon::{self, key_and_value};
use super::reload::Reloader;
use super::signals::{self, MainEvent, is_stop_forced, is_stopping};
use super::systemd;
use crate::config::{Daemon, IoBackend, Settings, listen_address};
use crate::log::printable;
use crate::server::control::{self, Command, Control, Request};
use crate::server::handover::{
    DETACHED_FLAG, Predecessor, Program, TAKE_OVER_FLAG, UpgradeError, UpgradeReport,
};
use crate::server::{CHECK_EVERY, Server};

/// How long to wait, after `drain.spread`, for requests in flight and for peers that are slow to close.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(10);

/// The least time that XMPP senders have to acknowledge what they hold, unless `drain.spread` is shorter.
const XMPP_GRACE: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Flags {
    /// The address for devices and senders [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDRESS", value_parser = listen_address)]
    listen: Option<SocketAddr>,
    /// The base of every push URL [default: from --listen]
    #[arg(long, value_name = "URL")]
    public_url: Option<String>,
    /// The directory for the store and the generated secret [default: rouse-data]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<String>,
    /// The number of connection tables, which are spread over the threads [default: one per thread]
    #[arg(long, value_name = "N")]
    shards: Option<u16>,
    /// The I/O back end [default: auto]
    #[arg(long, value_parser = IoBackend::NAMES)]
    io: Option<String>,
    /// The address for health checks, metrics and the admin API [default: 127.0.0.1:8081]
    #[arg(long, value_name = "ADDRESS", value_parser = listen_address)]
    admin_listen: Option<SocketAddr>,
    /// The address of a second listener, which uses TLS
    #[arg(long, value_name = "ADDRESS", value_parser = listen_address)]
    tls_listen: Option<SocketAddr>,
    /// The TLS certificate chain, in PEM
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<String>,
    /// The TLS private key, in PEM
    #[arg(long, value_name = "FILE")]
    tls_key: Option<String>,
    /// Any other setting, as in --set limits.ttl=7d
    #[arg(long, value_name = "KEY=VALUE", value_parser = key_and_value)]
    set: Vec<(String, String)>,
    /// Passed by a server to the process that will replace it in an upgrade
    #[arg(long = TAKE_OVER_FLAG, hide = true)]
    take_over: bool,
    /// Passed under systemd by the replacing process to the detached copy of itself that takes over
    #[arg(long = DETACHED_FLAG, hide = true, requires = "take_over")]
    detached: bool,
}

impl Flags {
    /// The settings that the flags give, by key.
    fn settings(&self) -> Vec<(&str, String)> {
        let address = |address: Option<SocketAddr>| address.map(|address| address.to_string());
        let named = [
            ("listen", address(self.listen)),
            ("public_url", self.public_url.clone()),
            ("data_dir", self.data_dir.clone()),
            ("shards", self.shards.map(|shards| shards.to_string())),
            ("io", self.io.clone()),
            ("admin.listen", address(self.admin_listen)),
            ("tls.listen", address(self.tls_listen)),
            ("tls.cert", self.tls_cert.clone()),
            ("tls.key", self.tls_key.clone()),
        ];
        daemon::overrides(&self.set, named)
    }
}

pub fn run(flags: &Flags, file: Option<&Path>) -> Result<()> {
    if flags.take_over && !flags.detached && systemd::is_listening() {
        return Program::own().detach().map_err(anyhow::Error::new);
    }
    let signals = signals::catch_upgrades()?;
    let mut predecessor = if flags.take_over { Some(Predecessor::meet()?) } else { None };
    systemd::set_main(predecessor.is_none());
    let outcome = daemon::run(Daemon::Serve, file, &flags.settings(), |reloader| {
        serve(reloader, signals, &mut predecessor)
    });
    if let (Err(error), Some(predecessor)) = (&outcome, predecessor) {
        let is_reported = predecessor.decline(&error.to_string());
        if is_reported {
            // The old process writes the cause to the log, which both share.
            std::process::exit(1);
        }
    }
    outcome
}

/// SIGHUP reloads, SIGUSR2 upgrades, and SIGTERM and SIGINT stop.
fn serve(reloader: Reloader, signals: Signals, predecessor: &mut Option<Predecessor>) -> Result<()> {
    let settings = reloader.settings();
    let certificate = reloader.certificate();
    let (event_sender, events) = unbounded();
    signals::forward(signals, event_sender.clone())?;
    let metrics = reloader.metrics().clone();
    let on_bound = || reloader.log_startup_warnings();
    let Some(server) =
        Server::start(settings.clone(), certificate, predecessor.as_mut(), metrics, on_bound, &is_stopping)?
    else {
        tracing::info!("stopped");
        return Ok(());
    };
    crate::log::release_engine_lines();
    let control = Control::listen(&settings, reloader.source().file(), move |request| {
        if let Err(MainEvent::Request(mut request)) =
            event_sender.send(MainEvent::Request(request)).map_err(|unsent| unsent.0)
        {
            request.answer(control::REFUSED, "the server is stopping");
        }
    });
    match predecessor.take() {
        Some(predecessor) => predecessor.see_off(&server),
        None => systemd::ready("serving"),
    }
    systemd::set_main(true);

    let mut running = RunningServer { server, reloader, control: Some(control), backups: Vec::new() };
    match running.handle_events(events)? {
        Some(signal) => stop(running.server, &settings, signal == SIGTERM),
        // The sockets and the store belong to the new process, so nothing may be closed.
        None => std::mem::forget(running),
    }
    Ok(())
}

struct RunningServer {
    server: Server,
    reloader: Reloader,
    /// `None` once a new process is taking over.
    control: Option<Control>,
    backups: Vec<JoinHandle<()>>,
}

impl RunningServer {
    /// Handles events until a stop signal arrives, and returns that signal. Returns `None` once a new process has
    /// taken over.
    fn handle_events(&mut self, events: Receiver<MainEvent>) -> Result<Option<i32>> {
        loop {
            self.reloader
                .reload_if_requested(|settings| self.server.reload(settings).map_err(anyhow::Error::new));
            let request = match events.recv()? {
                MainEvent::Signal(SIGHUP) => continue,
                MainEvent::Signal(SIGUSR2) => None,
                MainEvent::Signal(signal) => return Ok(Some(signal)),
                MainEvent::Request(request @ Request { command: Command::Backup, .. }) => {
                    self.backups.retain(|backup| !backup.is_finished());
                    if let Ok(backup) = self.server.start_backup(request) {
                        self.backups.push(backup);
                    }
                    continue;
                }
                MainEvent::Request(request) => Some(request),
            };
            if let Some(process) = self.upgrade(request)? {
                for event in events.try_iter() {
                    forward_to_successor(event, process);
                }
                return Ok(None);
            }
        }
    }

    /// Returns the new process's id if it has taken over, and `None` if this one goes on serving. `request` is `None`
    /// for an upgrade by SIGUSR2.
    fn upgrade(&mut self, mut request: Option<Request>) -> Result<Option<u32>> {
        tracing::info!("upgrading");
        let outcome = self.try_upgrade();
        let (status, text) = match &outcome {
            Ok(report) => (control::UPGRADED, describe(report)),
            Err(Failure::Refused(cause)) => {
                (control::REFUSED, format!("not upgraded, so the server goes on as it was: {cause}"))
            }
            Err(Failure::NeedsRestart(cause)) => {
                (control::NEEDS_RESTART, format!("not upgraded, so the server goes on as it was: {cause}"))
            }
            Err(Failure::Fatal(cause)) => (
                control::NEEDS_RESTART,
                format!("the new process failed as it took over, so the server has stopped: {cause}"),
            ),
        };
        if let Some(request) = &mut request {
            request.answer(status, &text);
        }
        match outcome {
            Ok(report) => {
                // `rouse upgrade` waits for this socket to close, so it stays open until the process ends.
                std::mem::forget(request);
                Ok(Some(report.process))
            }
            Err(Failure::Fatal(_)) => Err(anyhow!(text)),
            Err(_) => {
                self.reloader.metrics().upgrade_failures.add(1);
                tracing::error!("{}", printable(&text));
                Ok(None)
            }
        }
    }

    fn try_upgrade(&mut self) -> Result<UpgradeReport, Failure> {
        self.reloader
            .source()
            .check_reloadable()
            .map_err(|error| Failure::NeedsRestart(error.to_string()))?;
        if self.backups.iter().any(|backup| !backup.is_finished()) {
            return Err(Failure::Refused("a backup is under way; try again when it has ended".into()));
        }
        let on_serving = |report: &UpgradeReport| {
            systemd::hand_over(report.process);
            tracing::info!("upgraded: {}", describe(report));
        };
        Ok(self.server.upgrade(&Program::own(), &is_stopping, || self.control = None, on_serving)?)
    }
}

fn describe(UpgradeReport { process, connections, dropped, pause }: &UpgradeReport) -> String {
    let dropped = if *dropped > 0 {
        format!(", and {dropped} that could not move were cut off")
    } else {
        String::new()
    };
    format!(
        "process {process} has taken over {connections} connections after a pause of {} ms{dropped}",
        pause.as_millis()
    )
}

/// Passes a signal that arrived during an upgrade on to the new process, and refuses a request.
fn forward_to_successor(event: MainEvent, process: u32) {
    match event {
        MainEvent::Signal(SIGUSR2) => {}
        MainEvent::Signal(signal) => {
            if let Some((process, signal)) = Pid::from_raw(process as i32).zip(Signal::from_named_raw(signal))
            {
                _ = kill_process(process, signal);
            }
        }
        MainEvent::Request(mut request) => {
            request.answer(control::REFUSED, "the server was being upgraded; try again")
        }
    }
}

/// A graceful stop waits for `drain.delay`, and then drains over `drain.spread`. A second signal ends the
/// drain.delay` and then drains over `drain.spread`. A second signal ends the drain.
fn stop(server: Server, settings: &Settings, is_graceful: bool) {
    let Settings { drain, channel, .. } = settings;
    let (delay, spread) = if is_graceful { (drain.delay(), *drain.spread) } else { Default::default() };
    let wait_while = |condition: &dyn Fn() -> bool, until: Instant| {
        while condition() && !is_stop_forced() && Instant::now() < until {
            std::thread::sleep(CHECK_EVERY);
        }
    };
    server.announce_stop();
    systemd::stopping(
        &format!("closing {} connections", server.connections()),
        delay + spread + CLOSE_TIMEOUT + *channel.link_timeout,
    );
    if !delay.is_zero() {
        tracing::info!("stopping: not ready, and serving for {} more", humantime::format_duration(delay));
    }
    wait_while(&|| true, Instant::now() + delay);
    tracing::info!(
        "stopping: closing {} connections over {}",
        server.connections(),
        humantime::format_duration(spread)
    );
    let end_at = Instant::now() + spread;
    server.drain_devices(spread);
    wait_while(&|| server.devices() > 0, end_at);
    server.drain_senders(end_at.saturating_duration_since(Instant::now()).max(XMPP_GRACE.min(spread)));
    wait_while(&|| server.connections() > 0, end_at + CLOSE_TIMEOUT);
    if server.connections() > 0 {
        tracing::warn!("cutting off {} connections", server.connections());
    }
    server.stop(is_stop_forced);
    tracing::info!("stopped");
}

/// The kinds of failed upgrade that the command tells apart, each with its cause.
enum Failure {
    /// The old process goes on serving.
    Refused(String),
    /// The old process goes on serving, and only a restart can make this change.
    NeedsRestart(String),
    /// The old process has given up its connections, and must exit.
    Fatal(String),
}

impl From<UpgradeError> for Failure {
    fn from(error: UpgradeError) -> Self {
        if matches!(error, UpgradeError::AfterCommit(_)) {
            Self::Fatal(error.to_string())
        } else if error.needs_restart() {
            Self::NeedsRestart(error.to_string())
        } else {
            Self::Refused(error.to_string())
        }
    }
}
