//! One XMPP connection: reads stanzas, submits their messages to the store, and writes answers and upstream
//! messages.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};

use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::Shared;
use super::outbox::OutboxReader;
use crate::config::Sender;
use crate::links::accept::{Incoming, Socket, Unauthenticated};
use crate::links::or_pending;
use crate::links::store_client::{PendingReply, StoreClient};
use crate::metrics::Stanza;
use crate::protocols::Site;
use crate::protocols::gcm::xmpp::{Pending, Session, Step, write_message};
use crate::queue::RETRY_AFTER;
use crate::store::{Reply, Request, RequestTimer};
use crate::wire::xmpp::{Reader, StreamError, Writer};

/// The most messages that may await their answer. One more is read and held, so that the acks before it still
/// count.
const PENDING_MAX: usize = 1000;

const READ_BYTES: usize = 32 << 10;

/// With this much unsent, no upstream message is added; with four times as much, input waits too.
const UNSENT_BYTES_MAX: usize = 256 << 10;

/// How long a closing connection has to take its last output and close its own side.
const LINGER: Duration = Duration::from_secs(5);

const TOO_SLOW: StreamError =
    StreamError::new("connection-timeout", "not signed in within limits.sign_in_timeout");
const TOO_MANY: StreamError = StreamError::new("resource-constraint", "the sender is at gcm.connections");
const REVOKED: StreamError = StreamError::new("reset", "this id and key are no longer in gcm.senders");
const STOPPING: StreamError = StreamError::new("system-shutdown", "the server is stopping");

struct Connection {
    shared: Arc<Shared>,
    store: StoreClient,
    input: ReadHalf<Socket>,
    output: WriteHalf<Socket>,
    reader: Reader,
    writer: Writer,
    /// Whether TLS may be holding output back.
    is_unflushed: bool,
    session: Session,
    sites: watch::Receiver<Arc<Site>>,
    /// The sender that has signed in.
    sender: Option<Sender>,
    /// `None` until the sender has signed in.
    upstream: Option<OutboxReader>,
    /// Messages that await the store's reply, oldest first.
    pending: VecDeque<(PendingReply, (Pending, RequestTimer))>,
    /// A message that waits for room in `pending`, or in the store's queue.
    held: Option<(Request, Pending)>,
    drain: watch::Receiver<Option<Instant>>,
    /// When the connection is closed. It is set once the sender has been told of a drain.
    closes_at: Option<Instant>,
    /// Set once no more input is to be read. It holds the error with which the stream ends, if any.
    ending: Option<Option<StreamError>>,
}

pub async fn run(
    incoming: Incoming,
    mut unauthenticated: Unauthenticated,
    shared: Arc<Shared>,
) -> io::Result<()> {
    let settings = shared.site.borrow().settings.clone();
    let limits = &settings.limits;
    let keepalive = TcpKeepalive::new()
        .with_time(limits.silence.clamp(Duration::from_secs(1), Duration::from_secs(3600)));
    SockRef::from(&incoming.tcp).set_tcp_keepalive(&keepalive.with_interval(Duration::from_secs(10)))?;
    incoming.tcp.set_nodelay(true)?;
    let Some(established) = unauthenticated.within(*limits.request_timeout, incoming.establish()).await
    else {
        return Ok(());
    };
    let mut connection = Connection::new(established?.socket, shared.clone());
    match unauthenticated
        .within(*limits.sign_in_timeout, connection.serve_until(|connection| connection.upstream.is_some()))
        .await
    {
        Some(outcome) => outcome?,
        None => connection.end(Some(TOO_SLOW)),
    }
    if connection.upstream.is_none() {
        return unauthenticated.within(LINGER, connection.close()).await.unwrap_or(Ok(()));
    }
    drop(unauthenticated);
    shared.publish_connection_count();
    let outcome = match connection.serve_until(|_| false).await {
        Ok(()) => timeout(LINGER, connection.close()).await.unwrap_or(Ok(())),
        failure => failure,
    };
    drop(connection);
    shared.publish_connection_count();
    outcome
}

