//! An HTTP connection's requests that have yet to get their responses.

use std::collections::VecDeque;

use crate::model::Tick;
use crate::protocols::access::Credentials;
use crate::protocols::{Pending, SignIn};
use crate::store::RequestTimer;
use crate::wire::http::{Reader, Response, ResponseOptions, Status};

const PIPELINE_MAX: usize = 128;

#[derive(Default)]
pub struct Pipeline {
    pub reader: Reader,
    /// In the order of their requests, which is the order in which responses must go out.
    exchanges: VecDeque<Exchange>,
    /// The last request has been read: it asked for a close or an upgrade, or could not be parsed.
    is_finished: bool,
    /// The store is busy, so the next request waits until an earlier one has its reply.
    pub is_throttled: bool,
}

/// One request, until its response is written.
pub struct Exchange {
    pub options: ResponseOptions,
    pub started_at: Tick,
    pub state: ExchangeState,
}

pub enum ExchangeState {
    AwaitingStore {
        serial: u32,
        pending: Pending,
        timer: RequestTimer,
    },
    Ready(Response),
    /// The request is a long poll, which starts once every earlier response has been written.
    LongPoll(Box<SignIn>, Option<Box<Credentials>>),
}

impl Exchange {
    /// The serial of the store request that it waits for.
    fn serial(&self) -> Option<u32> {
        match self.state {
            ExchangeState::AwaitingStore { serial, .. } => Some(serial),
            _ => None,
        }
    }

    /// Whether no request can follow it on the connection.
    fn is_last(&self) -> bool {
        let leaves_http = match &self.state {
            ExchangeState::Ready(response) => response.status == Status::SWITCHING_PROTOCOLS,
            ExchangeState::LongPoll(..) => true,
            ExchangeState::AwaitingStore { .. } => false,
        };
        self.options.close || leaves_http
    }

    /// Whether the next request must wait for its response.
    fn blocks_next(&self) -> bool {
        matches!(&self.state, ExchangeState::AwaitingStore { pending, .. } if pending.holds_pipeline())
    }
}

impl Pipeline {
    pub fn is_empty(&self) -> bool {
        self.is_idle() && !self.is_blocked()
    }

    /// Counts only a long poll that waits behind other requests.
    pub fn held_bytes(&self) -> usize {
        match self.exchanges.back() {
            Some(Exchange { state: ExchangeState::LongPoll(sign_in, _), .. }) => sign_in.held_bytes(),
            _ => 0,
        }
    }

    pub fn reset(&mut self) {
        *self = Self::default();
    }

    /// Whether every request that has been read has had its response.
    pub fn is_idle(&self) -> bool {
        self.exchanges.is_empty()
    }

    /// Whether the next request must wait.
    pub fn is_blocked(&self) -> bool {
        self.is_finished
            || self.is_throttled
            || self.exchanges.len() >= PIPELINE_MAX
            || self.exchanges.back().is_some_and(Exchange::blocks_next)
    }

    pub fn push(&mut self, exchange: Exchange) {
        self.is_finished |= exchange.is_last();
        self.exchanges.push_back(exchange);
    }

    /// Takes the oldest exchange, unless it still waits for the store.
    pub fn pop_ready(&mut self) -> Option<Exchange> {
        self.exchanges.pop_front_if(|exchange| exchange.serial().is_none())
    }

    /// Takes out the exchange that waits for this reply, with the index at which to [`Self::put_back`] it.
    pub fn take_awaiting(&mut self, serial: u32) -> Option<(usize, Exchange)> {
        let index = self.exchanges.iter().position(|exchange| exchange.serial() == Some(serial))?;
        Some((index, self.exchanges.remove(index)?))
    }

    pub fn put_back(&mut self, index: usize, exchange: Exchange) {
        self.exchanges.insert(index, exchange);
    }

    /// The serial of the store request that the oldest exchange waits for, and when that exchange began.
    pub fn oldest_store_request(&self) -> Option<(u32, Tick)> {
        let oldest = self.exchanges.front()?;
        Some((oldest.serial()?, oldest.started_at))
    }
}
