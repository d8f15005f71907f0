use std::io::{self, BufRead, BufReader, Read};

use super::Stream;

/// An HTTP connection that sends exactly the bytes that it is given.
pub struct Http(pub BufReader<Box<dyn Stream>>);

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    head: String,
    body: Vec<u8>,
}

impl Response {
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(": "));
        headers.find(|(found, _)| found.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    pub fn text(&self) -> String {
        String::from_utf8(self.body.clone()).unwrap()
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    /// Whether it says that `limit` was the cause.
    pub fn names(&self, limit: &str) -> bool {
        self.header("rouse-detail").is_some_and(|detail| detail.contains(limit))
    }
}

impl Http {
    pub const UPGRADE: &str = "Upgrade: websocket\r\nConnection: keep-alive, Upgrade\r\n\
        Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n";

    pub fn over(stream: Box<dyn Stream>) -> Self {
        Self(BufReader::new(stream))
    }

    /// `headers` are whole lines.
    pub fn encode(method: &str, path: &str, headers: &str, body: impl AsRef<[u8]>) -> Vec<u8> {
        let length = body.as_ref().len();
        let head = format!(
            "{method} {path} HTTP/1.1\r\nHost: localhost\r\n{headers}Content-Length: {length}\r\n\r\n"
        );
        [head.as_bytes(), body.as_ref()].concat()
    }

    pub fn try_send(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.0.get_mut().write_all(bytes.as_ref()).and_then(|()| self.0.get_mut().flush())
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.try_send(bytes).unwrap();
        self
    }

    pub fn request(&mut self, method: &str, path: &str, headers: &str, body: impl AsRef<[u8]>) -> Response {
        self.send(Self::encode(method, path, headers, body)).response()
    }

    pub fn response(&mut self) -> Response {
        self.try_response().unwrap()
    }

    pub fn try_response(&mut self) -> io::Result<Response> {
        let mut response = self.head()?;
        response
            .body
            .resize(response.header("content-length").map_or(0, |length| length.parse().unwrap()), 0);
        self.0.read_exact(&mut response.body).map(|()| response)
    }

    pub fn head(&mut self) -> io::Result<Response> {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            if self.0.read_line(&mut head)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        assert!(head.starts_with("HTTP/1.1 "), "{head}");
        Ok(Response { status: head[9..12].parse().unwrap(), head, body: Vec::new() })
    }

    /// Waits for the server to close in good order, with nothing more sent.
    #[track_caller]
    pub fn expect_end(&mut self) {
        assert_eq!(self.0.read(&mut [0]).unwrap(), 0);
    }
}
