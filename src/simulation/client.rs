//! A simulated client's connection: HTTP, and sometimes TLS, over an in-memory socket that suffers network faults.

use std::io::{self, ErrorKind, Read, Write};

use std::time::Duration;

use rustls::ClientConnection;

use super::context::StepContext;
use super::random::{every, one_in};
use super::tls::TLS;
use crate::io::simulated::ClientEnd;

pub struct Client {
    pub end: ClientEnd,
    tls: Option<ClientConnection>,
    input: Vec<u8>,
    pub is_closed: bool,
    pub last_input_at: Duration,
    /// The client reads nothing until this time.
    busy_until: Duration,
}

impl Client {
    pub fn connect(context: &StepContext) -> Self {
        let new_tls = || ClientConnection::new(TLS.client.clone(), "localhost".try_into().unwrap()).unwrap();
        let mut tls = one_in(4).then(new_tls);
        if let Some(tls) = &mut tls {
            tls.set_buffer_limit(None);
        }
        let end = context.choose_node().kernel.connect(tls.is_some().into());
        Self {
            end,
            tls,
            input: Vec::new(),
            is_closed: false,
            last_input_at: context.now,
            busy_until: context.now,
        }
    }

    /// Injects network faults, and reads. Returns whether input has arrived or the connection has closed.
    pub fn step(&mut self, context: &StepContext) -> bool {
        if context.injects_faults && every(8.0) {
            match fastrand::u8(..4) {
                0 => self.end.cut(),
                1 => self.end.reset(),
                _ => self.busy_until = context.now + Duration::from_millis(fastrand::u64(..4000)),
            }
        }
        if self.busy_until > context.now {
            return false;
        }
        let size = self.input.len();
        let outcome = self.receive();
        self.is_closed |= !outcome.is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        if self.input.len() > size {
            self.last_input_at = context.now;
        }
        self.input.len() > size || self.is_closed
    }

    /// Reads until the stream ends or fails. An open stream with no more input fails with `WouldBlock`.
    fn receive(&mut self) -> io::Result<usize> {
        let Some(tls) = &mut self.tls else { return self.end.read_to_end(&mut self.input) };
        loop {
            while tls.wants_write() {
                tls.write_tls(&mut self.end)?;
            }
            let size = tls.read_tls(&mut self.end)?;
            tls.process_new_packets().expect("the server broke TLS");
            if tls.reader().read_to_end(&mut self.input).is_ok() || size == 0 {
                return Ok(0);
            }
        }
    }

    pub fn request(&mut self, method: &str, path: &str, headers: &str, body: &str) {
        let size = body.len();
        let text = format!(
            "{method} {path} HTTP/1.1\r\nHost: localhost\r\n{headers}Content-Length: {size}\r\n\r\n{body}"
        );
        self.write_all(text.as_bytes()).unwrap();
    }

    /// The next response's status and body, if it is all there.
    pub fn response(&mut self) -> Option<(u16, String)> {
        let mut headers = [httparse::EMPTY_HEADER; 16];
        let mut head = httparse::Response::new(&mut headers);
        let httparse::Status::Complete(start) = head.parse(&self.input).expect("the server broke HTTP")
        else {
            return None;
        };
        let size = head.headers.iter().find(|header| header.name.eq_ignore_ascii_case("content-length"));
        let size: usize = size.map_or(0, |header| str::from_utf8(header.value).unwrap().parse().unwrap());
        let response =
            (head.code?, String::from_utf8(self.input.get(start..start + size)?.to_vec()).unwrap());
        self.input.drain(..start + size);
        Some(response)
    }
}

impl Read for Client {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size = self.input.as_slice().read(buffer)?;
        self.input.drain(..size);
        if size == 0 { Err(ErrorKind::WouldBlock.into()) } else { Ok(size) }
    }
}

impl Write for Client {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.tls {
            Some(tls) => tls.writer().write(bytes),
            None => self.end.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
