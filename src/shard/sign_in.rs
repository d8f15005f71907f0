//! A WebSocket's way from its upgrade to being a device.

use std::sync::atomic::Ordering;

use super::census::speech_of;
use super::connection::{Connection, Phase};
use super::context::Context;
use super::deadlines::TimerState;
use super::session::Session;
use crate::delivery::Feed;
use crate::model::{CloseReason, Detail, DeviceId, Kind, Services, Tick};
use crate::protocols::channel::{self, Helo};
use crate::protocols::{Dialect, Frames, Opening};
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

/// A sign-in that waits until the socket is on its device's home shard.
pub struct SignIn {
    pub device: DeviceId,
    pub dialect: Dialect,
    /// To a channel's AUTH.
    pub answer: Option<String>,
    /// A channel without one waits for no store, so its outside services work even while there is none.
    pub opening: Option<Opening>,
}

impl SignIn {
    pub fn bare(device: DeviceId, opening: Opening) -> Self {
        Self { device, dialect: Dialect::bare(opening.then.service()), answer: None, opening: Some(opening) }
    }
}

impl Connection {
    pub(super) fn start_sign_in(&mut self, cx: &mut Context, sign_in: SignIn) {
        self.work().sign_in = Some(sign_in.into());
        match self.phase {
            _ if cx.drain.is_some() => self.close(cx, CloseReason::Draining),
            Phase::Greeting(Greeting { is_over_capacity: true, .. }) => self.close(cx, CloseReason::Full),
            _ => self.enter(cx, Phase::Migrating),
        }
    }

    /// Tells a channel whose good AUTH is being refused to try another node.
    pub(super) fn turn_away(&mut self, reason: CloseReason) {
        let work = self.work();
        if matches!(reason, CloseReason::Full | CloseReason::Draining)
            && work.sign_in.as_ref().is_some_and(|sign_in| sign_in.dialect.is_channel())
        {
            channel::write_retry(&mut Frames::plain(&mut work.output));
        }
    }

    /// Presence is the caller's to keep.
    pub(super) fn sign_in(&mut self, cx: &mut Context, SignIn { device, dialect, answer, opening }: SignIn) {
        let session =
            Session { device, dialect, feed: Feed::default(), timer_state: TimerState::new(cx, device) };
        self.enter(cx, Phase::Device(session));
        cx.counters.sign_ins[speech_of(dialect) as usize].add(1);
        self.note(cx, Kind::Connected, |_| Detail::None);
        if let Some(answer) = answer {
            Frames::plain(&mut self.work().output).parts(&[&answer]);
            self.tell_routers(cx, true);
            if !cx.has_channels() {
                cx.node.has_channels.store(true, Ordering::Relaxed);
            }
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
