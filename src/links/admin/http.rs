//! Serves HTTP on the admin port's connections.

use std::io;
use std::pin::pin;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;

use crate::links::Pause;
use crate::links::accept::{Acceptor, Socket};

/// How long a client that connected just as a pause began has to start its request.
const REQUEST_GRACE: Duration = Duration::from_millis(100);

pub struct AdminListener {
    pub acceptor: Acceptor,
    /// The time that a client has for the TLS handshake, and for each request's head.
    pub timeout: Duration,
}

impl AdminListener {
    /// HTTP has no sign-in, so every connection counts as unauthenticated for as long as it is open.
    pub(super) async fn serve(self, routes: Router) -> io::Result<()> {
        let Self { acceptor, timeout } = self;
        let pause = acceptor.pause().clone();
        let serving = acceptor.run(move |incoming, mut unauthenticated| {
            let (routes, pause) = (routes.clone(), pause.clone());
            async move {
                incoming.enable_keepalive();
                let established = unauthenticated.within(timeout, incoming.establish()).await?.ok()?;
                let serving = serve_connection(established.socket, routes, timeout, pause);
                unauthenticated.within(Duration::MAX, serving).await
            }
        });
        serving.await
    }
}

/// Serves requests until the client leaves. A pause closes the connection once its request has been answered.
async fn serve_connection(socket: Socket, routes: Router, head_timeout: Duration, pause: Pause) {
    let _busy = pause.busy();
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(head_timeout);
    let mut connection =
        pin!(builder.serve_connection(TokioIo::new(socket), TowerToHyperService::new(routes)));
    let paused = async {
        pause.begun().await;
        tokio::time::sleep(REQUEST_GRACE).await;
    };
    tokio::select! {
        _ = connection.as_mut() => return,
        () = paused => {}
    }
    connection.as_mut().graceful_shutdown();
    _ = connection.await;
}
