//! A connection's WebSocket phase: frames go to their protocol, and mail comes back.

use std::time::Duration;

use super::connection::{Connection, Phase};
use super::context::Context;
use super::deadlines::TimerState;
use crate::delivery::Feed;
use crate::metrics::Outcome;
use crate::model::{CloseReason, DeviceId, Mail, MessageId, Services};
use crate::protocols::access::{Admission, Pass};
use crate::protocols::channel::Upward;
use crate::protocols::{Awaiting, Dialect, Opening, Peer, SignIn, Step, poll, write_mail};
use crate::store::{Answer, FleetNumber, Held, Refusal, Reply, Request, Selection, WakeChange};
use crate::wire::websocket::{self, Message};

const REFILL_AGAIN_AFTER: Duration = Duration::from_secs(1);

/// A signed-in device. It is part of the slot, so every byte here is paid for a million times.
pub struct Session {
    pub device: DeviceId,
    pub fleet: FleetNumber,
    pub dialect: Dialect,
    pub feed: Feed,
    pub timer_state: TimerState,
}

/// Why a WebSocket waits on the store.
pub enum Asked {
    Admission(Box<Admission>),
    Protocol(Awaiting),
    /// The same, for a change to which mail is held back.
    Urgency(Awaiting),
    /// For a service's first page, which decides whether the device may sleep if it `is_of_sleep`.
    Opening {
        then: Awaiting,
        is_of_sleep: bool,
        /// Whether the store has yet to let the connection in.
        is_new: bool,
    },
    Page,
    Sleep,
    /// For its wake-up address, after a reload.
    Whereabouts,
}

impl Connection {
    /// Acts on the frame at the head of `input`, and says how many bytes it took.
    pub(super) fn read_frame(&mut self, cx: &mut Context, input: &mut [u8]) -> Option<usize> {
        let is_polling = self.is_polling();
        let work = self.work.get_or_insert_default();
        let frame = if is_polling {
            Ok(poll::next_frame(input).map(|(size, text)| (size, Message::Text(text))))
        } else {
            work.decoder.decode(input, cx.settings.limits.websocket_message.bytes())
        };
        let (size, message) = match frame {
            Ok(frame) => frame?,
            Err(reason) => {
                self.close(cx, reason);
                return None;
            }
        };
        match message {
            #[cfg(test)]
            Message::Text(_) | Message::Binary(_) if cx.echoes => {
                super::echo::echo(&message, &mut work.output)
            }
            Message::Text(text) => {
                let (peer, open) = match &mut self.phase {
                    Phase::Greeting(greeting) => {
                        let exclusion = Pass::exclusion(work.pass.as_deref(), &cx.protocols.site);
                        (Peer::Unauthenticated { helo: &mut greeting.helo, exclusion }, Services::NONE)
                    }
                    Phase::Device(Session { device, fleet, dialect, .. }) => {
                        let open = dialect.services();
                        (
                            Peer::Device {
                                device: *device,
                                fleet: *fleet,
                                dialect,
                                changes: &mut work.changes,
                            },
                            open,
                        )
                    }
                    _ => return None,
                };
                let step = cx.protocols.frame(peer, text, &mut work.output);
                // A channel's first frame for a service starts that service's mail, whatever it says.
                if let Phase::Device(session) = &mut self.phase
                    && session.dialect.services() != open
                {
                    work.recalls.add(session.feed.open(session.dialect.services().without(open)));
                }
                self.take(cx, step);
            }
            Message::Binary(_) => self.close(cx, CloseReason::Binary),
            Message::Ping(payload) => websocket::write_pong(&mut work.output, payload),
            Message::Close(code) => {
                self.close_with_code(cx, CloseReason::Left, code.unwrap_or(CloseReason::Left.code()))
            }
            Message::Pong | Message::Fragment => {}
        }
        Some(size)
    }

    fn take(&mut self, cx: &mut Context, step: Step) {
        match step {
            Step::Done => {}
            Step::Count(outcome) => cx.counters.messages(outcome).add(1),
            Step::Tell(request) => self.tell(cx, request),
            Step::Ask(request @ (Request::HoldBelow { .. } | Request::Idle { .. }), then) => {
                self.ask(cx, request, Asked::Urgency(then))
            }
            Step::Ask(request, then) => self.ask(cx, request, Asked::Protocol(then)),
            Step::Open(device, opening) if self.device() == Some(device) => self.open(cx, opening, false),
            Step::Open(device, opening) => {
                self.start_sign_in(cx, SignIn::bare(opening.then.service(), device, false, opening))
            }
            Step::SignIn(sign_in) => self.start_sign_in(cx, sign_in),
            Step::Exclude(exclusion) => self.exclude(cx, exclusion),
            Step::Relay { service, news, wants_ack } => {
                self.note_news(cx, service, &news);
                cx.pass_up(Upward::News { service, news, connection: wants_ack.then_some(cx.current.0) })
            }
            Step::Close(reason) => self.close(cx, reason),
        }
    }

