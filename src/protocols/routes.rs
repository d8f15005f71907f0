//! Hands each HTTP request to the protocol that owns its path.

use super::access::{Admission, Pass, split_key};
use super::{Protocols, SignIn, gcm, matrix, notify, webpush};
use crate::model::Exclusion;
use crate::store::{self, Reply};
use crate::wire::http::{Head, Problem, Request, Response, Status};
use crate::wire::tls::Chain;

pub enum Handling {
    Respond(Response),
    Ask(store::Request, Pending),
    /// A device is refused. The response is [`exclude`]'s.
    Exclude(Exclusion),
    /// The connection becomes a device's, until the poll is answered.
    Poll(Box<SignIn>, Option<Box<Pass>>),
}

/// Where a route was when it turned to the store.
pub enum Pending {
    Notify(notify::sender::Pending),
    WebPush(webpush::sender::Pending),
    Gcm(gcm::http::Pending),
    GcmManage(gcm::manage::Pending),
    Token(Box<Admission>),
    Matrix(matrix::sender::Pending),
}

impl Pending {
    /// Whether later requests on the connection wait for it: to stay in order if a write may still follow,
    /// or to bound the work that one connection has under way.
    pub fn holds_pipeline(&self) -> bool {
        match self {
            Self::Notify(pending) => matches!(pending, notify::sender::Pending::Key(_)),
            Self::WebPush(_) | Self::Token(_) => false,
            Self::GcmManage(_) => true,
            Self::Gcm(pending) => pending.is_multicast(),
            Self::Matrix(pending) => pending.holds_pipeline(),
        }
    }
}

impl Protocols {
    /// `chain` is the client's certificate, if it has shown one.
    pub fn request(&mut self, Request { head, body }: Request, chain: Chain) -> Handling {
        let path = match split_key(head.path) {
            Some((_, route @ ("/token" | "/poll" | "/push.js"))) if !self.site.fleets.is_empty() => route,
            _ => head.path,
        };
        let handled = match split(path) {
            ("token", "") => allow(&head, "GET, HEAD, POST")
                .map(|()| notify::token::issue(&self.site, &head, chain, self.now)),
            ("poll", "") => allow(&head, "POST").and_then(|()| notify::poll::read(self, &head, body, chain)),
            ("push.js", "") => allow(&head, "GET, HEAD").map(|()| Handling::Respond(notify::page::script())),
            ("notify", token) => allow(&head, "POST").map(|()| notify::sender::post(self, token, body)),
            ("wpush", endpoint) => {
                allow(&head, "POST").and_then(|()| webpush::sender::post(self, endpoint, &head, body))
            }
            ("gcm" | "fcm", "send") => allow(&head, "POST").and_then(|()| gcm::http::post(self, &head, body)),
            ("gcm" | "fcm", rest) if let Some(id) = rest.strip_prefix("messages/") => {
                allow(&head, "GET, HEAD, DELETE").and_then(|()| gcm::manage::message(&self.site, &head, id))
            }
            ("gcm" | "fcm", rest) if let Some(member) = rest.strip_prefix("topics/") => {
                allow(&head, "PUT, DELETE").and_then(|()| gcm::manage::topic(&self.site, &head, member))
            }
            ("m", token) => {
                allow(&head, "DELETE").and_then(|()| webpush::sender::withdraw(&self.site, token))
            }
            ("_matrix", "push/v1/notify") => {
                allow(&head, "GET, HEAD, POST").and_then(|()| match head.method {
                    "POST" => matrix::sender::post(self, body),
                    _ => Ok(Handling::Respond(matrix::discovery())),
                })
            }
            ("_matrix", _) => Err(matrix::unrecognized()),
            _ => Err(Response::error(Status::NOT_FOUND, "No such route")),
        };
        handled.unwrap_or_else(Handling::Respond)
    }

    pub fn resume_request(&mut self, pending: Pending, reply: Reply) -> Handling {
        match pending {
            Pending::Notify(pending) => notify::sender::resume(self, pending, reply),
            Pending::Gcm(pending) => Handling::Respond(gcm::http::respond(pending, Some(reply))),
            Pending::GcmManage(pending) => gcm::manage::resume(&self.site, pending, reply),
            Pending::Token(admission) => {
                notify::token::conclude(&self.site, admission.resume(&self.site, reply))
            }
            Pending::Matrix(pending) => matrix::sender::resume(&self.site, pending, reply),
            Pending::WebPush(pending) => {
                Handling::Respond(webpush::sender::resume(&self.site, pending, reply))
            }
        }
    }
}

pub fn exclude(exclusion: Exclusion) -> Response {
    Response::error(Status::FORBIDDEN, exclusion.close_reason().text())
}

/// The response to a request for `path` that was refused before it reached its route.
pub fn refuse(path: &str, problem: &Problem) -> Response {
    let response = match split(path) {
        ("wpush" | "m", _) => webpush::refuse(problem),
        ("_matrix", _) => matrix::refuse(problem),
        _ => Response::error(problem.status, problem.reason).detail(problem.detail),
    };
    if problem.status == Status::UNAVAILABLE { response.retry_later() } else { response }
}

/// A path's first segment, and the rest.
fn split(path: &str) -> (&str, &str) {
    let path = path.strip_prefix('/').unwrap_or_default();
    path.split_once('/').unwrap_or((path, ""))
}

/// Lets a route's own methods through, and answers a browser's preflight or any other method itself.
fn allow(head: &Head, methods: &'static str) -> Result<(), Response> {
    match head.method {
        method if method == methods || methods.split(", ").any(|allowed| allowed == method) => Ok(()),
        "OPTIONS" => Err(Response::new(Status::NO_CONTENT)
            .header("Access-Control-Allow-Methods", methods)
            .header("Access-Control-Allow-Headers", "Authorization, *")
            .header("Access-Control-Max-Age", "86400")),
        _ => {
            let (status, reason, detail) =
                (Status::METHOD_NOT_ALLOWED, "Method not allowed", "use one that Allow lists");
            Err(refuse(head.path, &Problem { status, reason, detail }).header("Allow", methods))
        }
    }
}
