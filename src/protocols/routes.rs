//! Hands each HTTP request to the service that owns its path.

use super::access::split_key;
use super::protocol::{Route, plain_refusal};
use super::{Handling, Pending, Protocols, Service};
use crate::model::AccessDenial;
use crate::store::Reply;
use crate::wire::http::{Problem, Request, Response, Status};
use crate::wire::tls::Chain;

impl Protocols {
    /// Handles an HTTP request. `chain` is the client's certificate, if it has shown one.
    pub fn request(&mut self, Request { head, body }: Request, chain: Chain) -> Handling {
        // A device's routes are also served below its enrolment key.
        let path = match split_key(head.path) {
            Some((_, route @ ("/token" | "/poll" | "/push.js"))) if !self.site.fleets.is_empty() => route,
            _ => head.path,
        };
        let (services, mut cx) = self.split();
        let handling = services.route(&mut cx, &mut Route { path: split(path), head: &head, body, chain });
        handling.unwrap_or_else(|| Handling::Respond(Response::error(Status::NOT_FOUND, "No such route")))
    }

    pub fn resume_request(&mut self, pending: Pending, reply: Reply) -> Handling {
        let (services, cx) = self.split();
        services.resume_request(&cx, pending, reply)
    }
}

/// The response to a device that may not sign in.
pub fn exclude(access_denial: AccessDenial) -> Response {
    Response::error(Status::FORBIDDEN, access_denial.close_reason().text())
}

/// The response to a request for `path` that was refused before it reached its route.
pub fn refuse(path: &str, problem: &Problem) -> Response {
    let (segment, _) = split(path);
    let own_form = Service::ALL.iter().find_map(|service| service.refuse(segment, problem));
    let response = own_form.unwrap_or_else(|| plain_refusal(problem));
    if problem.status == Status::UNAVAILABLE { response.retry_later() } else { response }
}

/// Splits a path into its first segment and the rest.
fn split(path: &str) -> (&str, &str) {
    let path = path.strip_prefix('/').unwrap_or_default();
    path.split_once('/').unwrap_or((path, ""))
}
