//! A monitor's TCP connection: blocks go out, and acks come back and trim the stream.

use std::convert::Infallible;
use std::io::{self, Cursor};
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::context::Context;
use super::entry::{Entry, StopReason, StopSignal};
use super::reader::Reader;
use crate::links::BoxedError;
use crate::links::accept::{Socket, close};
use crate::model::Position;
use crate::protocols::monitor::Window;
use crate::protocols::monitor::frame::{self, Received};
use crate::store::{MonitorClaim, Refusal, Request};

const READ_BYTES: usize = 4 << 10;

/// The acks that come within this time become one request to the store.
const TRIM_EVERY: Duration = Duration::from_millis(2);

/// When the server ends a connection, it goes on reading acks for this long, since some may be in flight.
const LAST_ACKS_WITHIN: Duration = Duration::from_millis(50);

pub struct Consumer {
    context: Arc<Context>,
    entry: Arc<Entry>,
    awaits_acks: bool,
    window: watch::Sender<Window>,
    /// The consumer has received every event before this position.
    received: watch::Sender<Position>,
}

/// Why a consumer's connection ends.
#[derive(Debug, thiserror::Error)]
enum Ending {
    #[error("it closed the connection")]
    Closed,
    #[error(transparent)]
    ReadFailed(io::Error),
    #[error("it answered block {block} with {status}")]
    BlockRefused { block: u16, status: u16 },
    #[error(transparent)]
    BadFrame(BoxedError),
    #[error(transparent)]
    WriteFailed(io::Error),
    #[error(transparent)]
    Stopped(StopReason),
}

impl Consumer {
    /// Claims the monitor for a new consumer. Once this returns, the store records every event for it.
    pub async fn claim(context: &Arc<Context>, entry: &Arc<Entry>) -> Result<(Self, Reader), Refusal> {
        let definition = entry.definition();
        let reader = Reader::open(context, entry, definition.replays).await?;
        context.store.request(Request::ClaimMonitor { monitor: entry.id, claim: MonitorClaim::Take }).await?;
        entry.update(|state| {
            (state.is_active, state.last_connect) = (true, Some(context.clock.now().calendar))
        });
        let (context, entry, (window, received)) = (context.clone(), entry.clone(), Default::default());
        Ok((Self { context, entry, awaits_acks: definition.awaits_acks, window, received }, reader))
    }

    /// Serves the consumer until its connection ends. `input` is what has been read after the ConnectRequest.
    pub async fn run(self, reader: Reader, socket: Socket, mut input: Vec<u8>, stop: StopSignal) {
        let (mut incoming, mut outgoing) = tokio::io::split(socket);
        let mut unsent = Cursor::new(frame::connect_response(frame::OK));
        let ending = tokio::select! {
            biased;
            reason = stop => Ending::Stopped(reason.unwrap_or(StopReason::Deleted)),
            never = self.trim() => match never {},
            ending = self.receive(&mut incoming, &mut input) => ending,
            Err(error) = self.send(reader, &mut outgoing, &mut unsent) => Ending::WriteFailed(error),
        };
        // A partly written frame is finished, so that the consumer can parse what follows it.
        let mut last = unsent.get_ref()[unsent.position() as usize..].to_vec();
        match ending {
            Ending::Closed | Ending::ReadFailed(_) | Ending::BlockRefused { .. } => {}
            Ending::BadFrame(_) => last.extend(frame::connect_response(frame::BAD_REQUEST)),
            Ending::WriteFailed(_) | Ending::Stopped(_) => {
                _ = timeout(LAST_ACKS_WITHIN, self.receive(&mut incoming, &mut input)).await;
            }
        }
        let (store, monitor, before) = (&self.context.store, self.entry.id, *self.received.borrow());
        store.send(Request::Trim { stream: self.entry.stream(), before }).await;
        store.send(Request::ClaimMonitor { monitor, claim: MonitorClaim::Release }).await;
        self.entry.update(|state| state.is_active = false);
        tracing::info!("monitor {monitor} has lost its consumer: {ending}");
        tokio::spawn(async move { close(incoming.unsplit(outgoing), &last).await });
    }

    async fn send(
        &self,
        mut reader: Reader,
        socket: &mut WriteHalf<Socket>,
        unsent: &mut Cursor<Vec<u8>>,
    ) -> io::Result<Infallible> {
        let mut window = self.window.subscribe();
        write(socket, unsent).await?;
        loop {
            _ = window.wait_for(Window::has_room).await;
            let (block, mut id) = (reader.next_block().await, 0);
            self.window.send_modify(|window| id = window.add(block.end));
            *unsent = Cursor::new(frame::publish_message(id, &block));
            write(socket, unsent).await?;
            if !self.awaits_acks {
                self.acknowledge(id);
            }
            self.context.counters.monitors.sent.add(block.events.into());
            self.entry.update(|state| state.last_sent = Some(self.context.clock.now().calendar));
        }
    }

    async fn receive(&self, socket: &mut ReadHalf<Socket>, input: &mut Vec<u8>) -> Ending {
        loop {
            let mut taken = 0;
            let ending = loop {
                let (Received { block, status }, size) = match frame::parse_received(&input[taken..]) {
                    Ok(Some(read)) => read,
                    Ok(None) => break None,
                    Err(error) => break Some(Ending::BadFrame(error.into())),
                };
                taken += size;
                if !self.awaits_acks {
                    continue;
                }
                if status != frame::OK {
                    // The connection must end, since a later ack would also cover the block that has failed.
                    break Some(Ending::BlockRefused { block, status });
                }
                self.acknowledge(block);
            };
            input.drain(..taken);
            if let Some(ending) = ending {
                return ending;
            }
            input.reserve(READ_BYTES);
            match socket.read_buf(input).await {
                Ok(1..) => tokio::task::yield_now().await,
                Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => {
                    return Ending::ReadFailed(error);
                }
                _ => return Ending::Closed,
            }
        }
    }

    fn acknowledge(&self, block: u16) {
        self.window.send_if_modified(|window| {
            let Some(end) = window.acknowledge(block) else { return false };
            self.received.send_replace(end);
            true
        });
    }

    async fn trim(&self) -> Infallible {
        let mut received = self.received.subscribe();
        loop {
            _ = received.changed().await;
            let before = *received.borrow_and_update();
            self.context.store.send(Request::Trim { stream: self.entry.stream(), before }).await;
            sleep(TRIM_EVERY).await;
        }
    }
}

/// Writes one frame and flushes, so that each frame has its own TLS records. Digi's client waits on the socket
/// between frames, and would miss one that its TLS library had already read.
async fn write(socket: &mut WriteHalf<Socket>, unsent: &mut Cursor<Vec<u8>>) -> io::Result<()> {
    socket.write_all_buf(unsent).await?;
    *unsent = Cursor::default();
    socket.flush().await
}
