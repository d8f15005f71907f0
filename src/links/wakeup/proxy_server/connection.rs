//! One caller's connection. hyper serves its requests, each of which is limited in size and time.

use std::error::Error;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;

use hyper::body::{self, Body};
use hyper::header::{
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, CONNECTION, CONTENT_LENGTH, CONTENT_TYPE,
    HOST, HeaderValue, TRANSFER_ENCODING,
};
use hyper::http::request::Parts;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, StatusCode, Version};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::ProxyServer;
use super::tracked_socket::{Phase, TrackedSocket, Tracker};
use crate::links::accept::{Established, Incoming, Socket, Unauthenticated, close};
use crate::protocols::wakeup_proxy::{
    Caller, Decision, Response, TRACKING_ID, header, new_tracking_id, tracking_id,
};
use crate::wire::http::{self, Date, Problem, RequestError, ResponseOptions, Status};
use crate::wire::tls;

/// The smallest limit on its read buffer that hyper allows.
const HYPER_BUFFER_BYTES_MIN: usize = 8 << 10;

/// Why a request could not be read. The connection ends, since the start of the next request is unknown.
#[derive(Clone, Copy, Debug, thiserror::Error)]
enum ReadError {
    #[error("the request is invalid")]
    Invalid(RequestError),
    #[error("over limits.request_timeout")]
    TimedOut,
    #[error("the connection ended within a request")]
    Disconnected,
}

struct Connection {
    server: Arc<ProxyServer>,
    peer: SocketAddr,
    opened_at: Instant,
    caller: Mutex<Caller>,
    /// Notified when a request has passed the access rules.
    authenticated: Notify,
    tracker: Tracker,
}

pub async fn run(server: Arc<ProxyServer>, incoming: Incoming, unauthenticated: Unauthenticated) {
    let connection = Connection {
        peer: unauthenticated.peer,
        opened_at: Instant::now(),
        caller: Mutex::default(),
        authenticated: Notify::new(),
        tracker: Tracker::new(&server.limits),
        server,
    };
    // In this order, a caller leaves the unauthenticated connections in the same poll in which it authenticates.
    tokio::select! {
        biased;
        () = connection.serve(incoming) => {}
        () = connection.evicted(unauthenticated) => {}
    }
}

impl Connection {
    /// Counts the connection against the limit for its kind, and returns if a newer one evicts it.
    async fn evicted(&self, mut unauthenticated: Unauthenticated) {
        tokio::select! {
            biased;
            () = self.authenticated.notified() => drop(unauthenticated),
            () = unauthenticated.evicted() => return,
        }
        self.server.authenticated.admit().evicted().await;
    }

    async fn serve(&self, incoming: Incoming) {
        let Ok(established) = timeout_at(self.tracker.deadline(), incoming.establish()).await else { return };
        let Established { mut socket, has_client_certificate } = match established {
            Ok(established) => established,
            Err(error) => {
                // A load balancer's health check closes without sending anything, and is not worth logging.
                if error.kind() == ErrorKind::InvalidData {
                    self.server.log_refusal(self.peer, format!("TLS failed: {}", tls::cause(&error)));
                }
                return;
            }
        };
        self.caller.lock().has_certificate = has_client_certificate;
        let last_reply = match self.serve_requests(&mut socket).await {
            Ok(()) => Vec::new(),
            Err(error) => self.error_reply(error),
        };
        close(socket, &last_reply).await;
    }

    async fn serve_requests(&self, socket: &mut Socket) -> Result<(), ReadError> {
        let limits = &self.server.limits;
        let socket = TokioIo::new(TrackedSocket { socket, tracker: &self.tracker });
        let mut connection = http1::Builder::new()
            .half_close(true)
            .header_read_timeout(None)
            .max_headers(limits.http_headers)
            .max_header_size(limits.http_head.bytes())
            .max_buf_size(limits.http_head.bytes().max(HYPER_BUFFER_BYTES_MIN))
            .serve_connection(socket, service_fn(|request| Box::pin(self.respond(request))));
        let outcome = tokio::select! {
            biased;
            outcome = &mut connection => Some(outcome),
            () = self.tracker.expired() => None,
        };
        let unparsed = connection.into_parts().read_buf;
        let unparsed = unparsed.trim_ascii_start();
        match (outcome, self.tracker.phase()) {
            (Some(outcome), _) => outcome.map_err(|error| self.classify(&error, unparsed)),
            (None, Phase::ReadingBody) => Err(ReadError::TimedOut),
            (None, Phase::Idle | Phase::ReadingHead) if !unparsed.is_empty() => Err(ReadError::TimedOut),
            (None, _) => Ok(()),
        }
    }

    /// Works out why hyper has given up. `unparsed` is the input that it had not consumed.
    fn classify(&self, error: &hyper::Error, unparsed: &[u8]) -> ReadError {
        if let Some(own) = error.source().and_then(|source| source.downcast_ref()) {
            *own
        } else if error.is_parse_too_large() {
            // hyper has one error for both limits on a head.
            let lines =
                unparsed.split(|byte| *byte == b'\n').take_while(|line| !line.trim_ascii().is_empty());
            let has_too_many = lines.skip(1).count() > self.server.limits.http_headers;
            ReadError::Invalid(if has_too_many {
                RequestError::TooManyHeaders
            } else {
                RequestError::HeadTooLarge
            })
        } else if error.is_parse() {
            ReadError::Invalid(RequestError::Malformed("not an HTTP/1.1 request line and headers"))
        } else {
            ReadError::Disconnected
        }
    }