    pub(super) fn tell(&mut self, cx: &mut Context, request: Request) {
        cx.tell(request);
        self.work().parked |= cx.parks();
    }

    pub(super) fn ask(&mut self, cx: &mut Context, request: Request, why: Asked) {
        // It has greeted in time, however late the server is in reading that.
        if matches!(self.phase, Phase::Greeting(_)) {
            self.since = cx.now.tick;
        }
        let is_new = match why {
            Asked::Admission(ref admission) => admission.is_beginning(),
            Asked::Opening { is_new, .. } => is_new,
            Asked::Page | Asked::Whereabouts => false,
            Asked::Protocol(_) | Asked::Urgency(_) | Asked::Sleep => true,
        };
        let serial = self.submit(cx, request, is_new);
        (self.work().asked, self.work().asked_at) = (Some((serial, why)), cx.now.tick);
    }

    /// Starts a service's mail from its oldest, and sends no other service's again. It `is_first` at a sign-in.
    pub(super) fn open(
        &mut self,
        cx: &mut Context,
        Opening { wake, page_bytes, is_under_way, then }: Opening,
        is_first: bool,
    ) {
        let Phase::Device(session) = &mut self.phase else { return };
        let (work, service) = (self.work.get_or_insert_default(), Services::from(then.service()));
        let selection = if session.dialect.services() == service {
            (session.feed, work.recalls) = Default::default();
            Selection::of(service, page_bytes)
        } else {
            let missed = session.feed.open(service);
            work.recalls.add(missed);
            Selection { page_bytes, ..missed }
        };
        let (device, is_of_sleep) = (session.device, wake.is_some());
        let ends_idleness = is_first && session.dialect.is_channel();
        // The admission of a fleet's device has had a turn at the store too.
        let is_new = is_first && !is_under_way && session.fleet == FleetNumber::ANONYMOUS;
        let request =
            Request::SignIn { device, wake: wake.unwrap_or(WakeChange::Keep), selection, ends_idleness };
        self.ask(cx, request, Asked::Opening { then, is_of_sleep, is_new });
    }

