//! A blocking HTTP client for the requests that a run makes itself, as an operator or as a GCM sender.

use std::fmt;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Result, anyhow};
use rustls::{ClientConnection, StreamOwned};
use serde::de::DeserializeOwned;

use crate::clock;
use crate::control::Endpoint;
use crate::worker::http::Response;
use crate::worker::tls;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);
const READ_BYTES: usize = 64 << 10;

/// How often [`Api::call_each`] tries a request that fails in a way that may pass, and the pause between tries.
const TRIES_MAX: u32 = 3;
const RETRY_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Api {
    address: SocketAddr,
    tls: Option<tls::Client>,
    headers: String,
}

pub struct Timed<T> {
    pub body: T,
    /// From before connecting until the answer's last byte.
    pub time: Duration,
}

/// An answer other than 2xx.
#[derive(Debug)]
struct StatusError {
    request: String,
    status: u16,
    description: String,
}

impl fmt::Display for StatusError {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}: {}", self.request, self.description)
    }
}

impl std::error::Error for StatusError {}

/// The status of the answer that made a call fail, if there was an answer.
pub fn status_of(error: &anyhow::Error) -> Option<u16> {
    error.downcast_ref::<StatusError>().map(|error| error.status)
}

/// The requests of [`Api::call_each`] that did not succeed.
pub struct Unfinished {
    /// Their positions in the list of paths.
    pub positions: Vec<usize>,
    pub error: anyhow::Error,
}

trait Stream: Read + Write {}

impl<T: Read + Write> Stream for T {}

impl Api {
    /// For a plain port on loopback.
    pub fn new(address: SocketAddr) -> Self {
        Self { address, tls: None, headers: "Host: localhost\r\n".into() }
    }

    pub fn at(endpoint: &Endpoint) -> Result<Self> {
        let tls = endpoint.tls.as_ref().map(tls::configure).transpose()?;
        Ok(Self { address: endpoint.address, tls, headers: format!("Host: {}\r\n", endpoint.authority) })
    }

    /// Acts as the GCM sender that has this key.
    pub fn with_key(self, key: &str) -> Self {
        Self { headers: format!("{}Authorization: key={key}\r\n", self.headers), ..self }
    }

    /// Acts as the operator that has this `admin.token`.
    pub fn with_token(self, token: &str) -> Self {
        Self { headers: format!("{}Authorization: Bearer {token}\r\n", self.headers), ..self }
    }

    /// Makes one request on a connection of its own. Any answer but 2xx is an error.
    pub fn call(&self, method: &str, path: &str, json: &str) -> Result<Timed<Vec<u8>>> {
        let began = clock::now();
        let mut stream = None;
        let body = self.exchange(&mut stream, method, path, "Connection: close\r\n", json)?;
        Ok(Timed { body, time: clock::now() - began })
    }

    pub fn json<T: DeserializeOwned>(&self, method: &str, path: &str, json: &str) -> Result<Timed<T>> {
        let Timed { body, time } = self.call(method, path, json)?;
        let unreadable =
            |error| anyhow!("{method} {path}: {error}, in {:.200}", String::from_utf8_lossy(&body));
        Ok(Timed { body: serde_json::from_slice(&body).map_err(unreadable)?, time })
    }

    /// Makes an idempotent request for each path, over several kept-alive connections at once. A connection
    /// stops at the first request that keeps failing. For `DELETE`, 404 counts as success.
    pub fn call_each(&self, method: &str, paths: &[String], connections: usize) -> Option<Unfinished> {
        let each = paths.len().div_ceil(connections).max(1);
        let call_part = |start: usize| {
            let (mut stream, end) = (None, paths.len().min(start + each));
            for (position, path) in (start..).zip(&paths[start..end]) {
                if let Err(error) = self.exchange_with_retries(&mut stream, method, path) {
                    return Some(Unfinished { positions: (position..end).collect(), error });
                }
            }
            None
        };
        std::thread::scope(|scope| {
            let starts = (0..paths.len()).step_by(each);
            let threads = Vec::from_iter(starts.map(|start| scope.spawn(move || call_part(start))));
            let parts =
                threads.into_iter().filter_map(|thread| thread.join().expect("a call does not panic"));
            parts.reduce(|mut all, part| {
                all.positions.extend(part.positions);
                all
            })
        })
    }

    fn exchange_with_retries(
        &self,
        stream: &mut Option<Box<dyn Stream>>,
        method: &str,
        path: &str,
    ) -> Result<()> {
        let mut tries = 1;
        loop {
            let Err(error) = self.exchange(stream, method, path, "", "") else { return Ok(()) };
            *stream = None;
            match status_of(&error) {
                Some(404) if method == "DELETE" => return Ok(()),
                None | Some(429 | 503) if tries < TRIES_MAX => std::thread::sleep(RETRY_PAUSE),
                _ => return Err(error),
            }
            tries += 1;
        }
    }

    /// Connects if `stream` is empty, makes one request, and returns the answer's body.
    fn exchange(
        &self,
        stream: &mut Option<Box<dyn Stream>>,
        method: &str,
        path: &str,
        more_headers: &str,
        json: &str,
    ) -> Result<Vec<u8>> {
        let failed = |error: io::Error| anyhow!("{method} {path}: {error}");
        let stream = match stream {
            Some(stream) => stream,
            None => stream.insert(self.connect().map_err(failed)?),
        };
        let request = format!(
            "{method} {path} HTTP/1.1\r\n{}{more_headers}Content-Type: application/json\r\n\
             Content-Length: {}\r\n\r\n{json}",
            self.headers,
            json.len()
        );
        stream.write_all(request.as_bytes()).and_then(|()| stream.flush()).map_err(failed)?;
        let (mut answer, mut buffer) = (Vec::new(), vec![0; READ_BYTES]);
        loop {
            if let Some(response) = Response::read(&mut answer.as_slice()).map_err(failed)? {
                if response.is_success() {
                    return Ok(response.body.into());
                }
                let (request, description) = (format!("{method} {path}"), response.describe());
                return Err(StatusError { request, status: response.status, description }.into());
            }
            match stream.read(&mut buffer) {
                Ok(0) => return Err(failed(ErrorKind::UnexpectedEof.into())),
                Ok(length) => answer.extend_from_slice(&buffer[..length]),
                // A signal ends the run at its next poll, with a report.
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(failed(error)),
            }
        }
    }

    fn connect(&self) -> io::Result<Box<dyn Stream>> {
        let socket = TcpStream::connect_timeout(&self.address, ANSWER_TIMEOUT)?;
        socket.set_read_timeout(Some(ANSWER_TIMEOUT))?;
        socket.set_write_timeout(Some(ANSWER_TIMEOUT))?;
        let Some((config, name)) = self.tls.clone() else { return Ok(Box::new(socket)) };
        socket.set_nodelay(true)?;
        let session = ClientConnection::new(config, name).map_err(io::Error::other)?;
        Ok(Box::new(StreamOwned::new(session, socket)))
    }
}

/// Percent-encodes the value of a query's parameter, or a segment of a path that has no space.
pub fn escape(text: &str) -> String {
    url::form_urlencoded::byte_serialize(text.as_bytes()).collect()
}
