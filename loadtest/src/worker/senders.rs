//! The application servers' side: a few HTTP or XMPP connections, with requests pipelined.
//!
//! A device's requests all take one connection, which is what gives its messages an order.

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use mio::Token;
use mio::event::Event;

use super::http::Response;
use super::link::{Dialer, Inbox, Link};
use super::xmpp::{self, Answer};
use crate::orders::Plan;

/// What a request was for.
#[derive(Clone, Copy)]
pub enum Errand {
    Token { index: u32 },
    Push { index: u32, sequence: u32, due: Duration },
    Broadcast { due: Duration },
}

/// A response, or why none will come.
pub type Outcome<'a> = Result<Response<'a>, &'a io::Error>;

pub struct Senders {
    dialer: Dialer,
    is_xmpp: bool,
    first_token: usize,
    lanes: Vec<Lane>,
    /// The lanes that have requests to write.
    loaded: Vec<usize>,
    in_flight: usize,
}

#[derive(Default)]
struct Lane {
    link: Option<Link>,
    requests: Vec<u8>,
    errands: VecDeque<Errand>,
    /// The XMPP messages that were written and have no answer, in case they must move to a new connection.
    unanswered: VecDeque<Vec<u8>>,
    /// Requests wait for the next connection.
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
        let lanes = std::iter::repeat_with(Lane::default).take(plan.senders).collect();
        let (is_xmpp, first_token) = (plan.endpoint.xmpp.is_some(), plan.devices as usize);
        Self { dialer, is_xmpp, first_token, lanes, loaded: Vec::new(), in_flight: 0 }
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight
    }

    /// Returns where to append the request, which goes out at the next [`Self::flush`].
    pub fn queue(&mut self, index: u32, errand: Errand) -> &mut Vec<u8> {
        let number = index as usize % self.lanes.len();
        let lane = &mut self.lanes[number];
        if lane.requests.is_empty() {
            self.loaded.push(number);
        }
        self.in_flight += 1;
        lane.errands.push_back(errand);
        &mut lane.requests
    }

    pub fn flush(&mut self, mut conclude: impl FnMut(Errand, Outcome)) {
        while let Some(number) = self.loaded.pop() {
            let token = Token(self.first_token + number);
            if let Err(error) = self.lanes[number].flush(&self.dialer, token, self.is_xmpp) {
                self.abandon(number, &error, &mut conclude);
            }
        }
    }

    pub fn handle(&mut self, event: &Event, inbox: &mut Inbox, mut conclude: impl FnMut(Errand, Outcome)) {
        let number = event.token().0 - self.first_token;
        let lane = &mut self.lanes[number];
        let before = lane.errands.len();
        let outcome = lane.receive(event, inbox, self.is_xmpp, &mut conclude);
        self.in_flight -= before - lane.errands.len();
        match outcome {
            Ok(Next::Stay) => {}
            Ok(Next::Reconnect) => self.reconnect(number),
            Err(error) => self.abandon(number, &error, &mut conclude),
        }
    }

    /// As XMPP senders must when the server drains. What it did not take goes first on the new connection.
    fn reconnect(&mut self, number: usize) {
        let lane = &mut self.lanes[number];
        (lane.link, lane.is_draining, lane.too_late) = (None, false, 0);
        lane.requests.splice(..0, lane.unanswered.drain(..).flatten());
        if !lane.requests.is_empty() && !self.loaded.contains(&number) {
            self.loaded.push(number);
        }
    }

    /// Nothing is sent again, since the server may have stored it.
    fn abandon(&mut self, number: usize, error: &io::Error, conclude: &mut impl FnMut(Errand, Outcome)) {
        let lane = std::mem::take(&mut self.lanes[number]);
        self.in_flight -= lane.errands.len();
        lane.errands.into_iter().for_each(|errand| conclude(errand, Err(error)));
    }
}

impl Lane {
    fn flush(&mut self, dialer: &Dialer, token: Token, is_xmpp: bool) -> io::Result<()> {
        if self.is_draining {
            return Ok(());
        }
        if is_xmpp {
            self.unanswered.extend(xmpp::split_messages(&self.requests).map(Vec::from));
            if self.link.is_none() {
                self.requests.splice(..0, xmpp::greeting().into_bytes());
            }
        }
        let link = match &mut self.link {
            Some(link) => link,
            closed => closed.insert(dialer.dial(None, token)?),
        };
        link.send(&self.requests)?;
        self.requests.clear();
        Ok(())
    }

    fn receive(
        &mut self,
        event: &Event,
        inbox: &mut Inbox,
        is_xmpp: bool,
        conclude: &mut impl FnMut(Errand, Outcome),
    ) -> io::Result<Next> {
        let Some(link) = &mut self.link else { return Ok(Next::Stay) };
        let received = link.receive(event, inbox);
        let mut input = inbox.bytes.as_slice();
        while let Some(answer) = match self.errands.front() {
            _ if !is_xmpp => Response::read(&mut input)?.map(Answer::Response),
            Some(&Errand::Push { index, sequence, .. }) => {
                xmpp::read_answer(&mut input, Some((index, sequence)))?
            }
            _ => xmpp::read_answer(&mut input, None)?,
        } {
            match answer {
                Answer::Response(response) => {
                    let errand =
                        self.errands.pop_front().ok_or_else(|| io::Error::other(response.describe()))?;
                    self.unanswered.pop_front();
                    conclude(errand, Ok(response));
                }
                Answer::Draining => self.is_draining = true,
                Answer::TooLate => self.too_late += 1,
                Answer::Shutdown => return Ok(Next::Reconnect),
            }
        }
        if self.is_draining && self.unanswered.len() == self.too_late {
            return Ok(Next::Reconnect);
        }
        received.and_then(|()| link.keep(input)).map(|()| Next::Stay)
    }
}
