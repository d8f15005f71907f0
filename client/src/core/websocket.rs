//! The client's side of a WebSocket, on an input and an output buffer in place of a socket.

use std::io::{self, ErrorKind, Read, Write};

use tungstenite::handshake::client::generate_key;
use tungstenite::handshake::derive_accept_key;
use tungstenite::protocol::{Role, WebSocketConfig, WebSocketContext};
use tungstenite::{Message, Utf8Bytes};

const HEAD_BYTES_MAX: usize = 16 << 10;

/// Twice the longest line that an outside service may send by default.
const MESSAGE_BYTES_MAX: usize = 2 << 20;

/// The code of a close frame that has none.
const NO_CODE: u16 = 1005;

pub enum Incoming {
    Opened,
    /// The answer to the upgrade was not 101: its status, and the reason if it gives one.
    Declined(u16, Option<String>),
    Text(Utf8Bytes),
    Close(u16, String),
}

/// What the server has sent that breaks the protocol. Each message completes "the server has sent …".
#[derive(Debug, thiserror::Error)]
pub enum ProtocolError {
    #[error("TLS, to a URL that is not https")]
    UnexpectedTls,
    #[error("an answer that is not HTTP")]
    NotHttp,
    #[error("a wrong answer to the WebSocket upgrade")]
    WrongAcceptKey,
    #[error("a binary frame")]
    BinaryFrame,
    #[error(transparent)]
    Frame(Box<tungstenite::Error>),
}

pub struct WebSocket {
    key: String,
    /// `None` until the upgrade has been answered.
    context: Option<WebSocketContext>,
    buffers: Buffers,
}

#[derive(Default)]
struct Buffers {
    input: Vec<u8>,
    output: Vec<u8>,
}

impl WebSocket {
    pub fn open(authority: &str, path: &str) -> Self {
        let key = generate_key();
        let request = format!(
            "GET {path} HTTP/1.1\r\nHost: {authority}\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
             Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: {key}\r\n\r\n"
        );
        Self { key, context: None, buffers: Buffers { input: Vec::new(), output: request.into() } }
    }

    pub fn receive(&mut self, bytes: &[u8]) {
        self.buffers.input.extend_from_slice(bytes);
    }

    pub fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.buffers.output)
    }

    /// The next thing that the server has sent, or `None` if that needs more input.
    pub fn read(&mut self) -> Result<Option<Incoming>, ProtocolError> {
        let Some(context) = &mut self.context else { return self.read_answer() };
        loop {
            let message = context.read(&mut self.buffers);
            // Reading may have queued a pong or a close frame.
            _ = context.flush(&mut self.buffers);
            return match message {
                Ok(Message::Text(text)) => Ok(Some(Incoming::Text(text))),
                Ok(Message::Close(None)) => Ok(Some(Incoming::Close(NO_CODE, String::new()))),
                Ok(Message::Close(Some(frame))) => {
                    Ok(Some(Incoming::Close(frame.code.into(), frame.reason.to_string())))
                }
                Ok(Message::Binary(_)) => Err(ProtocolError::BinaryFrame),
                Ok(_) => continue,
                Err(tungstenite::Error::Io(_)) => Ok(None),
                Err(error) => Err(ProtocolError::Frame(error.into())),
            };
        }
    }

    fn read_answer(&mut self) -> Result<Option<Incoming>, ProtocolError> {
        let (mut headers, input) = ([httparse::EMPTY_HEADER; 64], &self.buffers.input);
        let mut answer = httparse::Response::new(&mut headers);
        let size = match answer.parse(input) {
            Ok(httparse::Status::Complete(size)) => size,
            Ok(httparse::Status::Partial) if input.len() < HEAD_BYTES_MAX => return Ok(None),
            _ => {
                const TLS_ALERT: u8 = 21;
                let is_tls = input.starts_with(&[TLS_ALERT]);
                return Err(if is_tls { ProtocolError::UnexpectedTls } else { ProtocolError::NotHttp });
            }
        };
        let header = |name: &str| {
            let found = answer.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name));
            found.and_then(|header| str::from_utf8(header.value).ok())
        };
        if answer.code != Some(101) {
            let body = String::from_utf8_lossy(&input[size..]);
            let is_text = header("content-type").is_some_and(|kind| kind.starts_with("text/plain"));
            let json = serde_json::from_str::<serde_json::Value>(&body).unwrap_or_default();
            let first_line = if is_text { body.lines().next() } else { None };
            let reason = header("rouse-detail").or(json["reason"].as_str()).or(first_line);
            return Ok(Some(Incoming::Declined(answer.code.unwrap_or_default(), reason.map(Into::into))));
        }
        if header("sec-websocket-accept") != Some(&derive_accept_key(self.key.as_bytes())) {
            return Err(ProtocolError::WrongAcceptKey);
        }
        self.buffers.input.drain(..size);
        let limits = WebSocketConfig::default()
            .read_buffer_size(4096)
            .write_buffer_size(0)
            .max_message_size(Some(MESSAGE_BYTES_MAX))
            .max_frame_size(Some(MESSAGE_BYTES_MAX));
        self.context = Some(WebSocketContext::new(Role::Client, Some(limits)));
        Ok(Some(Incoming::Opened))
    }

    /// Queues a text frame. It does nothing unless the WebSocket is open.
    pub fn send(&mut self, text: impl Into<Utf8Bytes>) {
        self.write(Message::Text(text.into()));
    }

    pub fn close(&mut self) {
        self.write(Message::Close(None));
    }

    fn write(&mut self, message: Message) {
        if let Some(context) = &mut self.context
            && context.write(&mut self.buffers, message).is_ok()
        {
            _ = context.flush(&mut self.buffers);
        }
    }
}

impl Read for Buffers {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size = self.input.as_slice().read(buffer)?;
        self.input.drain(..size);
        if size == 0 { Err(ErrorKind::WouldBlock.into()) } else { Ok(size) }
    }
}

impl Write for Buffers {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.output.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
