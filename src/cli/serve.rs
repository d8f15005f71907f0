//! `rouse serve`.

use std::net::SocketAddr;
use std::time::Duration;

use signal_hook::consts::SIGTERM;

use super::daemon::{self, key_and_value};
use super::systemd;
use crate::config::Settings;
use crate::server::{CHECK_EVERY, Server};

#[derive(clap::Args)]
pub struct Flags {
    /// Where devices and senders connect [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<SocketAddr>,
    /// The start of every push URL [default: from --listen]
    #[arg(long, value_name = "URL")]
    public_url: Option<String>,
    /// Holds the store and the generated secret [default: rouse-data]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<String>,
    /// Tables of sockets, on a thread a core at most [default: one a core]
    #[arg(long, value_name = "N")]
    shards: Option<u16>,
    /// How shards wait on sockets [default: auto]
    #[arg(long, value_parser = ["auto", "uring", "epoll"])]
    io: Option<String>,
    /// Where health checks and metrics are served [default: 127.0.0.1:8081]
    #[arg(long, value_name = "ADDRESS")]
    admin_listen: Option<SocketAddr>,
    /// A second listener, behind TLS
    #[arg(long, value_name = "ADDRESS")]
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

/// SIGTERM drains over `drain.spread`, and SIGINT at once. A second signal ends the drain.
pub fn run(settings: Settings) -> Result<(), String> {
    let (spread, mut signals) = (*settings.drain.spread, daemon::begin()?);
    let link_timeout = *settings.channel.link_timeout;
    let Some(server) = Server::start(settings, || signals.pending().next().is_some())? else {
        tracing::info!("stopped");
        return Ok(());
    };
    systemd::ready("serving");

    let spread = if signals.forever().next() == Some(SIGTERM) { spread } else { Duration::ZERO };
    tracing::info!(
        "stopping: closing {} connections over {}",
        server.connections(),
        humantime::format_duration(spread)
    );
    systemd::stopping(&format!("closing {} connections", server.connections()), spread + link_timeout);
    server.drain(spread);
    let mut is_hurried = false;
    let mut is_hurried = || {
        is_hurried |= signals.pending().next().is_some();
        is_hurried
    };
    while server.connections() > 0 && !is_hurried() {
        std::thread::sleep(CHECK_EVERY);
    }
    server.stop(is_hurried);
    tracing::info!("stopped");
    Ok(())
}
