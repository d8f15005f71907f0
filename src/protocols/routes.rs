//! Hands each HTTP request to the protocol that owns its path.

use super::{Protocols, notify};
use crate::store::{self, Reply};
use crate::wire::http::{Head, Request, Response, Status};

pub enum Handling {
    Respond(Response),
    Ask(store::Request, Pending),
}

/// Where a route was when it turned to the store.
pub enum Pending {
    Notify(notify::sender::Pending),
}

impl Pending {
    /// Whether a write may still follow. Later requests on the connection wait for it, to stay in order.
    pub fn holds_pipeline(&self) -> bool {
        matches!(self, Self::Notify(notify::sender::Pending::Key(_)))
    }
}

impl Protocols {
    pub fn request(&mut self, Request { head, body }: Request) -> Handling {
        let segments = head.path.strip_prefix('/').map(|path| path.split_once('/').unwrap_or((path, "")));
        let handled = match segments {
            Some(("token", "")) => allow(&head, "GET, HEAD, POST")
                .map(|()| Handling::Respond(notify::token::issue(&self.site, &head))),
            Some(("notify", token)) => allow(&head, "POST").map(|()| notify::sender::post(self, token, body)),
            _ => Err(Response::error(Status::NOT_FOUND, "No such route")),
        };
        handled.unwrap_or_else(Handling::Respond)
    }

    pub fn resume_request(&mut self, pending: Pending, reply: Reply) -> Handling {
        match pending {
            Pending::Notify(pending) => notify::sender::resume(self, pending, reply),
        }
    }
}

/// Lets a route's own methods through, and answers a browser's preflight or any other method itself.
fn allow(head: &Head, methods: &'static str) -> Result<(), Response> {
    match head.method {
        method if methods.split(", ").any(|allowed| allowed == method) => Ok(()),
        "OPTIONS" => Err(Response::new(Status::NO_CONTENT)
            .header("Access-Control-Allow-Methods", methods)
            .header("Access-Control-Allow-Headers", "Authorization, *")
            .header("Access-Control-Max-Age", "86400")),
        _ => Err(Response::error(Status::METHOD_NOT_ALLOWED, "Method not allowed").header("Allow", methods)),
    }
}
