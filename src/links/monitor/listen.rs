//! The monitor port: authenticates each connection, and makes it the consumer of the monitor that it names.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use tokio::io::AsyncReadExt;
use tokio::time::Instant;

use super::Monitors;
use super::consumer::Consumer;
use super::entry::{Entry, StopReason};
use crate::links::BoxedError;
use crate::links::accept::{Acceptor, Incoming, LINGER, Socket, Unauthenticated, close};
use crate::protocols::monitor::Transport;
use crate::protocols::monitor::frame::{self, Connect};
use crate::protocols::monitor::service::HttpError;
use crate::store::Refusal;

/// Why a consumer is refused. The consumer gets only the status, and the message goes to the log.
#[derive(Debug, thiserror::Error)]
enum ConnectError {
    #[error("no ConnectRequest within limits.sign_in_timeout")]
    TimedOut,
    #[error(transparent)]
    Malformed(BoxedError),
    #[error("its name and password are not in monitor.users")]
    Unauthorized,
    #[error("{cause}")]
    Lookup { status: u16, cause: String },
    #[error("monitor {0} is not a TCP monitor")]
    NotTcp(u32),
    #[error("{}", .0.cause())]
    Store(Refusal),
}

impl ConnectError {
    fn status(&self) -> u16 {
        match self {
            Self::TimedOut | Self::Malformed(_) | Self::NotTcp(_) | Self::Lookup { status: 404, .. } => {
                frame::BAD_REQUEST
            }
            Self::Unauthorized => frame::FORBIDDEN,
            Self::Lookup { status, .. } => *status,
            Self::Store(_) => frame::UNAVAILABLE,
        }
    }
}

pub async fn listen(monitors: Arc<Monitors>, acceptor: Acceptor) -> io::Result<()> {
    acceptor.run(move |incoming, unauthenticated| serve(monitors.clone(), incoming, unauthenticated)).await
}

async fn serve(monitors: Arc<Monitors>, incoming: Incoming, mut unauthenticated: Unauthenticated) {
    incoming.enable_keepalive();
    // The TLS handshake and the ConnectRequest share one timeout.
    let (timeout, accepted_at) = (*monitors.context.settings.limits.sign_in_timeout, Instant::now());
    let Some(Ok(established)) = unauthenticated.within(timeout, incoming.establish()).await else { return };
    let (mut socket, mut input) = (established.socket, Vec::new());
    let time_left = timeout.saturating_sub(accepted_at.elapsed());
    let identified = unauthenticated.within(time_left, identify(&monitors, &mut socket, &mut input)).await;
    let (socket, error) = match identified.unwrap_or(Err(ConnectError::TimedOut)) {
        // A load balancer's health check closes without sending anything, and is not worth logging.
        Ok(None) => return,
        Ok(Some(entry)) => {
            match start_consumer(&monitors, entry, socket, input, unauthenticated.peer).await {
                Ok(()) => return,
                Err(refused) => refused,
            }
        }
        Err(error) => (socket, error),
    };
    monitors.context.counters.monitors.refusals.add(1);
    tracing::warn!("refused a monitor's consumer at {}: {error}", unauthenticated.peer);
    unauthenticated.within(LINGER, close(socket, &frame::connect_response(error.status()))).await;
}

/// Reads the ConnectRequest and returns its monitor, or `None` if the peer has closed. Later bytes are left in
/// `input`.
async fn identify(
    monitors: &Arc<Monitors>,
    socket: &mut Socket,
    input: &mut Vec<u8>,
) -> Result<Option<Arc<Entry>>, ConnectError> {
    loop {
        let read =
            frame::parse_connect(input).map_err(|error| ConnectError::Malformed(BoxedError::from(error)))?;
        if let Some((Connect { user, password, monitor }, size)) = read {
            let user = monitors.context.latest.load().monitor.authenticate(user, password).cloned();
            let user = user.ok_or(ConnectError::Unauthorized)?;
            input.drain(..size);
            let found = monitors.find(&user.name, monitor).await;
            return found
                .map(Some)
                .map_err(|HttpError(status, cause)| ConnectError::Lookup { status, cause });
        }
        if !socket.read_buf(input).await.is_ok_and(|size| size > 0) {
            return Ok(None);
        }
    }
}

/// Makes the socket the monitor's consumer, in place of any other. After an error the socket is returned.
async fn start_consumer(
    monitors: &Arc<Monitors>,
    entry: Arc<Entry>,
    socket: Socket,
    input: Vec<u8>,
    address: SocketAddr,
) -> Result<(), (Socket, ConnectError)> {
    let mut sender = entry.sender.lock().await;
    if sender.is_deleted || entry.definition().transport != Transport::Tcp {
        return Err((socket, ConnectError::NotTcp(entry.id)));
    }
    sender.stop(StopReason::Replaced).await;
    match Consumer::claim(&monitors.context, &entry).await {
        Ok((consumer, reader)) => {
            tracing::info!("monitor {} has a consumer at {address}", entry.id);
            sender.start(|stop| consumer.run(reader, socket, input, stop));
            Ok(())
        }
        Err(refusal) => Err((socket, ConnectError::Store(refusal))),
    }
}
