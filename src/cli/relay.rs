//! `rouse relay`.

use std::net::SocketAddr;
use std::sync::Arc;

use super::daemon::{self, key_and_value};
use super::reload::Reloader;
use super::systemd;
use crate::config::Settings;
use crate::counters::Totals;
use crate::io::host;
use crate::links::channel::Listeners;
use crate::links::{self, admin};
use crate::server::{bind, bind_admin, out_of_resources};
use crate::wire::tls::{Certificate, Renewal};

#[derive(clap::Args)]
pub struct Flags {
    /// Where nodes and services connect; may be repeated [default: 127.0.0.1:7001 and 127.0.0.1:7002]
    #[arg(long, value_name = "ADDRESS")]
    listen: Vec<SocketAddr>,
    /// Where health checks and metrics are served [default: nowhere]
    #[arg(long, value_name = "ADDRESS")]
    admin_listen: Option<SocketAddr>,
    /// Any other setting, as in --set relay.tls_listen=0.0.0.0:7443
    #[arg(long, value_name = "KEY=VALUE", value_parser = key_and_value)]
    set: Vec<(String, String)>,
}

impl Flags {
    /// The settings that the flags give, by key.
    pub fn settings(&self) -> Vec<(&str, String)> {
        let listen = self.listen.iter().map(SocketAddr::to_string).reduce(|all, next| all + "," + &next);
        let named = [("relay.listen", listen), ("admin.listen", self.admin_listen.map(|at| at.to_string()))];
        daemon::overrides(&self.set, named)
    }
}

/// SIGHUP reloads its certificate. Another signal ends it at once, since it holds nothing that its nodes do not.
pub fn run(mut reloader: Reloader) -> Result<(), String> {
    let (settings, certificate) = (reloader.settings(), Arc::<Certificate>::default());
    let Settings { relay, channel, .. } = &settings;
    let mut addresses = relay.listen.iter().chain(relay.tls_listen.iter()).peekable();
    if addresses.peek().is_none() {
        return Err("the relay has nowhere to listen: set relay.listen or relay.tls_listen".into());
    }
    if let Some(address) = addresses.find(|address| !address.ip().is_loopback() && channel.token.is_empty()) {
        return Err(format!("{address} is not a loopback address: set channel.token"));
    }
    let tls = match (&settings.tls.cert, &settings.tls.key) {
        _ if relay.tls_listen.is_empty() => None,
        (Some(_), Some(_)) => Some(certificate.server_config(&settings.tls)?),
        _ => {
            return Err(
                "relay.tls_listen needs a certificate: set tls.cert and tls.key to its PEM files".into()
            );
        }
    };
    let mut signals = daemon::begin()?;
    host::raise_open_files();
    let (settings, totals) = (Arc::new(settings), Arc::new(Totals::default()));
    reloader.count_in(&totals);
    let runtime = links::start().map_err(out_of_resources)?;
    if let Some(address) = settings.admin.listen {
        let (url, listener) = bind_admin(address, &settings, &certificate)?;
        runtime.spawn(admin::serve_metrics(listener, totals.clone()));
        tracing::info!("admin on {url}");
    }
    let listeners = Listeners::start(runtime, settings.clone(), totals.enrol());
    for (setting, addresses, tls) in [
        ("relay.tls_listen", &settings.relay.tls_listen, tls),
        ("relay.listen", &settings.relay.listen, None),
    ] {
        for address in addresses.iter() {
            let (address, mut listener) = bind(setting, *address, 1, &settings)?;
            listeners.add(listener.remove(0), tls.clone());
            tracing::info!("listening on {}://{address}", if tls.is_some() { "tls" } else { "tcp" });
        }
    }
    systemd::ready("relaying");
    reloader.heed_until(&mut signals, |new| certificate.renewal(&new.tls).map(Renewal::apply))?;
    systemd::stopping("stopping", Default::default());
    tracing::info!("stopped");
    Ok(())
}
