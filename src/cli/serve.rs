//! `rouse serve`.

use std::net::SocketAddr;
use std::path::Path;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, unbounded};
use rustix::process::{Pid, Signal, kill_process};
use signal_hook::consts::{SIGHUP, SIGTERM, SIGUSR2};
use signal_hook::iterator::Signals;

use super::daemon::{self, key_and_value};
use super::reload::Reloader;
use super::signals::{self, Order, is_hurried, is_stopped};
use super::{printable, systemd};
use crate::config::{Daemon, IoBackend, Settings, listen_address};
use crate::server::control::{self, Command, Control, Request};
use crate::server::handover::{DETACHED_FLAG, Failure, Handed, Predecessor, Program, TAKE_OVER_FLAG};
use crate::server::{CHECK_EVERY, Server};

/// After `drain.spread`, how long requests under way and peers that are slow to close are waited for.
const STRAGGLERS_WITHIN: Duration = Duration::from_secs(10);

/// The least that XMPP senders have to acknowledge what they hold, unless `drain.spread` is shorter.
const XMPP_GRACE: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Flags {
    /// Where devices and senders connect [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDRESS", value_parser = listen_address)]
    listen: Option<SocketAddr>,
    /// The start of every push URL [default: from --listen]
    #[arg(long, value_name = "URL")]
    public_url: Option<String>,
    /// Holds the store and the generated secret [default: rouse-data]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<String>,
    /// Tables of sockets, which share the threads [default: one a thread]
    #[arg(long, value_name = "N")]
    shards: Option<u16>,
    /// How shards wait on sockets [default: auto]
    #[arg(long, value_parser = IoBackend::NAMES)]
    io: Option<String>,
    /// Where health checks and metrics are served [default: 127.0.0.1:8081]
    #[arg(long, value_name = "ADDRESS", value_parser = listen_address)]
    admin_listen: Option<SocketAddr>,
    /// A second listener, behind TLS
    #[arg(long, value_name = "ADDRESS", value_parser = listen_address)]
    tls_listen: Option<SocketAddr>,
    /// Its certificate chain, in PEM
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<String>,
    /// Its private key, in PEM
    #[arg(long, value_name = "FILE")]
    tls_key: Option<String>,
    /// Any other setting, as in --set limits.ttl=7d
    #[arg(long, value_name = "KEY=VALUE", value_parser = key_and_value)]
    set: Vec<(String, String)>,
    /// Given by a server to the process that is to take its place
    #[arg(long = TAKE_OVER_FLAG, hide = true)]
    take_over: bool,
    /// Given by that process to one that takes over for it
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

pub fn run(flags: &Flags, file: Option<&Path>) -> Result<(), String> {
    if flags.take_over && !flags.detached && systemd::is_listening() {
        return Program::own().detach();
    }
    let signals = signals::catch_upgrades()?;
    let mut predecessor = flags.take_over.then(Predecessor::meet).transpose()?;
    systemd::set_main(predecessor.is_none());
    let outcome = daemon::run(Daemon::Serve, file, &flags.settings(), |reloader| {
        serve(reloader, signals, &mut predecessor)
    });
    match (&outcome, predecessor) {
        // The log is the old process's too, and that gives the cause.
        (Err(cause), Some(predecessor)) if predecessor.decline(cause) => std::process::exit(1),
        _ => outcome,
    }
}

/// SIGHUP reloads, SIGUSR2 upgrades, and SIGTERM and SIGINT stop.
fn serve(reloader: Reloader, signals: Signals, predecessor: &mut Option<Predecessor>) -> Result<(), String> {
    let (settings, certificate, (orderer, orders)) =
        (reloader.settings(), reloader.certificate(), unbounded());
    signals::forward(signals, orderer.clone())?;
    let (metrics, on_bound) = (reloader.metrics().clone(), || reloader.log_first_warnings());
    let Some(server) =
        Server::start(settings.clone(), certificate, predecessor.as_mut(), metrics, on_bound, &is_stopped)?
    else {
        tracing::info!("stopped");
        return Ok(());
    };
    crate::log::release_engine_lines();
    let control = Control::listen(&settings, reloader.source().file(), move |request| {
        if let Err(Order::Request(mut request)) =
            orderer.send(Order::Request(request)).map_err(|unsent| unsent.0)
        {
            request.answer(control::REFUSED, "the server is stopping");
        }
    });
    match predecessor.take() {
        Some(predecessor) => predecessor.see_off(&server),
        None => systemd::ready("serving"),
    }
    systemd::set_main(true);

    let mut running = Running { server, reloader, control: Some(control), backups: Vec::new() };
    match running.obey(orders)? {
        Some(signal) => stop(running.server, &settings, signal == SIGTERM),
        // Nothing is to be closed, since all of it is another process's.
        None => std::mem::forget(running),
    }
    Ok(())
}

struct Running {
    server: Server,
    reloader: Reloader,
    /// There is none once a new process is taking over.
    control: Option<Control>,
    backups: Vec<JoinHandle<()>>,
}

impl Running {
    /// Returns the signal to stop, or `None` once a new process has taken over.
    fn obey(&mut self, orders: Receiver<Order>) -> Result<Option<i32>, String> {
        loop {
            self.reloader.heed(|settings| self.server.reload(settings));
            let request = match orders.recv().map_err(|error| error.to_string())? {
                Order::Signal(SIGHUP) => continue,
                Order::Signal(SIGUSR2) => None,
                Order::Signal(signal) => return Ok(Some(signal)),
                Order::Request(request @ Request { command: Command::Backup, .. }) => {
                    self.backups.retain(|backup| !backup.is_finished());
                    self.backups.extend(self.server.start_backup(request).ok());
                    continue;
                }
                Order::Request(request) => Some(request),
            };
            if let Some(process) = self.upgrade(request)? {
                orders.try_iter().for_each(|order| pass_on(order, process));
                return Ok(None);
            }
        }
    }

    /// Gives the new process's id, if that has taken over.
    fn upgrade(&mut self, mut request: Option<Request>) -> Result<Option<u32>, String> {
        tracing::info!("upgrading");
        let outcome = self.try_upgrade();
        let (word, text) = match &outcome {
            Ok(handed) => (control::UPGRADED, describe(handed)),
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
        request.iter_mut().for_each(|request| request.answer(word, &text));
        match outcome {
            Ok(handed) => {
                // The command waits for the socket to close, and so for this process to end.
                std::mem::forget(request);
                Ok(Some(handed.process))
            }
            Err(Failure::Fatal(_)) => Err(text),
            Err(_) => {
                self.reloader.metrics().upgrade_failures.add(1);
                tracing::error!("{}", printable(&text));
                Ok(None)
            }
        }
    }

    fn try_upgrade(&mut self) -> Result<Handed, Failure> {
        self.reloader.source().expect_regular_file().map_err(Failure::NeedsRestart)?;
        if self.backups.iter().any(|backup| !backup.is_finished()) {
            return Err(Failure::Refused("a backup is under way; try again when it has ended".into()));
        }
        let on_serving = |handed: &Handed| {
            systemd::hand_over(handed.process);
            tracing::info!("upgraded: {}", describe(handed));
        };
        self.server.upgrade(&Program::own(), &is_stopped, || self.control = None, on_serving)
    }
}

fn describe(Handed { process, connections, dropped, pause }: &Handed) -> String {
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

/// What came during an upgrade was meant for the server, whichever process that is.
fn pass_on(order: Order, process: u32) {
    match order {
        Order::Signal(SIGUSR2) => {}
        Order::Signal(signal) => {
            if let Some((process, signal)) = Pid::from_raw(process as i32).zip(Signal::from_named_raw(signal))
            {
                _ = kill_process(process, signal);
            }
        }
        Order::Request(mut request) => {
            request.answer(control::REFUSED, "the server was being upgraded; try again")
        }
    }
}

/// If it `is_gentle`, it waits for `drain.delay` and then drains over `drain.spread`. A second signal ends the drain.
fn stop(server: Server, settings: &Settings, is_gentle: bool) {
    let Settings { drain, channel, .. } = settings;
    let (delay, spread) = if is_gentle { (drain.delay(), *drain.spread) } else { Default::default() };
    let wait_while = |holds: &dyn Fn() -> bool, until: Instant| {
        while holds() && !is_hurried() && Instant::now() < until {
            std::thread::sleep(CHECK_EVERY);
        }
    };
    server.announce_stop();
    systemd::stopping(
        &format!("closing {} connections", server.connections()),
        delay + spread + STRAGGLERS_WITHIN + *channel.link_timeout,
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
    wait_while(&|| server.connections() > 0, end_at + STRAGGLERS_WITHIN);
    if server.connections() > 0 {
        tracing::warn!("cutting off {} connections", server.connections());
    }
    server.stop(is_hurried);
    tracing::info!("stopped");
}
