//! A socket's way from the monitor port to being a monitor's consumer.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use tokio::io::AsyncReadExt;

use super::Monitors;
use super::consumer::Consumer;
use super::entry::Entry;
use crate::links::accept::{LINGER, Listener, Newcomer, Socket, close};
use crate::protocols::monitor::Transport;
use crate::protocols::monitor::frame::{self, Connect};

/// A ConnectResponse's status, and the cause for the log.
type Refused = (u16, String);

pub async fn listen(monitors: Arc<Monitors>, listener: Listener) -> io::Result<()> {
    let greet = move |mut socket: Socket, mut newcomer: Newcomer| async move {
        let mut input = Vec::new();
        let named = newcomer.greet(identify(&monitors, &mut socket, &mut input)).await;
        let late = || Err((frame::BAD_REQUEST, "no ConnectRequest within limits.sign_in_timeout".into()));
        let (socket, (status, cause)) = match named.unwrap_or_else(late) {
            // A load balancer's health check says nothing, and is no news.
            Ok(None) => return,
            Ok(Some(entry)) => match seat(&monitors, entry, socket, input, newcomer.address).await {
                Ok(()) => return,
                Err(refused) => refused,
            },
            Err(refused) => (socket, refused),
        };
        monitors.counters.monitors.refusals.add(1);
        tracing::warn!("refused a monitor's consumer at {}: {cause}", newcomer.address);
        newcomer.place.greet(LINGER, close(socket, &frame::connect_response(status))).await;
    };
    listener.run(greet).await
}

/// Reads the ConnectRequest, and leaves in `input` what follows it. `None` if the peer has gone.
async fn identify(
    monitors: &Arc<Monitors>,
    socket: &mut Socket,
    input: &mut Vec<u8>,
) -> Result<Option<Arc<Entry>>, Refused> {
    loop {
        let read = frame::read_connect(input).map_err(|cause| (frame::BAD_REQUEST, cause.into()))?;
        if let Some((Connect { user, password, monitor }, size)) = read {
            let user = monitors.latest.load().monitor.authenticate(user, password).cloned();
            let user =
                user.ok_or((frame::FORBIDDEN, "its name and password are not in monitor.users".into()))?;
            input.drain(..size);
            let found = monitors.find(&user.name, monitor).await;
            return found.map(Some).map_err(|problem| {
                (if problem.0 == 404 { frame::BAD_REQUEST } else { problem.0 }, problem.1)
            });
        }
        if !socket.read_buf(input).await.is_ok_and(|size| size > 0) {
            return Ok(None);
        }
    }
}

/// Puts the consumer in place of any other.
async fn seat(
    monitors: &Arc<Monitors>,
    entry: Arc<Entry>,
    socket: Socket,
    input: Vec<u8>,
    address: SocketAddr,
) -> Result<(), (Socket, Refused)> {
    let mut seat = entry.seat.lock().await;
    if seat.is_deleted || entry.definition().transport != Transport::Tcp {
        return Err((socket, (frame::BAD_REQUEST, format!("monitor {} is not a TCP monitor", entry.id))));
    }
    seat.empty("another has taken its place").await;
    match Consumer::attend(monitors, &entry).await {
        Ok((consumer, reader)) => {
            tracing::info!("monitor {} has a consumer at {address}", entry.id);
            seat.fill(|stop| consumer.run(reader, socket, input, stop));
            Ok(())
        }
        Err(refusal) => Err((socket, (frame::UNAVAILABLE, refusal.cause().into()))),
    }
}
