//! A listener that may be plain or behind TLS, for monitors and for the admin port.

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rustls::ServerConfig;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::time::Instant;
use tokio_rustls::TlsAcceptor;

use super::Pause;
use super::door::{Door, Stranger};

/// A peer that may be silent for ever is probed after this long, in case it has vanished.
const PROBE_AFTER: Duration = Duration::from_secs(60);

/// How long a peer has to take its last bytes and close its own side.
pub const LINGER: Duration = Duration::from_secs(2);

/// A client that has just connected as a pause begins has so long to begin its request.
const REQUEST_GRACE: Duration = Duration::from_millis(100);

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

pub type Socket = Box<dyn Duplex>;

pub struct Listener {
    pub socket: std::net::TcpListener,
    pub tls: Option<Arc<ServerConfig>>,
    /// The time to finish TLS, and whatever else makes a peer known.
    pub patience: Duration,
    pub pause: Pause,
}

pub struct Newcomer {
    pub address: SocketAddr,
    pub place: Stranger,
    deadline: Instant,
}

impl Newcomer {
    /// Runs a step of its sign-in, or gives `None` if it is out of time or has lost its place.
    pub async fn greet<T>(&mut self, step: impl Future<Output = T>) -> Option<T> {
        self.place.greet(self.deadline.saturating_duration_since(Instant::now()), step).await
    }
}

impl Listener {
    /// Runs `greet` in a task of its own for each socket.
    pub async fn run<F: Future<Output = ()> + Send>(
        self,
        greet: impl FnOnce(Socket, Newcomer) -> F + Clone + Send + 'static,
    ) -> io::Result<()> {
        let (mut door, tls) = (Door::new(self.socket, self.pause)?, self.tls.map(TlsAcceptor::from));
        loop {
            let (socket, place) = door.accept().await;
            let Ok(address) = socket.peer_addr() else { continue };
            let probes = socket2::TcpKeepalive::new().with_time(PROBE_AFTER).with_interval(PROBE_AFTER);
            _ = socket2::SockRef::from(&socket).set_tcp_keepalive(&probes);
            let mut newcomer = Newcomer { address, place, deadline: Instant::now() + self.patience };
            let (tls, greet) = (tls.clone(), greet.clone());
            tokio::spawn(async move {
                let socket: Socket = match tls {
                    Some(tls) => Box::new(newcomer.greet(tls.accept(socket)).await?.ok()?),
                    None => Box::new(socket),
                };
                greet(socket, newcomer).await;
                Some(())
            });
        }
    }

    /// HTTP has no sign-in, so every socket stays a stranger, and has `patience` for each request's head. A pause
    /// closes each once its request has been answered.
    pub async fn serve_http(self, routes: Router) -> io::Result<()> {
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(self.patience);
        let pause = self.pause.clone();
        self.run(move |socket, mut newcomer: Newcomer| async move {
            let _busy = pause.busy();
            let mut connection =
                pin!(http.serve_connection(TokioIo::new(socket), TowerToHyperService::new(routes)));
            let serving = async {
                tokio::select! {
                    _ = connection.as_mut() => return,
                    () = async { pause.begun().await; tokio::time::sleep(REQUEST_GRACE).await } => {}
                }
                connection.as_mut().graceful_shutdown();
                _ = connection.await;
            };
            newcomer.place.greet(Duration::MAX, serving).await;
        })
        .await
    }
}

/// Closing with input unread would send a reset, which can destroy the `last` bytes before they are read.
pub async fn close(mut socket: impl AsyncRead + AsyncWrite + Unpin, last: &[u8]) {
    let closing = async {
        socket.write_all(last).await?;
        socket.shutdown().await?;
        tokio::io::copy(&mut socket, &mut tokio::io::sink()).await
    };
    _ = tokio::time::timeout(LINGER, closing).await;
}
