//! What a service must provide to have a row in the table of services.

use super::step::{Handling, Step};
use super::{Dialect, Frames, LookupKey, Site};
use crate::model::{AccessDenial, CloseReason, DeviceId, Layout, Mail, MessageId, Now, ServiceId};
use crate::store::{FleetNumber, Reply};
use crate::wire::http::{Head, Problem, Response, Status};
use crate::wire::json;
use crate::wire::tls::Chain;

/// A protocol that devices subscribe and get mail in. Each shard has one value of it, for its caches.
///
/// Every service can be used in a channel, and by senders over HTTP. It can also have WebSockets to itself, which are
/// called *bare*: see [`Self::HAS_BARE_DIALECT`].
pub trait Protocol {
    /// The id is stored in every subscription's address, so it never changes. Ids count up from 0.
    const ID: ServiceId;
    /// The service's name in channels' frames, in settings and in monitors' events.
    const NAME: &str;
    /// The service's name in the admin API and in metrics.
    const LABEL: &str;
    /// Whether the service's payloads are ciphertext, of which the dashboard shows no preview.
    const IS_ENCRYPTED: bool;
    /// Whether a device can sign in to this service without a channel. If so, the service must implement
    /// [`Self::is_greeting`] and [`Self::greet`].
    const HAS_BARE_DIALECT: bool;

    /// The continuation of a device's frame that waits for the store.
    type Awaiting;
    /// The continuation of an HTTP request that waits for the store.
    type Pending;

    fn new(site: &Site, layout: Layout) -> Self;

    /// Whether a frame from a socket that has not signed in is of this service's bare dialect.
    fn is_greeting(_frame: json::Value) -> bool {
        false
    }

    /// Handles a frame that [`Self::is_greeting`] recognised. `access_denial` is set if the client may not sign in
    /// as a new device.
    fn greet(
        _cx: &Context,
        _access_denial: Option<AccessDenial>,
        _frame: json::Value,
        _out: &mut Frames,
    ) -> Step<Self::Awaiting> {
        Step::Close(CloseReason::OutOfOrder)
    }

    /// Updates a bare sign-in whose new device was admitted under another id. That can happen when it enrols by name.
    fn reassign(_site: &Site, _awaiting: &mut Self::Awaiting, _device: DeviceId) {}

    /// Takes a frame from a device that has signed in.
    fn frame(
        &mut self,
        cx: &mut Context,
        from: SignedIn,
        text: &mut [u8],
        out: &mut Frames,
    ) -> Step<Self::Awaiting>;

    /// Takes the store's reply to a frame. There is no `dialect` until the socket has signed in.
    fn resume_frame(
        &mut self,
        cx: &Context,
        dialect: Option<&mut Dialect>,
        awaiting: Self::Awaiting,
        reply: &mut Reply,
        out: &mut Frames,
    ) -> Step<Self::Awaiting>;

    /// Writes the frame that delivers `mail` to its device.
    fn write_mail(site: &Site, mail: &Mail, out: &mut Frames);

    /// Takes an HTTP request, or returns `None` if its path is not this service's. An `Err` is sent as the response.
    fn route(
        &mut self,
        cx: &mut Context,
        request: &mut Route,
    ) -> Option<Result<Handling<Self::Pending>, Response>>;

    /// Takes the store's reply to an HTTP request.
    fn resume_request(
        &mut self,
        cx: &Context,
        pending: Self::Pending,
        reply: Reply,
    ) -> Handling<Self::Pending>;

    /// Whether later requests on the connection must wait for this one: to stay in order if a write may still follow,
    /// or to bound the work that one connection has under way.
    fn holds_pipeline(pending: &Self::Pending) -> bool;

    /// Formats an error for a path that starts with `segment`. Returns `None` if the path is not this service's, or
    /// if the default format will do.
    fn refuse(_segment: &str, _problem: &Problem) -> Option<Response> {
        None
    }

    /// Reads a URL or a token of this service, for an operator who looks its device up.
    fn look_up(site: &Site, text: &str) -> Option<LookupKey>;

    /// Formats a broadcast's id in the way that its sender was given it.
    fn broadcast_id(id: MessageId) -> String {
        id.to_string()
    }
}

/// What a shard lends a service for one call.
pub struct Context<'a> {
    pub site: &'a Site,
    pub json: &'a mut json::Parser,
    pub now: Now,
    pub(super) shard: usize,
    pub(super) layout: Layout,
}

impl Context<'_> {
    /// Makes a random device id whose home is this shard.
    pub fn new_device(&self) -> DeviceId {
        self.layout.random_id_at(self.shard)
    }
}

/// The device that a frame has come from.
pub struct SignedIn<'a> {
    pub device: DeviceId,
    pub fleet: FleetNumber,
    pub dialect: &'a mut Dialect,
    /// The id of the channel's frame. It is empty on a bare connection.
    pub frame_id: &'a str,
}

/// An HTTP request on its way to a service.
pub struct Route<'a> {
    /// The path's first segment, and the rest.
    pub path: (&'a str, &'a str),
    pub head: &'a Head<'a>,
    pub body: &'a mut [u8],
    /// The client's certificate, if it has shown one.
    pub chain: Chain<'a>,
}

impl Route<'_> {
    /// Checks the request's method against `methods`, a list in the form of an `Allow` header. The `Err` is the
    /// response to a CORS preflight, or a 405.
    pub fn allow<P: Protocol>(&self, methods: &'static str) -> Result<(), Response> {
        let method = self.head.method;
        if method == methods || methods.split(", ").any(|allowed| allowed == method) {
            Ok(())
        } else if method == "OPTIONS" {
            Err(Response::new(Status::NO_CONTENT)
                .header("Access-Control-Allow-Methods", methods)
                .header("Access-Control-Allow-Headers", "Authorization, *")
                .header("Access-Control-Max-Age", "86400"))
        } else {
            let refusal =
                P::refuse(self.path.0, &WRONG_METHOD).unwrap_or_else(|| plain_refusal(&WRONG_METHOD));
            Err(refusal.header("Allow", methods))
        }
    }
}

pub const WRONG_METHOD: Problem = Problem {
    status: Status::METHOD_NOT_ALLOWED,
    reason: "Method not allowed",
    detail: "use one that Allow lists",
};

/// An error response in the default format, for a path whose service has no format of its own.
pub fn plain_refusal(problem: &Problem) -> Response {
    Response::error(problem.status, problem.reason).detail(problem.detail)
}
