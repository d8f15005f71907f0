//! The application servers' side: a few HTTP or XMPP connections, with requests pipelined.
//!
//! A device's requests all take one connection, which is what gives its messages an order.

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use mio::Token;
use mio::event::Event;

use super::connection::{Connection, Dialer, ReadBuffer};
use super::http::Response;
use super::xmpp::{self, Answer};
use crate::control::Plan;

/// A request that awaits its answer. `index` is that of its device.
#[derive(Clone, Copy)]
pub enum PendingRequest {
    Token { index: u32 },
    Push { index: u32, sequence: u32, due: Duration },
    Broadcast { due: Duration },
}

/// A response, or why none will come.
pub type Outcome<'a> = Result<Response<'a>, &'a io::Error>;

pub struct Senders {
    dialer: Dialer,
    first_token: usize,
    senders: Vec<Sender>,
    /// The numbers of the senders that have requests to write.
    to_flush: Vec<usize>,
    in_flight: usize,
}

/// One connection and its requests. It connects when it first has something to write.
struct Sender {
    connection: Option<Connection>,
    unwritten: Vec<u8>,
    /// Oldest first, which is the order of the answers.
    pending: VecDeque<PendingRequest>,
    /// `None` for HTTP.
    xmpp: Option<XmppState>,
}

/// What an XMPP sender needs in order to move to a new connection when the server drains.
#[derive(Default)]
struct XmppState {
    /// The messages that were written and have no answer.
    unanswered: VecDeque<Vec<u8>>,
    /// Whether the server has said that it drains. New requests then wait for the next connection.
    is_draining: bool,
    /// How many of `unanswered`, at its end, the server will not take on this connection.
    too_late: usize,
}

enum Next {
    Stay,
    Reconnect,
}

impl Senders {
    pub fn new(plan: &Plan, dialer: Dialer) -> Self {
        let senders = (0..plan.senders).map(|_| Sender::new(plan.endpoint.xmpp.is_some())).collect();
        Self { dialer, first_token: plan.devices as usize, senders, to_flush: Vec::new(), in_flight: 0 }
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight
    }

    /// Returns where to append the request, which goes out at the next [`Self::flush`].
    pub fn queue(&mut self, index: u32, request: PendingRequest) -> &mut Vec<u8> {
        let number = index as usize % self.senders.len();
        let sender = &mut self.senders[number];
        if sender.unwritten.is_empty() {
            self.to_flush.push(number);
        }
        self.in_flight += 1;
        sender.pending.push_back(request);
        &mut sender.unwritten
    }

    /// Writes the queued requests. `finish` gets each one that fails.
    pub fn flush(&mut self, mut finish: impl FnMut(PendingRequest, Outcome)) {
        while let Some(number) = self.to_flush.pop() {
            if let Err(error) = self.senders[number].flush(&self.dialer, Token(self.first_token + number)) {
                self.abandon(number, &error, &mut finish);
            }
        }
    }

    /// Reads a connection. `finish` gets each request that is answered, or that fails with the connection.
    pub fn handle(
        &mut self,
        event: &Event,
        buffer: &mut ReadBuffer,
        mut finish: impl FnMut(PendingRequest, Outcome),
    ) {
        let number = event.token().0 - self.first_token;
        let sender = &mut self.senders[number];
        let before = sender.pending.len();
        let outcome = sender.receive(event, buffer, &mut finish);
        self.in_flight -= before - sender.pending.len();
        match outcome {
            Ok(Next::Stay) => {}
            Ok(Next::Reconnect) => self.reconnect(number),
            Err(error) => self.abandon(number, &error, &mut finish),
        }
    }

    /// Leaves a draining XMPP connection. The messages that the server did not take go first on the next one.
    fn reconnect(&mut self, number: usize) {
        let sender = &mut self.senders[number];
        sender.connection = None;
        if let Some(xmpp) = &mut sender.xmpp {
            sender.unwritten.splice(..0, std::mem::take(xmpp).unanswered.into_iter().flatten());
        }
        if !sender.unwritten.is_empty() && !self.to_flush.contains(&number) {
            self.to_flush.push(number);
        }
    }

    /// Fails all the requests of a broken connection. None is sent again, since the server may have stored it.
    fn abandon(
        &mut self,
        number: usize,
        error: &io::Error,
        finish: &mut impl FnMut(PendingRequest, Outcome),
    ) {
        let fresh = Sender::new(self.senders[number].xmpp.is_some());
        let broken = std::mem::replace(&mut self.senders[number], fresh);
        self.in_flight -= broken.pending.len();
        for request in broken.pending {
            finish(request, Err(error));
        }
    }
}

impl Sender {
    fn new(is_xmpp: bool) -> Self {
        let xmpp = is_xmpp.then(XmppState::default);
        Self { connection: None, unwritten: Vec::new(), pending: VecDeque::new(), xmpp }
    }

    fn flush(&mut self, dialer: &Dialer, token: Token) -> io::Result<()> {
        if let Some(state) = &mut self.xmpp {
            if state.is_draining {
                return Ok(());
            }
            state.unanswered.extend(xmpp::split_messages(&self.unwritten).map(Vec::from));
            if self.connection.is_none() {
                self.unwritten.splice(..0, xmpp::greeting().into_bytes());
            }
        }
        let connection = match &mut self.connection {
            Some(connection) => connection,
            closed => closed.insert(dialer.dial(None, token)?),
        };
        connection.send(&self.unwritten)?;
        self.unwritten.clear();
        Ok(())
    }

    fn receive(
        &mut self,
        event: &Event,
        buffer: &mut ReadBuffer,
        finish: &mut impl FnMut(PendingRequest, Outcome),
    ) -> io::Result<Next> {
        let Some(connection) = &mut self.connection else { return Ok(Next::Stay) };
        let received = connection.receive(event, buffer);
        let mut input = buffer.bytes.as_slice();
        if let Some(state) = &mut self.xmpp {
            if let Next::Reconnect = state.read_answers(&mut input, &mut self.pending, finish)? {
                return Ok(Next::Reconnect);
            }
        } else {
            while let Some(response) = Response::read(&mut input)? {
                finish_oldest(&mut self.pending, response, finish)?;
            }
        }
        received?;
        connection.keep(input)?;
        Ok(Next::Stay)
    }
}

impl XmppState {
    fn read_answers(
        &mut self,
        input: &mut &[u8],
        pending: &mut VecDeque<PendingRequest>,
        finish: &mut impl FnMut(PendingRequest, Outcome),
    ) -> io::Result<Next> {
        loop {
            let awaited = match pending.front() {
                Some(&PendingRequest::Push { index, sequence, .. }) => Some((index, sequence)),
                _ => None,
            };
            match xmpp::read_answer(input, awaited)? {
                Some(Answer::Response(response)) => {
                    finish_oldest(pending, response, finish)?;
                    self.unanswered.pop_front();
                }
                Some(Answer::Draining) => self.is_draining = true,
                Some(Answer::TooLate) => self.too_late += 1,
                Some(Answer::Shutdown) => return Ok(Next::Reconnect),
                None if self.is_draining && self.unanswered.len() == self.too_late => {
                    return Ok(Next::Reconnect);
                }
                None => return Ok(Next::Stay),
            }
        }
    }
}

/// A response to no request is an error.
fn finish_oldest(
    pending: &mut VecDeque<PendingRequest>,
    response: Response,
    finish: &mut impl FnMut(PendingRequest, Outcome),
) -> io::Result<()> {
    let request = pending.pop_front().ok_or_else(|| io::Error::other(response.describe()))?;
    finish(request, Ok(response));
    Ok(())
}
