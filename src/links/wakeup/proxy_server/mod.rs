//! The sockets of `rouse wakeup-proxy`: it accepts push servers' calls, and sends the wake-ups.

mod connection;
mod tracked_socket;

use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::StatusCode;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::sender::{WakeSender, send_tcp};
use crate::config::{Limits, Settings, Size};
use crate::links::accept::{Acceptor, ConnectionLimit};
use crate::log::LogThrottle;
use crate::metrics::Metrics;
use crate::model::Clock;
use crate::protocols::wakeup_proxy::{Proxy, Response, WakeRequest, text, too_many_requests};

/// A call's form is about 60 bytes.
const BODY_MAX: Size = Size::kibibytes(4);

/// The open files that are reserved for other uses than callers and TCP wake-ups.
const SPARE_FILES: usize = 64;

/// Each unauthenticated connection may hold a request's head, so this also limits their memory.
const UNAUTHENTICATED_MAX: usize = 1024;

pub struct ProxyServer {
    limits: Limits,
    clock: Clock,
    proxy: Mutex<Proxy>,
    /// The two kinds of connection have separate limits, so that stalled callers cannot evict a push server.
    unauthenticated: Arc<ConnectionLimit>,
    authenticated: Arc<ConnectionLimit>,
    sender: WakeSender,
    tcp_permits: Arc<Semaphore>,
    tcp_timeout: Duration,
    refusal_log: LogThrottle,
    metrics: Arc<Metrics>,
}

impl ProxyServer {
    pub fn new(settings: &Arc<Settings>, metrics: &Arc<Metrics>, open_files: usize) -> Self {
        let limits = &settings.limits;
        let tcp_wakeups_max = usize::from(settings.wakeup_proxy.tcp_connections);
        let mut connections_max = open_files.saturating_sub(tcp_wakeups_max + SPARE_FILES);
        if limits.connections != 0 {
            connections_max = connections_max.min(limits.connections);
        }
        let unauthenticated_max = (connections_max / 2).clamp(1, UNAUTHENTICATED_MAX);
        metrics.wakeup_proxy.online.set(1);
        Self {
            limits: Limits { http_body: BODY_MAX, ..limits.clone() },
            clock: Clock::start(),
            proxy: Proxy::new(settings.clone()).into(),
            unauthenticated: ConnectionLimit::new(unauthenticated_max),
            authenticated: ConnectionLimit::new(connections_max.saturating_sub(unauthenticated_max).max(1)),
            sender: WakeSender::new(metrics.add_writer()),
            tcp_permits: Semaphore::new(tcp_wakeups_max).into(),
            tcp_timeout: *settings.wakeup_proxy.tcp_timeout,
            refusal_log: LogThrottle::default(),
            metrics: metrics.clone(),
        }
    }

    pub fn set_offline(&self, is_offline: bool) {
        self.metrics.wakeup_proxy.online.set((!is_offline).into());
        if std::mem::replace(&mut self.proxy.lock().is_offline, is_offline) != is_offline {
            tracing::info!("switched {} by wakeup_proxy.offline_file", if is_offline { "off" } else { "on" });
        }
    }

    /// Serves one listener for ever. All of a proxy's listeners share its limits on connections.
    pub async fn serve(self: Arc<Self>, acceptor: Acceptor) -> io::Result<()> {
        let acceptor = acceptor.with_limit(self.unauthenticated.clone());
        acceptor
            .run(move |incoming, unauthenticated| connection::run(self.clone(), incoming, unauthenticated))
            .await
    }

    async fn wake(&self, request: WakeRequest) -> Response {
        match request {
            WakeRequest::Udp(target) => match self.sender.send_udp(target).await {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                    return text(
                        StatusCode::BAD_REQUEST,
                        "ip is a broadcast address, or barred by this host",
                    );
                }
                Err(_) => return text(StatusCode::BAD_GATEWAY, "The datagram could not be sent"),
            },
            // The caller is answered at once, so it neither waits for a handset nor learns which ports are open.
            WakeRequest::Tcp(target) => {
                let Ok(permit) = self.tcp_permits.clone().try_acquire_owned() else {
                    return too_many_requests("over wakeup_proxy.tcp_connections");
                };
                let sending = timeout(self.tcp_timeout, send_tcp(target));
                let metrics = self.metrics.clone();
                tokio::spawn(async move {
                    let outcome = match sending.await {
                        Ok(sent) if sent.is_ok() => "sent",
                        Ok(_) => "failed",
                        Err(_) => "timed_out",
                    };
                    drop(permit);
                    metrics.wakeup_proxy.tcp_wakeups.series([outcome]).add(1);
                });
            }
        }
        text(StatusCode::OK, "Accepted")
    }

    fn count_reply(&self, status: u16) {
        self.metrics.wakeup_proxy.replies.series([&status.to_string()]).add(1);
    }

    fn log_refusal(&self, peer: SocketAddr, cause: impl Display) {
        if self.refusal_log.is_due() {
            tracing::warn!("refused a call from {peer}: {cause}");
        }
    }
}
