//! The sockets of `rouse wakeup-proxy`: it accepts push servers' calls, and sends the wake-ups.

mod exchange;
mod lobby;

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use rustls::ServerConfig;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_rustls::TlsAcceptor;

use self::exchange::Exchange;
use self::lobby::Lobby;
use super::radio::{self, Radio};
use crate::config::{Limits, Settings, Size};
use crate::log::Complaint;
use crate::metrics::Metrics;
use crate::model::Clock;
use crate::protocols::wakeup_proxy::{Caller, Order, Proxy, text, too_many};
use crate::wire::http::{Response, Status};
use crate::wire::tls::cause;

/// A call's form is some 60 bytes.
const BODY_MAX: Size = Size::kibibytes(4);

/// Open files other than callers' and TCP wake-ups'.
const SPARE_FILES: usize = 64;

/// How long a listener is left alone after an accept fails for want of descriptors or memory.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

const BAD_GATEWAY: Status = Status { code: 502, phrase: "Bad Gateway" };

pub struct Station {
    limits: Limits,
    clock: Clock,
    proxy: Mutex<Proxy>,
    lobby: Mutex<Lobby>,
    radio: Radio,
    knocks: Arc<Semaphore>,
    knock_timeout: Duration,
    refusal: Complaint,
    metrics: Arc<Metrics>,
}

impl Station {
    pub fn new(settings: &Arc<Settings>, metrics: &Arc<Metrics>, open_files: usize) -> Self {
        let (limits, knocks) = (&settings.limits, usize::from(settings.wakeup_proxy.tcp_connections));
        let room = open_files.saturating_sub(knocks + SPARE_FILES);
        metrics.wakeup_proxy.online.set(1);
        Self {
            limits: Limits { http_body: BODY_MAX, ..limits.clone() },
            clock: Clock::start(),
            proxy: Proxy::new(settings.clone()).into(),
            lobby: Lobby::new(if limits.connections == 0 { room } else { room.min(limits.connections) })
                .into(),
            radio: Radio::new(metrics.add_writer()),
            knocks: Semaphore::new(knocks).into(),
            knock_timeout: *settings.wakeup_proxy.tcp_timeout,
            refusal: Complaint::default(),
            metrics: metrics.clone(),
        }
    }

    pub fn set_offline(&self, is_offline: bool) {
        self.metrics.wakeup_proxy.online.set((!is_offline).into());
        if std::mem::replace(&mut self.proxy.lock().is_offline, is_offline) != is_offline {
            tracing::info!("switched {} by wakeup_proxy.offline_file", if is_offline { "off" } else { "on" });
        }
    }

    pub async fn accept(
        self: Arc<Self>,
        listener: std::net::TcpListener,
        tls: Option<Arc<ArcSwap<ServerConfig>>>,
    ) -> io::Result<()> {
        let listener = TcpListener::from_std(listener)?;
        loop {
            let Ok((socket, peer)) = listener.accept().await else {
                sleep(ACCEPT_PAUSE).await;
                continue;
            };
            let (station, tls) = (self.clone(), tls.as_ref().map(|tls| tls.load_full().into()));
            self.lobby.lock().enter(|connection| {
                let serve = async move {
                    let exchange =
                        Exchange { station: station.clone(), connection, peer, caller: Caller::default() };
                    _ = station.serve(exchange, socket, tls).await;
                    station.lobby.lock().leave(connection);
                };
                tokio::spawn(serve).abort_handle()
            });
            // Lets the newcomer be heard, and whoever made way for it close, before the next comes in.
            tokio::task::yield_now().await;
        }
    }

    async fn serve(
        &self,
        mut exchange: Exchange,
        socket: TcpStream,
        tls: Option<TlsAcceptor>,
    ) -> io::Result<()> {
        let deadline = Instant::now() + *self.limits.request_timeout;
        let Some(tls) = tls else { return exchange.run(socket, deadline).await };
        let stream = timeout_at(deadline, tls.accept(socket)).await?.inspect_err(|error| {
            // A load balancer's health check says nothing, and is no news.
            if error.kind() == ErrorKind::InvalidData {
                self.turn_away(exchange.peer, &format!("TLS failed: {}", cause(error)));
            }
        })?;
        exchange.caller.has_certificate = stream.get_ref().1.peer_certificates().is_some();
        exchange.run(stream, deadline).await
    }

    async fn wake(&self, order: Order) -> Response {
        match order {
            Order::Udp(target) => match self.radio.send(target).await {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                    return text(Status::BAD_REQUEST, "ip is a broadcast address, or barred by this host");
                }
                _ => return text(BAD_GATEWAY, "The datagram could not be sent"),
            },
            // The caller is not kept waiting on a handset, nor told which ports are open.
            Order::Tcp(target) => {
                let Ok(permit) = self.knocks.clone().try_acquire_owned() else {
                    return too_many("over wakeup_proxy.tcp_connections");
                };
                let (knock, metrics) =
                    (timeout(self.knock_timeout, radio::knock(target)), self.metrics.clone());
                tokio::spawn(async move {
                    let outcome = knock.await.map_or("timed_out", |sent| sent.map_or("failed", |()| "sent"));
                    drop(permit);
                    metrics.wakeup_proxy.tcp_wakeups.series([outcome]).add(1);
                });
            }
        }
        text(Status::OK, "Accepted")
    }

    fn count(&self, status: Status) {
        self.metrics.wakeup_proxy.replies.series([&status.code.to_string()]).add(1);
    }

    fn turn_away(&self, peer: SocketAddr, cause: &str) {
        if self.refusal.is_due() {
            tracing::warn!("refused a call from {peer}: {cause}");
        }
    }
}
