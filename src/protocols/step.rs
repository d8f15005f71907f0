//! What a protocol has its shard do next: a [`Step`] after a device's frame, and a [`Handling`] after an HTTP request.
//!
//! Each is generic in the continuation that the protocol gets back with the store's reply.

use super::access::Credentials;
use super::channel::OutsideId;
use super::channel::line::ServiceEvent;
use super::poll::Poll;
use super::sign_in::{Opening, SignIn};
use crate::metrics::Outcome;
use crate::model::{AccessDenial, CloseReason, DeviceId};
use crate::store::Request;
use crate::wire::http::Response;

pub enum Step<A> {
    Done,
    /// Counts a message's outcome in the metrics.
    Count(Outcome),
    /// Sends the store a request whose outcome does not matter.
    Tell(Request),
    /// Sends the store a request, and reads no further frame until the reply has come.
    Ask(Request, A),
    /// Starts a service's mail again from the oldest. A bare connection that has not signed in does so first.
    Open(DeviceId, Opening<A>),
    /// Admits the device, and moves its socket to its home shard.
    SignIn(Box<SignIn<A>>),
    /// Refuses the device, and closes with no other answer.
    Exclude(AccessDenial),
    /// Passes a line to an outside service, whose spool has been charged for it.
    Relay {
        service: OutsideId,
        event: ServiceEvent,
        wants_ack: bool,
    },
    Close(CloseReason),
}

impl<A> Step<A> {
    pub(super) fn map<B>(self, wrap: impl FnOnce(A) -> B) -> Step<B> {
        match self {
            Self::Done => Step::Done,
            Self::Count(outcome) => Step::Count(outcome),
            Self::Tell(request) => Step::Tell(request),
            Self::Ask(request, then) => Step::Ask(request, wrap(then)),
            Self::Open(device, opening) => Step::Open(device, opening.map(wrap)),
            Self::SignIn(sign_in) => Step::SignIn(sign_in.map(wrap).into()),
            Self::Exclude(access_denial) => Step::Exclude(access_denial),
            Self::Relay { service, event, wants_ack } => Step::Relay { service, event, wants_ack },
            Self::Close(reason) => Step::Close(reason),
        }
    }
}

pub enum Handling<P> {
    Respond(Response),
    /// Sends the store a request, and calls the protocol again with the reply.
    Ask(Request, P),
    /// Refuses a device, with the response of [`super::exclude`].
    Exclude(AccessDenial),
    /// Makes the connection a device's, until its long poll is answered.
    Poll(DeviceId, Poll, Option<Box<Credentials>>),
}

impl<P> Handling<P> {
    pub(super) fn map<Q>(self, wrap: impl FnOnce(P) -> Q) -> Handling<Q> {
        match self {
            Self::Respond(response) => Handling::Respond(response),
            Self::Ask(request, pending) => Handling::Ask(request, wrap(pending)),
            Self::Exclude(access_denial) => Handling::Exclude(access_denial),
            Self::Poll(device, poll, credentials) => Handling::Poll(device, poll, credentials),
        }
    }
}
