//! Builds and writes responses.

use std::borrow::Cow;
use std::time::{Duration, SystemTime};

use crate::model::Timestamp;
use crate::wire::json;

/// Prefixes of the headers that `Access-Control-Expose-Headers` leaves out: any page can read them, or only the
/// browser needs them.
const NOT_EXPOSED: [&str; 6] =
    ["Content-Type", "Cache-Control", "Connection", "Access-Control-", "Cross-Origin-", "X-Content-Type-"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status {
    pub code: u16,
    pub phrase: &'static str,
}

impl Status {
    pub const CONTINUE: Self = Self::new(100, "Continue");
    pub const SWITCHING_PROTOCOLS: Self = Self::new(101, "Switching Protocols");
    pub const OK: Self = Self::new(200, "OK");
    pub const CREATED: Self = Self::new(201, "Created");
    pub const NO_CONTENT: Self = Self::new(204, "No Content");
    pub const BAD_REQUEST: Self = Self::new(400, "Bad Request");
    pub const UNAUTHORIZED: Self = Self::new(401, "Unauthorized");
    pub const FORBIDDEN: Self = Self::new(403, "Forbidden");
    pub const NOT_FOUND: Self = Self::new(404, "Not Found");
    pub const METHOD_NOT_ALLOWED: Self = Self::new(405, "Method Not Allowed");
    pub const REQUEST_TIMEOUT: Self = Self::new(408, "Request Timeout");
    pub const CONFLICT: Self = Self::new(409, "Conflict");
    pub const GONE: Self = Self::new(410, "Gone");
    pub const CONTENT_TOO_LARGE: Self = Self::new(413, "Payload Too Large");
    pub const EXPECTATION_FAILED: Self = Self::new(417, "Expectation Failed");
    pub const UPGRADE_REQUIRED: Self = Self::new(426, "Upgrade Required");
    pub const TOO_MANY_REQUESTS: Self = Self::new(429, "Too Many Requests");
    pub const HEADERS_TOO_LARGE: Self = Self::new(431, "Request Header Fields Too Large");
    pub const NOT_IMPLEMENTED: Self = Self::new(501, "Not Implemented");
    pub const UNAVAILABLE: Self = Self::new(503, "Service Unavailable");

    const fn new(code: u16, phrase: &'static str) -> Self {
        Self { code, phrase }
    }
}

/// How a response is written, as its request's method, version and `Connection` header decide.
#[derive(Clone, Copy, Default)]
pub struct ResponseOptions {
    pub close: bool,
    /// Sends `Connection: keep-alive`, without which an HTTP/1.0 client expects the connection to close.
    pub send_keep_alive: bool,
    pub omit_body: bool,
}

impl ResponseOptions {
    /// For the last response on a connection.
    pub const LAST: Self = Self { close: true, send_keep_alive: false, omit_body: false };
}

/// The `Date` header's value, formatted once a second.
#[derive(Default)]
pub struct Date {
    second: u64,
    text: String,
}

impl Date {
    pub fn at(&mut self, now: Timestamp) -> &str {
        if self.second != now.0 / 1000 || self.text.is_empty() {
            self.second = now.0 / 1000;
            self.text = httpdate::fmt_http_date(SystemTime::UNIX_EPOCH + Duration::from_secs(self.second));
        }
        &self.text
    }
}

pub struct Response {
    pub status: Status,
    headers: Vec<u8>,
    body: Cow<'static, [u8]>,
}

impl Response {
    pub fn new(status: Status) -> Self {
        Self { status, headers: Vec::with_capacity(192), body: Cow::default() }
    }

    pub fn json(status: Status, members: impl FnOnce(&mut json::Object)) -> Self {
        let mut body = Vec::with_capacity(64);
        json::write_object(&mut body, members);
        Self::new(status).body("application/json", body)
    }

    /// The default JSON error response, for routes whose protocol defines none.
    pub fn error(status: Status, reason: &str) -> Self {
        Self::json(status, |body| _ = body.text("status", "ERROR").text("reason", reason))
    }

    /// Adds `Rouse-Detail`, which names the field or limit at fault where a protocol fixes the wording of the body.
    pub fn detail(self, detail: &str) -> Self {
        self.header("Rouse-Detail", detail)
    }

    pub fn retry_later(self) -> Self {
        self.header("Retry-After", "10")
    }

    /// Adds a header. Control characters are left out of the value, so it cannot inject another header.
    pub fn header(mut self, name: &'static str, value: &str) -> Self {
        self.headers.extend_from_slice(name.as_bytes());
        self.headers.extend_from_slice(b": ");
        // With no early exit, the search is vectorised.
        if value.bytes().fold(false, |found, byte| found | byte.is_ascii_control()) {
            self.headers.extend(value.bytes().filter(|byte| !byte.is_ascii_control()));
        } else {
            self.headers.extend_from_slice(value.as_bytes());
        }
        self.headers.extend_from_slice(b"\r\n");
        self
    }

    pub fn body(self, content_type: &str, body: impl Into<Cow<'static, [u8]>>) -> Self {
        Self { body: body.into(), ..self.header("Content-Type", content_type) }
    }

    pub fn write(&self, out: &mut Vec<u8>, options: ResponseOptions, date: &str) {
        out.reserve(224 + self.headers.len() + self.body.len());
        let mut put = |parts: &[&str]| {
            for part in parts {
                out.extend_from_slice(part.as_bytes());
            }
        };
        put(&["HTTP/1.1 ", itoa::Buffer::new().format(self.status.code), " ", self.status.phrase, "\r\n"]);
        if self.status.code >= 200 {
            // No route uses cookies, so every one is open to pages of any origin.
            put(&["Date: ", date, "\r\nAccess-Control-Allow-Origin: *\r\n"]);
            if self.status != Status::NO_CONTENT {
                put(&["Content-Length: ", itoa::Buffer::new().format(self.body.len()), "\r\n"]);
            }
            if options.close {
                put(&["Connection: close\r\n"]);
            } else if options.send_keep_alive {
                put(&["Connection: keep-alive\r\n"]);
            }
            self.write_exposed(out);
        }
        out.extend_from_slice(&self.headers);
        out.extend_from_slice(b"\r\n");
        if !options.omit_body {
            out.extend_from_slice(&self.body);
        }
    }

    /// Writes `Access-Control-Expose-Headers`, since a page of another origin can read only the headers listed there.
    fn write_exposed(&self, out: &mut Vec<u8>) {
        let starts = [0].into_iter().chain(memchr::memchr_iter(b'\n', &self.headers).map(|end| end + 1));
        let names = starts.filter_map(|start| {
            let line = &self.headers[start..];
            Some(&line[..memchr::memchr(b':', line)?])
        });
        let mut names =
            names.filter(|name| !NOT_EXPOSED.iter().any(|start| name.starts_with(start.as_bytes())));
        let Some(first) = names.next() else { return };
        out.extend_from_slice(b"Access-Control-Expose-Headers: ");
        out.extend_from_slice(first);
        for name in names {
            out.extend_from_slice(b", ");
            out.extend_from_slice(name);
        }
        out.extend_from_slice(b"\r\n");
    }
}
