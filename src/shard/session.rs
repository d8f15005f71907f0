//! A connection's WebSocket phase: frames go to their protocol, and mail comes back.

use super::connection::{Connection, Phase};
use super::context::Context;
use super::deadlines::touch_period;
use crate::counters::Outcome;
use crate::delivery::Feed;
use crate::model::{CloseReason, DeviceId, Mail};
use crate::protocols::{Awaiting, Dialect, Frames, Step, write_mail};
use crate::store::{Answer, Reply, Request};
use crate::wire::websocket::{self, Message};

/// A signed-in device. It is part of the slot, so every byte here is paid for a million times.
pub struct Session {
    pub device: DeviceId,
    pub dialect: Dialect,
    feed: Feed,
    pub may_sleep: bool,
    /// It has been silent, and owes an answer to a ping.
    pub pinged: bool,
    /// The period in which the store last heard that it is connected.
    pub touched: u8,
}

/// A sign-in that waits until the socket is on its device's home shard.
pub struct SignIn {
    pub device: DeviceId,
    dialect: Dialect,
    request: Request,
    then: Awaiting,
}

/// Why a WebSocket waits on the store.
pub enum Asked {
    Protocol(Awaiting),
    SignIn(Awaiting),
    Page,
    Recall,
    Sleep,
}

impl Connection {
    /// Acts on the frame at the head of `input`, and says how many bytes it took.
    pub(super) fn read_frame(&mut self, cx: &mut Context, input: &mut [u8]) -> Option<usize> {
        let work = self.work.get_or_insert_default();
        let (size, message) = match work.decoder.decode(input, cx.settings.limits.websocket_message.bytes()) {
            Ok(frame) => frame?,
            Err(reason) => {
                self.close(cx, reason);
                return None;
            }
        };
        match message {
            Message::Text(text) => {
                let step = cx.protocols.frame(
                    self.phase.session().map(|session| (session.device, &mut session.dialect)),
                    text,
                    &mut Frames(&mut work.output),
                );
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
            Step::Tell(request) => {
                cx.tell(request);
                self.work().parked |= cx.parks();
            }
            Step::Ask(request, then) => self.ask(cx, request, Asked::Protocol(then)),
            Step::SignIn { device, dialect, wake, page_bytes, then } => {
                let sign_in =
                    SignIn { device, dialect, request: Request::SignIn { device, wake, page_bytes }, then };
                if self.device() == Some(device) {
                    self.sign_in(cx, sign_in);
                } else {
                    self.work().sign_in = Some(sign_in.into());
                    self.enter(cx, Phase::Homing);
                }
            }
            Step::Close(reason) => self.close(cx, reason),
        }
    }

    pub(super) fn ask(&mut self, cx: &mut Context, request: Request, why: Asked) {
        self.work().asked = Some((cx.ask(request), why));
    }

    /// Starts the device's feed from its oldest mail. Presence is the caller's to keep.
    pub(super) fn sign_in(&mut self, cx: &mut Context, SignIn { device, dialect, request, then }: SignIn) {
        let touched = touch_period(cx, device);
        self.phase = Phase::Device(Session {
            device,
            dialect,
            feed: Feed::default(),
            may_sleep: false,
            pinged: false,
            touched,
        });
        self.ask(cx, request, Asked::SignIn(then));
    }

    pub(super) fn resume_session(&mut self, cx: &mut Context, serial: u32, mut reply: Reply) {
        let work = self.work.get_or_insert_default();
        let Some((_, asked)) = work.asked.take_if(|(awaited, _)| *awaited == serial) else { return };
        let is_for_mail = matches!(asked, Asked::SignIn(_) | Asked::Page | Asked::Recall);
        let mut session = self.phase.session();
        match (&mut session, &reply) {
            (Some(session), Ok(Answer::Page(page))) => {
                cx.counters.messages(Outcome::Delivered).add(page.mail.len());
                match asked {
                    Asked::Recall => work.recall = work.recall.take().and_then(|recall| recall.turn(page)),
                    _ => session.feed.turn(page),
                }
                if let Asked::SignIn(_) = asked {
                    let networks = &cx.settings.wakeup.networks;
                    session.may_sleep = page.wake.as_ref().is_some_and(|wake| wake.route(networks).is_some());
                    self.since = cx.now.tick;
                }
            }
            (Some(session), Ok(Answer::Released(held))) => {
                work.recall = Some(session.feed.recall(*held).and(work.recall.take()));
            }
            _ => {}
        }
        let mut out = Frames(&mut work.output);
        let step = match asked {
            Asked::Protocol(then) | Asked::SignIn(then) => cx.protocols.resume_frame(
                session.map(|session| &mut session.dialect),
                then,
                &mut reply,
                &mut out,
            ),
            Asked::Sleep if reply.is_ok() => Step::Close(CloseReason::Asleep),
            Asked::Sleep | Asked::Page | Asked::Recall => Step::Done,
        };
        match reply {
            Ok(Answer::Page(page)) => {
                page.mail.iter().for_each(|mail| write_mail(&cx.node.site, mail, &mut out))
            }
            Err(_) if is_for_mail => return self.close(cx, CloseReason::StoreUnavailable),
            _ => {}
        }
        self.take(cx, step);
    }

    pub fn on_mail(&mut self, cx: &mut Context, mail: &Mail) {
        let Phase::Device(session) = &mut self.phase else { return };
        let work = self.work.get_or_insert_default();
        // The store may already have it down as asleep, but it is quicker to keep it than to wake it.
        if work.asked.take_if(|(_, why)| matches!(why, Asked::Sleep)).is_some() {
            cx.tell(Request::Touch { device: session.device });
        }
        // Nothing goes ahead of the answer to a sign-in.
        if !matches!(work.asked, Some((_, Asked::SignIn(_))))
            && session.feed.admits(mail, work.unsent_bytes())
        {
            write_mail(&cx.node.site, mail, &mut Frames(&mut work.output));
            cx.counters.messages(Outcome::Delivered).add(1);
        } else if mail.message.is_live_only() {
            cx.counters.messages(Outcome::Skipped).add(1);
        }
    }

    /// Asks for the next page of a backlog once the socket has taken all that it was offered.
    pub(super) fn refill(&mut self, cx: &mut Context) {
        let (Phase::Device(session), Some(work)) = (&self.phase, &self.work) else { return };
        if work.is_blocked() || work.sending > 0 {
            return;
        }
        if let Some(recall) = &work.recall {
            self.ask(cx, recall.next_page(session.device), Asked::Recall);
        } else if let Some(request) = session.feed.next_page(session.device) {
            self.ask(cx, request, Asked::Page);
        }
    }
}