    async fn respond(&self, request: Request<body::Incoming>) -> Result<Response, ReadError> {
        // A pipelined request was read before the last response was written.
        if self.tracker.phase() == Phase::Idle {
            self.tracker.enter(Phase::ReadingHead);
        }
        self.tracker.enter(Phase::ReadingBody);
        let (head, body) = request.into_parts();
        check_head(&head).map_err(ReadError::Invalid)?;
        let request = Request::from_parts(head, read_body(body, self.server.limits.http_body.bytes()).await?);

        self.tracker.enter(Phase::Handling);
        let mut response = self.handle(&request).await;
        self.server.count_reply(response.status().as_u16());
        self.add_headers(&mut response, tracking_id(request.headers()));
        self.tracker.enter(Phase::Responding);
        Ok(response)
    }

    async fn handle(&self, request: &Request<Vec<u8>>) -> Response {
        let now = self.server.clock.now().tick;
        let decision = self.server.proxy.lock().decide(request, &mut self.caller.lock(), now);
        if self.caller.lock().is_authenticated {
            self.authenticated.notify_one();
        }
        match decision {
            Decision::Wake(wakeup) => self.server.wake(wakeup).await,
            Decision::Respond(response) => {
                if response.status() == StatusCode::UNAUTHORIZED {
                    self.server.log_refusal(self.peer, "it has no valid token or certificate");
                }
                response
            }
        }
    }

    /// Adds the headers that every reply has.
    fn add_headers(&self, response: &mut Response, tracking_id: String) {
        let length = response.body().len();
        let headers = response.headers_mut();
        if let Ok(id) = tracking_id.try_into() {
            headers.insert(TRACKING_ID, id);
        }
        let exposed: Vec<_> =
            headers.keys().filter(|name| **name != CONTENT_TYPE).map(|name| name.as_str()).collect();
        if let Ok(exposed) = exposed.join(", ").try_into() {
            headers.insert(ACCESS_CONTROL_EXPOSE_HEADERS, exposed);
        }
        headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
        headers.insert(CONTENT_LENGTH, length.into());
        // A certificate is checked only in a handshake, and may since have expired or been withdrawn.
        if self.caller.lock().has_certificate && self.opened_at.elapsed() > *self.server.limits.keep_alive {
            headers.insert(CONNECTION, HeaderValue::from_static("close"));
        }
    }

    /// Encodes the reply to a request that could not be read. hyper has ended by then, so it cannot write this.
    fn error_reply(&self, error: ReadError) -> Vec<u8> {
        let (status, text) = match error {
            ReadError::Disconnected => return Vec::new(),
            ReadError::TimedOut => (Status::REQUEST_TIMEOUT, error.to_string()),
            ReadError::Invalid(error) => {
                let Problem { status, reason, detail } = error.into();
                if error == RequestError::BodyTooLarge {
                    (status, format!("{reason}: over {} bytes", self.server.limits.http_body.bytes()))
                } else {
                    (status, format!("{reason}: {detail}"))
                }
            }
        };
        self.server.count_reply(status.code);
        let response = http::Response::new(status).body("text/plain", text.into_bytes());
        let mut reply = Vec::new();
        response.header(TRACKING_ID, &new_tracking_id()).write(
            &mut reply,
            ResponseOptions::LAST,
            Date::default().at(self.server.clock.now().calendar),
        );
        reply
    }
}

/// Refuses heads that hyper lets through, and that a proxy in front could read in another way.
fn check_head(Parts { version, headers, .. }: &Parts) -> Result<(), RequestError> {
    if *version == Version::HTTP_10 {
        return Ok(());
    }
    if headers.get_all(HOST).iter().count() != 1 {
        return Err(RequestError::Malformed("send one Host header"));
    }
    if let Some(coding) = header(headers, TRANSFER_ENCODING.as_str()) {
        if headers.contains_key(CONTENT_LENGTH) {
            return Err(RequestError::Malformed("send Content-Length or Transfer-Encoding, not both"));
        }
        if !coding.eq_ignore_ascii_case("chunked") || headers.get_all(TRANSFER_ENCODING).iter().count() > 1 {
            return Err(RequestError::UnknownCoding);
        }
    }
    match header(headers, "expect") {
        None | Some("") => Ok(()),
        Some(expectation) if expectation.eq_ignore_ascii_case("100-continue") => Ok(()),
        Some(_) => Err(RequestError::UnknownExpectation),
    }
}

/// Reads a body of up to `bytes_max`. One whose `Content-Length` is larger is refused before any of it is read.
async fn read_body(mut body: body::Incoming, bytes_max: usize) -> Result<Vec<u8>, ReadError> {
    const TOO_LARGE: ReadError = ReadError::Invalid(RequestError::BodyTooLarge);
    if body.size_hint().lower() > bytes_max as u64 {
        return Err(TOO_LARGE);
    }
    let mut bytes = Vec::new();
    while let Some(frame) = poll_fn(|cx| Pin::new(&mut body).poll_frame(cx)).await {
        let frame = frame.map_err(|error| classify_body_error(&error))?;
        let Some(data) = frame.data_ref() else { continue };
        if bytes.len() + data.len() > bytes_max {
            return Err(TOO_LARGE);
        }
        bytes.extend_from_slice(data);
    }
    Ok(bytes)
}

fn classify_body_error(error: &hyper::Error) -> ReadError {
    match error.source().and_then(|source| source.downcast_ref()).map(io::Error::kind) {
        Some(ErrorKind::InvalidInput | ErrorKind::InvalidData) => {
            ReadError::Invalid(RequestError::Malformed("the body is not in chunked encoding"))
        }
        _ => ReadError::Disconnected,
    }
}