impl Connection {
    fn new(stream: Socket, shared: Arc<Shared>) -> Self {
        let (input, output) = tokio::io::split(stream);
        let mut drain = shared.closes_at.subscribe();
        drain.mark_changed();
        let sites = shared.site.subscribe();
        let site = sites.borrow().clone();
        Self {
            store: shared.store.on_random_queue(),
            input,
            output,
            reader: Reader::new(site.settings.limits.nesting),
            writer: Writer::default(),
            is_unflushed: false,
            session: Session::new(site),
            sites,
            sender: None,
            upstream: None,
            pending: VecDeque::new(),
            held: None,
            drain,
            closes_at: None,
            ending: None,
            shared,
        }
    }

    /// Serves until `is_done`, or until the stream is ending and every message in it has been answered.
    async fn serve_until(&mut self, is_done: impl Fn(&Self) -> bool) -> io::Result<()> {
        loop {
            self.advance();
            // Answers are owed for as long as the sender takes to read them, unless the server is stopping.
            let owes_answers =
                !self.writer.output.is_empty() && self.ending == Some(None) && self.closes_at.is_none();
            if is_done(self)
                || self.ending.is_some() && self.pending.is_empty() && self.held.is_none() && !owes_answers
            {
                return Ok(());
            }
            self.wait().await?;
        }
    }

    /// Does all the work that needs no waiting.
    fn advance(&mut self) {
        if self.sites.has_changed().unwrap_or(false) {
            self.on_reload();
        }
        while let Some(reply) = self.pending.front_mut().and_then(|(reply, _)| reply.try_reply()) {
            self.answer(reply);
        }
        if let Some((request, pending)) = self.held.take() {
            self.submit(request, pending);
        }
        let now = self.store.clock.now().time;
        while self.may_read() {
            let step = match self.reader.next(self.session.stanza_bytes_max()) {
                Ok(Some(event)) => self.session.handle(event, now, &mut self.writer),
                Ok(None) => break,
                Err(error) => Step::End(Some(error)),
            };
            self.apply(step);
        }
        while self.writer.output.len() < UNSENT_BYTES_MAX
            && let Some(message) = self.upstream.as_ref().and_then(OutboxReader::poll_message)
        {
            write_message(&message, &mut self.writer);
            self.count(Stanza::Upstream);
        }
    }

    fn may_read(&self) -> bool {
        self.ending.is_none() && self.held.is_none() && self.writer.output.len() < 4 * UNSENT_BYTES_MAX
    }

    fn apply(&mut self, step: Step) {
        // The specification's example has no bind, so a first message also starts the upstream messages.
        if matches!(step, Step::Bound | Step::Ask(..) | Step::Answered { .. })
            && self.ending.is_none()
            && let Some(upstream) = &mut self.upstream
        {
            upstream.start_receiving();
        }
        match step {
            Step::Done | Step::Bound => {}
            Step::SignIn(sender) => self.sign_in(sender),
            Step::Ask(request, pending) => self.submit(request, pending),
            Step::Answered { is_ack } => self.count(if is_ack { Stanza::Ack } else { Stanza::Nack }),
            Step::Acknowledge { to, message_id } => {
                if self.upstream.as_ref().is_some_and(|upstream| upstream.acknowledge(&to, &message_id)) {
                    self.count(Stanza::UpstreamAck);
                }
            }
            Step::End(error) => self.end(error),
        }
    }

    fn sign_in(&mut self, sender: usize) {
        let gcm = &self.session.site.settings.gcm;
        let outbox = self.shared.outbox(&gcm.senders[sender], gcm.window);
        let Some(upstream) = OutboxReader::new(outbox, gcm.connections) else {
            return self.end(Some(TOO_MANY));
        };
        (self.upstream, self.sender) = (Some(upstream), Some(gcm.senders[sender].clone()));
        self.session.admit(sender, &mut self.writer);
    }

    fn submit(&mut self, request: Request, pending: Pending) {
        let timer = RequestTimer::begin(&request);
        let submitted =
            if self.pending.len() < PENDING_MAX { self.store.try_submit_mail(request) } else { Err(request) };
        match submitted {
            Ok(reply) => self.pending.push_back((reply, (pending, timer))),
            Err(request) => self.held = Some((request, pending)),
        }
    }

