//! A monitor's TCP connection: blocks go out, and acks come back and trim the stream.

use std::convert::Infallible;
use std::io::{self, Cursor};
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::Monitors;
use super::entry::{Entry, Stop};
use super::reader::Reader;
use crate::links::accept::Socket;
use crate::links::accept::close;
use crate::model::Position;
use crate::protocols::monitor::Window;
use crate::protocols::monitor::frame::{self, Received};
use crate::store::{Attendance, Refusal, Request};

const READ_BYTES: usize = 4 << 10;

/// The acks of this long are one request to the store.
const TRIM_EVERY: Duration = Duration::from_millis(2);

/// Acks that were sent before a connection ended may not have been read yet. They get this long.
const LAST_ACKS_WITHIN: Duration = Duration::from_millis(50);

pub struct Consumer {
    monitors: Arc<Monitors>,
    entry: Arc<Entry>,
    awaits_acks: bool,
    window: watch::Sender<Window>,
    /// Every event before this has been received.
    received: watch::Sender<Position>,
}

enum Ending {
    /// All its input has been read.
    Left(String),
    BadFrame(&'static str),
    Cut(String),
}

impl Consumer {
    /// Once this returns, every event is recorded for it.
    pub async fn attend(monitors: &Arc<Monitors>, entry: &Arc<Entry>) -> Result<(Self, Reader), Refusal> {
        let definition = entry.definition();
        let reader = Reader::open(monitors, entry, definition.replays).await?;
        monitors.asker.ask(Request::ClaimMonitor { monitor: entry.id, attendance: Attendance::Take }).await?;
        entry.change(|state| {
            (state.is_active, state.last_connect) = (true, Some(monitors.clock.now().calendar))
        });
        let (monitors, entry, (window, received)) = (monitors.clone(), entry.clone(), Default::default());
        Ok((Self { monitors, entry, awaits_acks: definition.awaits_acks, window, received }, reader))
    }

    /// `input` came behind the ConnectRequest.
    pub async fn run(self, reader: Reader, socket: Socket, mut input: Vec<u8>, stop: Stop) {
        let (mut incoming, mut outgoing) = tokio::io::split(socket);
        let mut unsent = Cursor::new(frame::connect_response(frame::OK));
        let ending = tokio::select! {
            biased;
            why = stop => Ending::Cut(why.unwrap_or_default().into()),
            never = self.trim() => match never {},
            ending = self.receive(&mut incoming, &mut input) => ending,
            Err(error) = self.send(reader, &mut outgoing, &mut unsent) => Ending::Cut(error.to_string()),
        };
        // A frame that has been begun is finished, so that what follows it can be read.
        let mut last = unsent.get_ref()[unsent.position() as usize..].to_vec();
        let cause = match ending {
            Ending::Left(cause) => cause,
            Ending::BadFrame(cause) => {
                last.extend(frame::connect_response(frame::BAD_REQUEST));
                cause.into()
            }
            Ending::Cut(cause) => {
                _ = timeout(LAST_ACKS_WITHIN, self.receive(&mut incoming, &mut input)).await;
                cause
            }
        };
        let (asker, monitor, before) = (&self.monitors.asker, self.entry.id, *self.received.borrow());
        asker.tell(Request::Trim { stream: self.entry.stream(), before }).await;
        asker.tell(Request::ClaimMonitor { monitor, attendance: Attendance::Leave }).await;
        self.entry.change(|state| state.is_active = false);
        tracing::info!("monitor {monitor} has lost its consumer: {cause}");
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
            self.monitors.counters.monitors.sent.add(block.events.into());
            self.entry.change(|state| state.last_sent = Some(self.monitors.clock.now().calendar));
        }
    }

    async fn receive(&self, socket: &mut ReadHalf<Socket>, input: &mut Vec<u8>) -> Ending {
        loop {
            let mut taken = 0;
            let ending = loop {
                let (Received { block, status }, size) = match frame::read_received(&input[taken..]) {
                    Ok(Some(read)) => read,
                    Ok(None) => break None,
                    Err(cause) => break Some(Ending::BadFrame(cause)),
                };
                taken += size;
                match status {
                    _ if !self.awaits_acks => {}
                    frame::OK => self.acknowledge(block),
                    // A later ack would cover the block that it has failed on.
                    _ => break Some(Ending::Left(format!("it answered block {block} with {status}"))),
                }
            };
            input.drain(..taken);
            if let Some(ending) = ending {
                return ending;
            }
            input.reserve(READ_BYTES);
            match socket.read_buf(input).await {
                Ok(1..) => tokio::task::yield_now().await,
                Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => {
                    return Ending::Left(error.to_string());
                }
                _ => return Ending::Left("it closed the connection".into()),
            }
        }
    }

    fn acknowledge(&self, block: u16) {
        self.window.send_if_modified(|window| {
            window.acknowledge(block).map(|end| self.received.send_replace(end)).is_some()
        });
    }

    async fn trim(&self) -> Infallible {
        let mut received = self.received.subscribe();
        loop {
            _ = received.changed().await;
            let before = *received.borrow_and_update();
            self.monitors.asker.tell(Request::Trim { stream: self.entry.stream(), before }).await;
            sleep(TRIM_EVERY).await;
        }
    }
}

/// One frame to a write, and so to its own TLS records: Digi's client waits for the socket between frames,
/// and would not see one that its TLS library had already read.
async fn write(socket: &mut WriteHalf<Socket>, unsent: &mut Cursor<Vec<u8>>) -> io::Result<()> {
    socket.write_all_buf(unsent).await?;
    *unsent = Cursor::default();
    socket.flush().await
}
