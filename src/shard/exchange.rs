//! A connection's HTTP phase. Pipelined requests go to the store together, so they share a sync, and their
//! responses go out in order.

use std::collections::VecDeque;

use super::connection::{Connection, Ending, Phase};
use super::context::Context;
use super::sign_in::Greeting;
use crate::model::Tick;
use crate::protocols::access::Pass;
use crate::protocols::{self, Handling, Pending, SignIn, health};
use crate::store::{Reply, RequestTimer};
use crate::wire::http::{Manner, Problem, Progress, Reader, Request, Response, Status, path_in};
use crate::wire::websocket;

const PIPELINE_MAX: usize = 128;

/// Which deadline applies.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Head,
    Body,
    /// Between requests.
    Idle,
    /// The server is full: its first request gets a 503.
    OverCapacity,
}

#[derive(Default)]
pub struct Exchange {
    reader: Reader,
    turns: VecDeque<Turn>,
    /// The last request has been read: it asked for a close or an upgrade, or could not be read.
    finished: bool,
    /// The store is busy, so the next request waits until this one has an answer.
    is_held: bool,
}

struct Turn {
    manner: Manner,
    since: Tick,
    state: State,
}

enum State {
    Asked(u32, Pending, RequestTimer),
    Ready(Response),
    Poll(Box<SignIn>, Option<Box<Pass>>),
}

impl Exchange {
    pub fn is_idle(&self) -> bool {
        self.turns.is_empty()
    }

    /// Of a poll that waits for its turn.
    pub fn held_bytes(&self) -> usize {
        match self.turns.back() {
            Some(Turn { state: State::Poll(sign_in, _), .. }) => sign_in.held_bytes(),
            _ => 0,
        }
    }

    /// See [`Reader::rewind`].
    pub fn rewind(self, input: Vec<u8>) -> Vec<u8> {
        self.reader.rewind(input)
    }

    /// The serial of the request that the first turn waits on, and when that turn began.
    pub fn oldest_asked(&self) -> Option<(u32, Tick)> {
        match self.turns.front()? {
            Turn { since, state: State::Asked(serial, ..), .. } => Some((*serial, *since)),
            _ => None,
        }
    }

    pub fn is_blocked(&self) -> bool {
        let holds =
            |turn: &Turn| matches!(&turn.state, State::Asked(_, pending, _) if pending.holds_pipeline());
        self.finished
            || self.is_held
            || self.turns.len() >= PIPELINE_MAX
            || self.turns.back().is_some_and(holds)
    }
}

impl Connection {
    /// Starts on the request at the head of `input`, and says how many bytes it took.
    pub(super) fn read_request(&mut self, cx: &mut Context, input: &mut [u8]) -> Option<usize> {
        let Phase::Http(stage) = self.phase else { return None };
        if input.is_empty() {
            return None;
        }
        let (size, manner, handling) = match self.work().exchange.reader.read(input, &cx.settings.limits) {
            Ok(Progress::Partial) => {
                if stage == Stage::Idle {
                    self.enter(cx, Phase::Http(Stage::Head));
                }
                return None;
            }
            // A full server is alive, and a check that said otherwise would have it killed.
            Ok(Progress::Whole(request, size))
                if (stage == Stage::OverCapacity || cx.may_only_check_health())
                    && health::is_check(&request.head) =>
            {
                let response = cx.protocols.check_health(&request.head);
                (size, Manner { close: true, ..request.head.manner() }, Handling::Respond(response))
            }
            // Only its first frame will tell whether it is owed an AUTH:RETRY.
            Ok(Progress::Whole(request, size))
                if stage == Stage::OverCapacity
                    && cx.has_channels()
                    && websocket::is_upgrade(&request.head) =>
            {
                let response = websocket::accept(&request.head);
                let close = response.status != Status::SWITCHING_PROTOCOLS;
                (size, Manner { close, ..request.head.manner() }, Handling::Respond(response))
            }
            Ok(_) if stage == Stage::OverCapacity => {
                self.refuse(cx, path_in(input), &full("the server is at limits.connections"));
                return None;
            }
            Ok(Progress::AwaitingBody { expects_continue }) => {
                self.enter(cx, Phase::Http(Stage::Body));
                // A request that has been handed over is read again, and may have had its answer.
                if expects_continue && stage != Stage::Body {
                    self.respond(cx, Manner::default(), Handling::Respond(Response::new(Status::CONTINUE)));
                }
                return None;
            }
            Ok(Progress::Whole(request, size)) => {
                self.enter(cx, Phase::Http(Stage::Idle));
                let mut manner = request.head.manner();
                let (refusal, is_last) = cx.throttle(&request.head).unzip();
                manner.close |= cx.closes_senders || is_last == Some(true);
                (size, manner, refusal.map_or_else(|| self.route(cx, request), Handling::Respond))
            }
            Err(fault) => {
                let problem = cx.explain(input, fault);
                self.refuse(cx, path_in(input), &problem);
                return None;
            }
        };
        self.respond(cx, manner, handling);
        Some(size)
    }

