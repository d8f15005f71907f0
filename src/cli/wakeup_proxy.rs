//! `rouse wakeup-proxy`.

use std::net::SocketAddr;
use std::sync::Arc;

use arc_swap::ArcSwap;

use super::daemon::{self, key_and_value};
use super::reload::Reloader;
use super::systemd;
use crate::config::Daemon;
use crate::config::listen_address;
use crate::io::host;
use crate::links::accept::Acceptor;
use crate::links::wakeup::ProxyServer;
use crate::links::{self, admin};
use crate::model::Tick;
use crate::server::{ServerError, bind, bind_admin};
use crate::wire::tls;

#[derive(clap::Args)]
pub struct Flags {
    /// Where push servers call [default: 127.0.0.1:9000, unless it listens behind TLS]
    #[arg(long, value_name = "ADDRESS", value_parser = listen_address)]
    listen: Option<SocketAddr>,
    /// The handsets' addresses, as in 10.0.0.0/8; may be repeated
    #[arg(long, visible_alias = "range", value_name = "RANGE")]
    ranges: Vec<String>,
    /// Where health checks and metrics are served [default: nowhere]
    #[arg(long, value_name = "ADDRESS", value_parser = listen_address)]
    admin_listen: Option<SocketAddr>,
    /// Any other setting, as in --set wakeup_proxy.tls_listen=0.0.0.0:9443
    #[arg(long, value_name = "KEY=VALUE", value_parser = key_and_value)]
    set: Vec<(String, String)>,
}

impl Flags {
    /// Returns the settings that the flags override, by key.
    pub fn settings(&self) -> Vec<(&str, String)> {
        let named = [
            ("wakeup_proxy.listen", self.listen.map(|at| at.to_string())),
            ("wakeup_proxy.ranges", (!self.ranges.is_empty()).then(|| self.ranges.join(","))),
            ("admin.listen", self.admin_listen.map(|at| at.to_string())),
        ];
        daemon::overrides(&self.set, named)
    }
}

/// Runs the proxy. SIGHUP reloads its certificates. A signal to stop ends it at once, since a server repeats any
/// call that was not answered.
pub fn run(reloader: Reloader) -> anyhow::Result<()> {
    let (settings, certificate) = (Arc::new(reloader.settings()), reloader.certificate());
    let proxy_settings = &settings.wakeup_proxy;
    let client_ca = proxy_settings.client_ca.as_deref().map(|path| ("wakeup_proxy.client_ca", path));
    // A reload builds the whole TLS configuration again, so that no session is resumed under a CA that has been
    // removed.
    let read_tls =
        || proxy_settings.tls_listen.map(|_| tls::server_config(&certificate, client_ca)).transpose();
    let tls = read_tls()?.map(|config| Arc::new(ArcSwap::new(config)));
    let mut signals = daemon::catch_stop_signals()?;
    let (metrics, runtime) =
        (reloader.metrics().clone(), links::start().map_err(ServerError::OutOfResources)?);
    let server = Arc::new(ProxyServer::new(&settings, &metrics, host::raise_open_files()));
    let check_offline_file =
        || server.set_offline(proxy_settings.offline_file.as_ref().is_some_and(|file| file.exists()));

    // Every port is bound before any is logged, so that a start that fails prints only its error.
    let open = |setting, address: Option<_>| address.map(|at| bind(setting, at, 1, &settings)).transpose();
    let admin = settings.admin.listen.map(|at| bind_admin(at, &settings, &certificate)).transpose()?;
    let secure = open("wakeup_proxy.tls_listen", proxy_settings.tls_listen)?;
    let plain = open("wakeup_proxy.listen", proxy_settings.plain_listen())?;
    reloader.log_startup_warnings();
    check_offline_file();
    if let Some((url, listener)) = admin {
        runtime.spawn(admin::serve_metrics(listener, Daemon::WakeupProxy, metrics));
        tracing::info!("admin on {url}");
    }
    if let Some(address) = proxy_settings.listen.filter(|address| !address.ip().is_loopback()) {
        tracing::warn!("the token crosses the network unencrypted to {address}; use wakeup_proxy.tls_listen");
    }
    for (bound, scheme, tls) in [(secure, "https", tls.clone()), (plain, "http", None)] {
        let Some((address, mut listener)) = bound else { continue };
        runtime.spawn(server.clone().serve(Acceptor::with_reloadable_tls(listener.remove(0), tls)));
        tracing::info!("listening on {scheme}://{address}");
    }
    systemd::ready("taking calls");
    while signals.pending().next().is_none() {
        std::thread::sleep(Tick::LENGTH);
        check_offline_file();
        reloader.reload_if_requested(|_| {
            if let Some((tls, config)) = tls.as_ref().zip(read_tls()?) {
                tls.store(config);
            }
            Ok(())
        });
    }
    systemd::stopping("stopping", Default::default());
    tracing::info!("stopped");
    Ok(())
}
