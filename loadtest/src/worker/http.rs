//! Reads HTTP responses.

use std::io;

const HEADERS_MAX: usize = 32;

pub struct Response<'a> {
    pub status: u16,
    /// Whether it tells the client to come back after some whole seconds.
    pub has_retry_after: bool,
    pub body: &'a [u8],
}

impl<'a> Response<'a> {
    /// Takes a response off the front of `input`, if all of it is there.
    pub fn read(input: &mut &'a [u8]) -> io::Result<Option<Self>> {
        let unreadable = |why: &str| io::Error::other(format!("the server's reply is unreadable: {why}"));
        let mut headers = [httparse::EMPTY_HEADER; HEADERS_MAX];
        let mut head = httparse::Response::new(&mut headers);
        let parsed = head.parse(input).map_err(|error| unreadable(&error.to_string()))?;
        let httparse::Status::Complete(head_bytes) = parsed else { return Ok(None) };
        let header = |name| head.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name));
        if header("transfer-encoding").is_some() {
            return Err(unreadable("it is chunked"));
        }
        let length = header("content-length")
            .map_or(Some(0), |header| str::from_utf8(header.value).ok()?.parse().ok())
            .ok_or_else(|| unreadable("its Content-Length is no number"))?;
        let Some((body, rest)) = input[head_bytes..].split_at_checked(length) else { return Ok(None) };
        *input = rest;
        let has_retry_after = header("retry-after")
            .is_some_and(|header| !header.value.is_empty() && header.value.iter().all(u8::is_ascii_digit));
        Ok(Some(Self { status: head.code.unwrap_or_default(), has_retry_after, body }))
    }

    pub fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    pub fn is_unavailable(&self) -> bool {
        self.status == 503
    }

    pub fn is_throttled(&self) -> bool {
        self.status == 429 && self.has_retry_after
    }

    pub fn describe(&self) -> String {
        format!("the server answered {} {:.200}", self.status, String::from_utf8_lossy(self.body).trim())
    }
}