    fn route(&mut self, cx: &mut Context, request: Request) -> Handling {
        let chain = self.tls.as_ref().map_or(&[][..], |tls| tls.client_chain());
        if websocket::is_upgrade(&request.head) {
            let response = websocket::accept(&request.head);
            if response.status == Status::SWITCHING_PROTOCOLS {
                self.work().pass = Pass::read(&cx.protocols.site, request.head.path, chain, cx.now);
            }
            Handling::Respond(response)
        } else if health::is_check(&request.head) {
            Handling::Respond(cx.protocols.check_health(&request.head))
        } else {
            cx.protocols.request(request, chain)
        }
    }

    /// Answers a request that will not be read to its end, after those before it, and closes.
    fn refuse(&mut self, cx: &mut Context, path: &str, problem: &Problem) {
        self.respond(cx, Manner::LAST, Handling::Respond(protocols::refuse(path, problem)));
    }

    /// The same for the part of a request that is waiting in the input.
    pub(super) fn cut_short(&mut self, cx: &mut Context, problem: &Problem) {
        let input = std::mem::take(&mut self.work().input);
        self.refuse(cx, path_in(&input), problem);
    }

    fn respond(&mut self, cx: &mut Context, manner: Manner, handling: Handling) {
        let state = self.begin(cx, handling, true);
        let upgrades = match &state {
            State::Ready(response) => response.status == Status::SWITCHING_PROTOCOLS,
            State::Poll(..) => true,
            State::Asked(..) => false,
        };
        let exchange = &mut self.work().exchange;
        exchange.finished |= manner.close || upgrades;
        exchange.turns.push_back(Turn { manner, since: cx.now.tick, state });
        self.write_ready(cx);
    }

    fn begin(&mut self, cx: &mut Context, handling: Handling, is_new: bool) -> State {
        match handling {
            Handling::Respond(response) => State::Ready(response),
            Handling::Poll(device, poll, pass) => State::Poll(SignIn::by_poll(device, poll), pass),
            Handling::Exclude(exclusion) => {
                cx.counters.exclusions(exclusion).add(1);
                State::Ready(protocols::exclude(exclusion))
            }
            Handling::Ask(request, pending) => {
                let (timer, serial) = (RequestTimer::begin(&request), self.submit(cx, request, is_new));
                self.work().exchange.is_held = cx.store.holds_pipelines();
                State::Asked(serial, pending, timer)
            }
        }
    }

    pub(super) fn resume_request(&mut self, cx: &mut Context, serial: u32, reply: Reply) {
        let turns = &mut self.work().exchange.turns;
        let index =
            turns.iter().position(|turn| matches!(turn.state, State::Asked(asked, ..) if asked == serial));
        if let Some(index) = index
            && let Some(Turn { manner, since, state: State::Asked(_, pending, timer) }) = turns.remove(index)
        {
            timer.end(&reply, &cx.counters);
            let handling = cx.protocols.resume_request(pending, reply);
            self.work().exchange.is_held = false;
            let state = self.begin(cx, handling, false);
            self.work().exchange.turns.insert(index, Turn { manner, since, state });
            // Time spent waiting for the store is not held against the client.
            self.since = cx.now.tick;
            self.write_ready(cx);
        }
    }

    fn write_ready(&mut self, cx: &mut Context) {
        let is_ready = |turn: &mut Turn| !matches!(turn.state, State::Asked(..));
        while let Some(Turn { manner, state, .. }) = self.work().exchange.turns.pop_front_if(is_ready) {
            let response = match state {
                State::Ready(response) => response,
                State::Poll(sign_in, pass) => return self.start_poll(cx, sign_in, pass),
                State::Asked(..) => return,
            };
            cx.counters.responses.count(response.status.code);
            response.write(&mut self.work().output, manner, cx.date.at(cx.now.calendar));
            if response.status == Status::SWITCHING_PROTOCOLS {
                self.work().exchange = Exchange::default();
                cx.forget_address(cx.current.slot());
                let is_over_capacity = matches!(self.phase, Phase::Http(Stage::OverCapacity));
                self.enter(
                    cx,
                    Phase::Greeting(Greeting { helo: None, heard: cx.now.tick, is_over_capacity }),
                );
            } else if manner.close {
                self.end(cx, Ending::Flushing);
            }
        }
    }
}

pub fn full(detail: &'static str) -> Problem {
    Problem { status: Status::UNAVAILABLE, reason: "Try again later", detail }
}
