//! `rouse relay`.

use std::net::SocketAddr;
use std::sync::Arc;

use super::daemon::{self, key_and_value};
use super::reload::Reloader;
use super::systemd;
use crate::config::Daemon;
use crate::config::listen_address;
use crate::io::host;
use crate::links::channel::Listeners;
use crate::links::{self, admin};
use crate::server::{ServerError, bind, bind_admin};
use crate::wire::tls;

#[derive(clap::Args)]
pub struct Flags {
    /// Where nodes and services connect; may be repeated [default: 127.0.0.1:7001 and 127.0.0.1:7002]
    #[arg(long, value_name = "ADDRESS", value_parser = listen_address)]
    listen: Vec<SocketAddr>,
    /// Where health checks and metrics are served [default: nowhere]
    #[arg(long, value_name = "ADDRESS", value_parser = listen_address)]
    admin_listen: Option<SocketAddr>,
    /// Any other setting, as in --set relay.tls_listen=0.0.0.0:7443
    #[arg(long, value_name = "KEY=VALUE", value_parser = key_and_value)]
    set: Vec<(String, String)>,
}

impl Flags {
    /// Returns the settings that the flags override, by key.
    pub fn settings(&self) -> Vec<(&str, String)> {
        let listen = self.listen.iter().map(SocketAddr::to_string).reduce(|all, next| all + "," + &next);
        let named = [("relay.listen", listen), ("admin.listen", self.admin_listen.map(|at| at.to_string()))];
        daemon::overrides(&self.set, named)
    }
}

/// Runs the relay. SIGHUP reloads its certificate. A signal to stop ends it at once, since its nodes keep a copy of
/// every line that it holds.
pub fn run(reloader: Reloader) -> anyhow::Result<()> {
    let (settings, certificate) = (Arc::new(reloader.settings()), reloader.certificate());
    let tls = tls::server_config(&certificate, None)?;
    let mut signals = daemon::catch_stop_signals()?;
    host::raise_open_files();
    let (metrics, runtime) =
        (reloader.metrics().clone(), links::start().map_err(ServerError::OutOfResources)?);

    // Every port is bound before any is logged, so that a start that fails prints only its error.
    let admin = settings.admin.listen.map(|at| bind_admin(at, &settings, &certificate)).transpose()?;
    let mut bound = Vec::new();
    for (setting, addresses, tls) in [
        ("relay.tls_listen", &settings.relay.tls_listen, Some(tls)),
        ("relay.listen", &settings.relay.listen, None),
    ] {
        for address in addresses.iter() {
            bound.push((bind(setting, *address, 1, &settings)?, tls.clone()));
        }
    }
    reloader.log_startup_warnings();
    if let Some((url, listener)) = admin {
        runtime.spawn(admin::serve_metrics(listener, Daemon::Relay, metrics.clone()));
        tracing::info!("admin on {url}");
    }
    let listeners = Listeners::start(runtime, settings.clone(), metrics.add_writer());
    for ((address, mut listener), tls) in bound {
        let scheme = if tls.is_some() { "tls" } else { "tcp" };
        listeners.add(listener.remove(0), tls);
        tracing::info!("listening on {scheme}://{address}");
    }
    systemd::ready("relaying");
    reloader.reload_until_stopped(&mut signals, |_| Ok(()))?;
    systemd::stopping("stopping", Default::default());
    tracing::info!("stopped");
    Ok(())
}