    pub(super) fn resume_session(&mut self, cx: &mut Context, serial: u32, mut reply: Reply) {
        let is_polling = self.is_polling();
        let work = self.work.get_or_insert_default();
        let is_announcement = work.announced.take_if(|awaited| *awaited == serial).is_some();
        let asked = work.asked.take_if(|(awaited, _)| *awaited == serial).map(|(_, asked)| asked);
        let is_opening = matches!(asked, Some(Asked::Opening { .. }));
        let is_greeting = asked.is_some() && matches!(self.phase, Phase::Greeting(_));
        if (is_announcement || is_opening || is_greeting) && matches!(reply, Err(Refusal::Overloaded)) {
            Refusal::Overloaded.count(&cx.counters);
            return self.close(cx, CloseReason::StoreBehind);
        }
        let asked = match (asked, &reply) {
            (Some(Asked::Admission(admission)), _) => {
                let verdict = admission.resume(&cx.protocols.site, reply);
                return self.take_verdict(cx, verdict);
            }
            (None, _) if !is_announcement => return,
            (_, Err(Refusal::Excluded(exclusion))) => return self.exclude(cx, *exclusion),
            // Nothing would tell it of new mail.
            (None, Err(_)) if is_polling => return self.close(cx, CloseReason::StoreUnavailable),
            (None, _) => return,
            (Some(asked), _) => asked,
        };
        let mut session = self.phase.session();
        match (&mut session, &reply) {
            (_, Ok(Answer::Profile(profile))) => {
                cx.whereabouts.locate(cx.current.slot(), profile.wake.as_ref(), &cx.settings.wakeup.networks);
            }
            (Some(session), Ok(Answer::Page(page))) => {
                cx.counters.messages(Outcome::Delivered).add(page.mail.len());
                if work.recalls.is_empty() {
                    session.feed.turn(page);
                } else {
                    work.recalls.turn(page);
                }
                if let Asked::Opening { is_of_sleep: true, .. } = asked {
                    let route = page.wake.as_ref().and_then(|wake| wake.route(&cx.settings.wakeup.networks));
                    session.timer_state.set(TimerState::MAY_SLEEP, route.is_some());
                    route.inspect(|network| cx.whereabouts.set(cx.current.slot(), *network));
                    self.since = cx.now.tick;
                }
            }
            (Some(session), Ok(Answer::Released(held))) => {
                work.recalls.add(session.feed.release(session.dialect.services(), *held));
            }
            // The change may have been made all the same, and then a retry would release nothing.
            (Some(session), Err(Refusal::Unavailable)) if matches!(asked, Asked::Urgency(_)) => {
                work.recalls.add(session.feed.release(session.dialect.services(), Held::ANY));
            }
            // A device stays connected while the store is away.
            (Some(session), Err(refusal)) if refusal.is_of_store() && matches!(asked, Asked::Page) => {
                session.feed.doubt();
                work.refill_at = Some(cx.now.tick + REFILL_AGAIN_AFTER);
            }
            // It has given up its wake-up address.
            (Some(session), Err(Refusal::Unknown)) if matches!(asked, Asked::Sleep | Asked::Whereabouts) => {
                session.timer_state.set(TimerState::MAY_SLEEP, false);
            }
            _ => {}
        }
        let mut dialect = session.map(|session| &mut session.dialect);
        let step = match asked {
            Asked::Protocol(then) | Asked::Urgency(then) | Asked::Opening { then, .. } => {
                // A device is often unknown, and none the worse for it.
                reply
                    .as_ref()
                    .err()
                    .filter(|why| **why != Refusal::Unknown)
                    .inspect(|why| why.count(&cx.counters));
                cx.protocols.resume_frame(dialect.as_deref_mut(), then, &mut reply, &mut work.output)
            }
            Asked::Sleep if reply.is_ok() => Step::Close(CloseReason::Asleep),
            Asked::Admission(_) | Asked::Sleep | Asked::Page | Asked::Whereabouts => Step::Done,
        };
        match (reply, dialect) {
            (Ok(Answer::Page(page)), Some(dialect)) => {
                page.mail.iter().for_each(|mail| write_mail(&cx.node.site, *dialect, mail, &mut work.output))
            }
            (Err(Refusal::Replaced), _) => return self.close(cx, CloseReason::Replaced),
            (Err(_), _) if is_opening => return self.close(cx, CloseReason::StoreUnavailable),
            _ => {}
        }
        self.take(cx, step);
    }

    pub fn on_mail(&mut self, cx: &mut Context, mail: &Mail, previous: MessageId) {
        self.stay_awake(cx);
        let Phase::Device(session) = &mut self.phase else { return };
        let (work, service) = (self.work.get_or_insert_default(), mail.message.address.service);
        // Nothing of a service goes ahead of the answer to its greeting.
        let is_open = session.dialect.services().includes(service)
            && !matches!(&work.asked, Some((_, Asked::Opening { then, .. })) if then.service().id() == service);
        if is_open && session.feed.admits(mail, previous, work.unsent_bytes()) {
            write_mail(&cx.node.site, session.dialect, mail, &mut work.output);
            cx.counters.messages(Outcome::Delivered).add(1);
            if let Some(receipt) = mail.origin.receipt().filter(|_| mail.message.is_live_only()) {
                cx.tell(Request::Issue { receipt: receipt.clone() });
            }
        } else if mail.message.is_live_only() {
            cx.counters.messages(Outcome::Skipped).add(1);
        } else if !is_open && session.dialect.services() != Services::NONE {
            session.feed.pass(mail, previous);
        }
    }

    /// The store may already have it down as asleep, but it is quicker to keep it than to wake it.
    pub(super) fn stay_awake(&mut self, cx: &mut Context) {
        if let Some(device) = self.device()
            && self.work().asked.take_if(|(_, why)| matches!(why, Asked::Sleep)).is_some()
        {
            cx.tell(Request::Touch { device });
        }
    }

    /// Asks for the next page of a backlog once the socket has taken all that it was offered.
    pub(super) fn refill(&mut self, cx: &mut Context) {
        let (Phase::Device(session), Some(work)) = (&mut self.phase, &mut self.work) else { return };
        work.refill_at.take_if(|at| *at <= cx.now.tick);
        if !work.is_blocked()
            && work.refill_at.is_none()
            && work.sending == 0
            && let Some(selection) =
                work.recalls.next_page().or_else(|| session.feed.next_page(session.dialect.services()))
        {
            let device = session.device;
            self.ask(cx, Request::Fetch { device, selection }, Asked::Page);
        }
    }
}