    fn answer(&mut self, reply: Reply) {
        if let Some((_, (pending, timer))) = self.pending.pop_front() {
            timer.end(&reply, &self.shared.counters);
            let step = pending.answer(Some(reply), &mut self.writer);
            self.apply(step);
        }
    }

    fn count(&self, stanza: Stanza) {
        self.shared.counters.stanzas[stanza as usize].add(1);
    }

    fn end(&mut self, error: Option<StreamError>) {
        self.ending.get_or_insert(error);
        if let Some(upstream) = &mut self.upstream {
            upstream.stop_receiving();
        }
    }

    /// Waits for one event and handles it. Cancelling this loses nothing.
    async fn wait(&mut self) -> io::Result<()> {
        let (may_read, is_store_full) =
            (self.may_read(), self.held.is_some() && self.pending.len() < PENDING_MAX);
        let has_output = self.is_unflushed || !self.writer.output.is_empty();
        let assigned = self.upstream.as_ref().map(|upstream| upstream.assigned.clone().notified_owned());
        let closes_at = if self.ending.is_none() { self.closes_at } else { None };
        self.reader.input.reserve(if self.upstream.is_some() { READ_BYTES } else { 1024 });
        let mut input = (&mut self.input).take(READ_BYTES as u64);
        tokio::select! {
            size = input.read_buf(&mut self.reader.input), if may_read => {
                // A sender that has stopped sending may still be waiting for its answers.
                if !matches!(size, Ok(1..)) {
                    self.end(None);
                }
                // Other tasks get their turn, however fast this sender is.
                tokio::task::yield_now().await;
            }
            size = send(&mut self.output, &self.writer.output), if has_output => {
                let size = size?;
                self.writer.output.drain(..size);
                self.is_unflushed = size > 0;
            }
            reply = or_pending(self.pending.front_mut().map(|(reply, _)| reply)) => self.answer(reply),
            () = or_pending(assigned) => {}
            () = or_pending(is_store_full.then(|| sleep(RETRY_AFTER))) => {}
            Ok(()) = self.drain.changed() => self.on_drain(),
            Ok(()) = self.sites.changed() => self.on_reload(),
            () = or_pending(closes_at.map(sleep_until)) => self.end(Some(STOPPING)),
        }
        Ok(())
    }

    /// Applies new settings. A session that has signed in keeps its old ones, since it refers to its sender by
    /// index.
    fn on_reload(&mut self) {
        let site = self.sites.borrow_and_update().clone();
        let Some(Sender { id, api_key }) = &self.sender else {
            self.session.site = site;
            return;
        };
        if !site.settings.gcm.senders.iter().any(|new| new.id == *id && new.api_key.matches(api_key.expose()))
        {
            self.end(Some(REVOKED));
        }
    }

    fn on_drain(&mut self) {
        let Some(closes_at) = *self.drain.borrow() else { return };
        self.closes_at = Some(closes_at);
        if self.upstream.as_ref().is_some_and(OutboxReader::is_receiving) {
            self.session.drain(&mut self.writer)
        } else {
            self.end(Some(STOPPING))
        }
    }

    /// Ends the stream, and reads until the peer closes. Closing with input unread would send a reset, which can
    /// destroy the last output before the peer reads it.
    async fn close(&mut self) -> io::Result<()> {
        self.session.end(self.ending.flatten(), &mut self.writer);
        let send = async {
            self.output.write_all(&self.writer.output).await?;
            self.output.shutdown().await
        };
        let mut sink = tokio::io::sink();
        tokio::join!(send, tokio::io::copy(&mut self.input, &mut sink)).0
    }
}

/// Writes some of `bytes` and returns how many. If `bytes` is empty, it flushes.
async fn send(output: &mut WriteHalf<Socket>, bytes: &[u8]) -> io::Result<usize> {
    if bytes.is_empty() { output.flush().await.map(|()| 0) } else { output.write(bytes).await }
}
