//! The requests that a run makes itself, as an operator or a back end. Each has a connection of its own.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use serde::de::DeserializeOwned;

use crate::clock;
use crate::worker::http::Response;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);
const READ_BYTES: usize = 64 << 10;

pub struct Api {
    address: SocketAddr,
    headers: String,
}

pub struct Timed<T> {
    pub body: T,
    /// From before connecting until the answer's last byte.
    pub time: Duration,
}

impl Api {
    pub fn new(address: SocketAddr) -> Self {
        Self { address, headers: "Host: localhost\r\nConnection: close\r\n".into() }
    }

    /// As the GCM sender that has this key.
    pub fn with_key(self, key: &str) -> Self {
        Self { headers: format!("{}Authorization: key={key}\r\n", self.headers), ..self }
    }

    /// Any answer but 2xx is an error.
    pub fn call(&self, method: &str, path: &str, json: &str) -> Result<Timed<Vec<u8>>, String> {
        self.exchange(method, path, json).map_err(|error| format!("{method} {path}: {error}"))
    }

    pub fn json<T: DeserializeOwned>(
        &self,
        method: &str,
        path: &str,
        json: &str,
    ) -> Result<Timed<T>, String> {
        let Timed { body, time } = self.call(method, path, json)?;
        let unreadable =
            |error| format!("{method} {path}: {error}, in {:.200}", String::from_utf8_lossy(&body));
        Ok(Timed { body: serde_json::from_slice(&body).map_err(unreadable)?, time })
    }

    fn exchange(&self, method: &str, path: &str, json: &str) -> io::Result<Timed<Vec<u8>>> {
        let request = format!(
            "{method} {path} HTTP/1.1\r\n{}Content-Type: application/json\r\nContent-Length: {}\r\n\r\n{json}",
            self.headers,
            json.len()
        );
        let (mut answer, mut buffer, began) = (Vec::new(), vec![0; READ_BYTES], clock::now());
        let mut socket = TcpStream::connect_timeout(&self.address, ANSWER_TIMEOUT)?;
        socket.set_read_timeout(Some(ANSWER_TIMEOUT))?;
        socket.set_write_timeout(Some(ANSWER_TIMEOUT))?;
        socket.write_all(request.as_bytes())?;
        loop {
            match Response::read(&mut answer.as_slice())? {
                Some(response) if response.is_success() => {
                    return Ok(Timed { time: clock::now() - began, body: response.body.into() });
                }
                Some(response) => return Err(io::Error::other(response.describe())),
                None => {}
            }
            match socket.read(&mut buffer) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(length) => answer.extend_from_slice(&buffer[..length]),
                // A signal ends the run at its next look, with a report.
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
    }
}

/// A text as the value of a query's parameter.
pub fn escape(text: &str) -> String {
    url::form_urlencoded::byte_serialize(text.as_bytes()).collect()
}
