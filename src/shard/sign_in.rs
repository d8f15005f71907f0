//! A WebSocket's way from its upgrade to being a device.

use std::sync::atomic::Ordering;

use super::connection::{Connection, Phase};
use super::context::Context;
use super::deadlines::TimerState;
use super::session::{Asked, Session};
use crate::delivery::Feed;
use crate::model::{CloseReason, Detail, Kind, Services, Tick};
use crate::protocols::access::{Admission, Verdict};
use crate::protocols::channel_client::{self, Helo};
use crate::protocols::poll::Poll;
use crate::protocols::{DialectLabel, Frames, SignIn};
use crate::store::{Request, Selection, WakeChange};

/// A WebSocket that has not signed in. Packed, so that it adds no padding to a session's slot.
#[derive(Clone, Copy)]
#[repr(Rust, packed)]
pub struct Greeting {
    pub helo: Option<Helo>,
    pub heard: Tick,
    /// It came while the server was full, and was upgraded only to be told so in its own dialect.
    pub is_over_capacity: bool,
}

impl Connection {
    pub(super) fn start_sign_in(&mut self, cx: &mut Context, sign_in: Box<SignIn>) {
        let applicant = sign_in.applicant();
        self.work().sign_in = Some(sign_in);
        match self.phase {
            _ if cx.drain.is_some() => self.close(cx, CloseReason::Draining),
            Phase::Greeting(Greeting { is_over_capacity: true, .. }) => self.close(cx, CloseReason::Full),
            _ => {
                let verdict = Admission::begin(&cx.protocols.site, applicant, self.work().pass.take());
                self.take_verdict(cx, verdict)
            }
        }
    }

    /// It comes before the socket moves, so a device that is refused takes no other's place.
    pub(super) fn take_verdict(&mut self, cx: &mut Context, verdict: Verdict) {
        match verdict {
            Verdict::Admit(device, fleet) => {
                if let Some(sign_in) = &mut self.work().sign_in {
                    sign_in.admit(&cx.protocols.site, device, fleet);
                }
                self.enter(cx, Phase::Migrating)
            }
            Verdict::Exclude(exclusion) => self.exclude(cx, exclusion),
            Verdict::Ask(request, admission) => self.ask(cx, request, Asked::Admission(admission)),
            Verdict::TryLater(None) => self.close(cx, CloseReason::SecretMissing),
            Verdict::TryLater(Some(refusal)) => {
                refusal.count(&cx.counters);
                self.close(cx, CloseReason::StoreUnavailable)
            }
        }
    }

    /// Tells a channel whose good AUTH is being refused to try another node.
    pub(super) fn turn_away(&mut self, reason: CloseReason) {
        let work = self.work();
        use CloseReason::*;
        if matches!(reason, Full | Draining | StoreUnavailable | StoreBehind | SecretMissing)
            && work.sign_in.as_ref().is_some_and(|sign_in| sign_in.dialect.is_channel())
        {
            channel_client::write_retry(&mut Frames::plain(&mut work.output));
        }
    }

    /// Presence is the caller's to keep.
    pub(super) fn sign_in(
        &mut self,
        cx: &mut Context,
        SignIn { device, fleet, dialect, answer, opening, poll, .. }: SignIn,
    ) {
        let session = Session {
            device,
            fleet,
            dialect,
            feed: Feed::default(),
            timer_state: TimerState::new(cx, device),
        };
        self.enter(cx, Phase::Device(session));
        self.count_in_fleet(cx, true);
        cx.counters.sign_ins[DialectLabel::of(dialect).index()].add(1);
        self.note(cx, Kind::Connected, |_| Detail::None);
        if let Some(answer) = answer {
            Frames::plain(&mut self.work().output).parts(&[&answer]);
            self.tell_routers(cx, true);
            if !cx.has_channels() {
                cx.node.has_channels.store(true, Ordering::Relaxed);
            }
        }
        if let Some(Poll { frames, wait }) = poll {
            (self.work().input, self.work().asked_at, self.since) = (frames, cx.now.tick, cx.now.tick + wait);
        }
        match opening {
            Some(opening) => self.open(cx, opening, true),
            None => {
                let selection = Selection { through: Default::default(), ..Selection::of(Services::NONE, 0) };
                let request =
                    Request::SignIn { device, wake: WakeChange::Keep, selection, ends_idleness: true };
                self.work().announced = Some(self.submit(cx, request, true));
            }
        }
    }
}
