//! `rouse serve`.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use signal_hook::consts::{SIGHUP, SIGTERM};
use signal_hook::iterator::Signals;

use super::daemon::{self, key_and_value};
use super::reload::Reloader;
use super::systemd;
use crate::config::{IoBackend, listen_address};
use crate::server::{CHECK_EVERY, Server};

/// After `drain.spread`, how long requests under way and peers that are slow to close are waited for.
const STRAGGLERS_WITHIN: Duration = Duration::from_secs(10);

/// How long the store has to close after a second signal.
const LAST_SYNC_WITHIN: Duration = Duration::from_secs(2);

static IS_HURRIED: AtomicBool = AtomicBool::new(false);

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
}

impl Flags {
    /// The settings that the flags give, by key.
    pub fn settings(&self) -> Vec<(&str, String)> {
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

/// SIGHUP reloads. SIGTERM waits for `drain.delay` and then drains over `drain.spread`; SIGINT skips both.
/// A second signal ends the drain.
pub fn run(mut reloader: Reloader) -> Result<(), String> {
    let settings = reloader.settings();
    let (drain, mut signals) = (settings.drain.clone(), daemon::begin()?);
    let link_timeout = *settings.channel.link_timeout;
    let (certificate, is_stopped) = (reloader.certificate(), || signals.pending().next().is_some());
    let Some(server) = Server::start(settings, certificate, |totals| reloader.report(totals), is_stopped)?
    else {
        tracing::info!("stopped");
        return Ok(());
    };
    crate::log::release_engine_lines();
    systemd::ready("serving");

    let signal = reloader.heed_until(&mut signals, |settings| server.reload(settings))?;
    let (delay, spread) = if signal == SIGTERM { (drain.delay(), *drain.spread) } else { Default::default() };
    server.announce_stop();
    systemd::stopping(
        &format!("closing {} connections", server.connections()),
        delay + spread + STRAGGLERS_WITHIN + link_timeout,
    );
    // With no thread to spare there is no second signal, which is no reason not to drain.
    _ = std::thread::Builder::new().name("signals".into()).spawn(|| await_second(signals));
    let is_hurried = || IS_HURRIED.load(Ordering::Relaxed);
    if !delay.is_zero() {
        tracing::info!("stopping: not ready, and serving for {} more", humantime::format_duration(delay));
    }
    let close_at = Instant::now() + delay;
    while Instant::now() < close_at && !is_hurried() {
        std::thread::sleep(CHECK_EVERY);
    }
    tracing::info!(
        "stopping: closing {} connections over {}",
        server.connections(),
        humantime::format_duration(spread)
    );
    let give_up_at = Instant::now() + spread + STRAGGLERS_WITHIN;
    server.drain(spread);
    while server.connections() > 0 && !is_hurried() && Instant::now() < give_up_at {
        std::thread::sleep(CHECK_EVERY);
    }
    if server.connections() > 0 {
        tracing::warn!("cutting off {} connections", server.connections());
    }
    server.stop(is_hurried);
    tracing::info!("stopped");
    Ok(())
}

/// On a thread of its own, so that it ends the process even if the store hangs.
fn await_second(mut signals: Signals) {
    while signals.forever().next() == Some(SIGHUP) {
        tracing::info!("not reloaded, since the server is stopping");
    }
    IS_HURRIED.store(true, Ordering::Relaxed);
    std::thread::sleep(LAST_SYNC_WITHIN);
    tracing::error!("stopped before the store had closed; some acknowledged mail may be sent again");
    crate::log::flush();
    std::process::exit(1);
}
