//! A request's line and headers, and what they say about its body.

use httparse::{EMPTY_HEADER, Header, Status};

use super::{RequestError, ResponseOptions};

/// Parsing is first tried with room for this many headers, since setting up room for `limits.http_headers` takes
/// longer than parsing a usual request.
const USUAL_HEADERS: usize = 16;

pub struct Head<'a> {
    pub method: &'a str,
    /// The target without its scheme, host and query.
    pub path: &'a str,
    /// What follows the target's `?`.
    pub query: &'a str,
    pub is_http_1_0: bool,
    headers: Vec<Header<'a>>,
}

pub(super) enum Framing {
    Length(usize),
    Chunked,
}

impl<'a> Head<'a> {
    /// Parses the head at the start of `input`, and gives its size. `None` asks for more input.
    pub(super) fn parse(input: &'a [u8], headers_max: usize) -> Result<Option<(Self, usize)>, RequestError> {
        match Self::parse_within(input, headers_max.min(USUAL_HEADERS)) {
            Err(RequestError::TooManyHeaders) => Self::parse_within(input, headers_max),
            outcome => outcome,
        }
    }

    fn parse_within(input: &'a [u8], headers_max: usize) -> Result<Option<(Self, usize)>, RequestError> {
        let mut headers = vec![EMPTY_HEADER; headers_max];
        let mut request = httparse::Request::new(&mut headers);
        let size = match request.parse(input) {
            Ok(Status::Complete(size)) => size,
            Ok(Status::Partial) => return Ok(None),
            Err(httparse::Error::TooManyHeaders) => return Err(RequestError::TooManyHeaders),
            Err(_) => return Err(RequestError::Malformed("not an HTTP/1.1 request line and headers")),
        };
        let (method, target) = (request.method.unwrap_or_default(), request.path.unwrap_or_default());
        let (is_http_1_0, count) = (request.version == Some(0), request.headers.len());
        headers.truncate(count);
        let query = target.split_once('?').map_or("", |(_, query)| query);
        Ok(Some((Self { method, path: path_of(target), query, is_http_1_0, headers }, size)))
    }

    /// The value of each header called `name`. One that is not UTF-8 reads as a replacement character.
    pub fn values(&self, name: &str) -> impl Iterator<Item = &'a str> {
        self.lines(name).map(|value| str::from_utf8(value).map_or("\u{fffd}", str::trim_ascii))
    }

    pub(super) fn lines(&self, name: &str) -> impl DoubleEndedIterator<Item = &'a [u8]> {
        let named = self.headers.iter().filter(move |header| header.name.eq_ignore_ascii_case(name));
        named.map(|header| header.value)
    }

    pub fn header(&self, name: &str) -> Option<&'a str> {
        self.values(name).next()
    }

    /// The items of a comma-separated header, over all its lines.
    pub fn items(&self, name: &str) -> impl Iterator<Item = &'a str> {
        self.values(name).flat_map(|value| value.split(',')).map(str::trim_ascii)
    }

    /// Whether the comma-separated header `name` includes `token`, in any case.
    pub fn lists(&self, name: &str, token: &str) -> bool {
        self.items(name).any(|item| item.eq_ignore_ascii_case(token))
    }

    pub fn response_options(&self) -> ResponseOptions {
        let keep_alive = !self.is_http_1_0 || self.lists("connection", "keep-alive");
        ResponseOptions {
            close: !keep_alive || self.lists("connection", "close"),
            send_keep_alive: self.is_http_1_0,
            omit_body: self.method == "HEAD",
        }
    }

    /// How the body is delimited. Refuses whatever a proxy in front could read another way, to prevent request
    /// smuggling.
    pub(super) fn framing(&self) -> Result<Framing, RequestError> {
        if !self.is_http_1_0 && self.values("host").count() != 1 {
            return Err(RequestError::Malformed("send one Host header"));
        }
        let mut lengths = self.items("content-length");
        let mut codings = self.items("transfer-encoding");
        match (lengths.next(), codings.next()) {
            (None, None) => Ok(Framing::Length(0)),
            (Some(length), None) => {
                let digits = !length.is_empty() && length.bytes().all(|byte| byte.is_ascii_digit());
                if !digits || lengths.any(|other| other != length) {
                    return Err(RequestError::Malformed("Content-Length must be one whole number"));
                }
                length.parse().map(Framing::Length).map_err(|_| RequestError::BodyTooLarge)
            }
            (None, Some(_)) if self.is_http_1_0 => {
                Err(RequestError::Malformed("HTTP/1.0 has no Transfer-Encoding"))
            }
            (None, Some(coding)) if coding.eq_ignore_ascii_case("chunked") && codings.next().is_none() => {
                Ok(Framing::Chunked)
            }
            (None, Some(_)) => Err(RequestError::UnknownCoding),
            (Some(_), Some(_)) => {
                Err(RequestError::Malformed("send Content-Length or Transfer-Encoding, not both"))
            }
        }
    }

    pub(super) fn expects_continue(&self) -> Result<bool, RequestError> {
        if self.is_http_1_0 {
            return Ok(false);
        }
        match self.header("expect") {
            None | Some("") => Ok(false),
            Some(expectation) if expectation.eq_ignore_ascii_case("100-continue") => Ok(true),
            Some(_) => Err(RequestError::UnknownExpectation),
        }
    }
}

/// The path of the request that `input` starts with, even if the rest of it cannot be read.
pub fn path_in(input: &[u8]) -> &str {
    input
        .split(|byte| *byte == b' ')
        .nth(1)
        .and_then(|target| str::from_utf8(target).ok())
        .map_or("", path_of)
}

fn path_of(target: &str) -> &str {
    let target = target.split_once('?').map_or(target, |(path, _)| path);
    if target.starts_with('/') {
        return target;
    }
    target.split_once("://").map_or(target, |(_, rest)| rest.find('/').map_or("/", |path| &rest[path..]))
}

/// Whether a `Host` header names loopback. A page that uses DNS rebinding to reach loopback still sends its own name.
pub fn is_loopback(host: &str) -> bool {
    let name =
        host.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok()).map_or(host, |(name, _)| name);
    name.eq_ignore_ascii_case("localhost")
        || name.trim_matches(['[', ']']).parse().is_ok_and(|ip: std::net::IpAddr| ip.is_loopback())
}
