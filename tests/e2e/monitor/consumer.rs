//! A client of the TCP transport.

use std::io::{BufReader, Read};

use serde_json::Value;

use super::{PASSWORD, inflate, messages, number};
use crate::harness::{Server, Stream};

pub struct Consumer(pub BufReader<Box<dyn Stream>>);

pub struct Block {
    pub id: u16,
    pub count: usize,
    /// Its compression and its format.
    pub encoding: [u8; 2],
    pub document: Vec<u8>,
}

impl Block {
    pub fn events(&self) -> Vec<Value> {
        let events = messages(&self.document);
        assert_eq!((events.len(), self.encoding[1]), (self.count, 1));
        events
    }

    pub fn numbers(&self) -> Vec<usize> {
        self.events().iter().map(number).collect()
    }
}

pub fn frame(kind: u16, body: &[u8]) -> Vec<u8> {
    [&kind.to_be_bytes()[..], &(body.len() as u32).to_be_bytes(), body].concat()
}

pub fn connect_request(user: &str, password: &str, monitor: u32) -> Vec<u8> {
    let [user, password] =
        [user, password].map(|text| [&(text.len() as u16).to_be_bytes(), text.as_bytes()].concat());
    frame(1, &[&[0, 1][..], &user, &password, &monitor.to_be_bytes()].concat())
}

impl Consumer {
    /// Connected, and silent so far. Its small buffer makes the server wait for it soon.
    pub fn stranger(server: &mut Server) -> Self {
        let (devices, monitors) = (server.address, server.monitor_address());
        server.address = monitors;
        let stream = server.connect_with(Some(64 << 10), rustls::DEFAULT_VERSIONS);
        server.address = devices;
        Self(BufReader::new(stream))
    }

    #[track_caller]
    pub fn of(server: &mut Server, monitor: u32) -> Self {
        let mut consumer = Self::stranger(server);
        assert_eq!(consumer.send(&connect_request("ops", PASSWORD, monitor)).status(), 200);
        consumer
    }

    pub fn send(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.get_mut().write_all(bytes).and_then(|()| self.0.get_mut().flush()).unwrap();
        self
    }

    pub fn ack(&mut self, block: u16) {
        self.send(&frame(4, &[block.to_be_bytes(), [0, 200]].concat()));
    }

    #[track_caller]
    fn body(&mut self, kind: u8) -> Vec<u8> {
        let mut header = [0; 6];
        self.0.read_exact(&mut header).unwrap();
        assert_eq!(header[..2], [0, kind]);
        let mut body = vec![0; u32::from_be_bytes(*header.last_chunk().unwrap()) as usize];
        self.0.read_exact(&mut body).unwrap();
        body
    }

    #[track_caller]
    pub fn status(&mut self) -> u16 {
        let [high, low, 0, 1] = self.body(2)[..] else { panic!("not a ConnectResponse of version 1") };
        u16::from_be_bytes([high, low])
    }

    #[track_caller]
    pub fn block(&mut self) -> Block {
        let body = self.body(3);
        let (head, payload) = body.split_at(10);
        assert_eq!(head[6..], (payload.len() as u32).to_be_bytes());
        let [id, count] = [0, 2].map(|at| u16::from_be_bytes([head[at], head[at + 1]]));
        let document = if head[4] == 1 { inflate(payload) } else { payload.into() };
        Block { id, count: count.into(), encoding: [head[4], head[5]], document }
    }

    /// The next block's one event.
    #[track_caller]
    pub fn event(&mut self) -> Value {
        let [event] = self.block().events().try_into().unwrap();
        event
    }

    /// Waits for the server to close in good order, with nothing more sent.
    #[track_caller]
    pub fn expect_end(&mut self) {
        assert_eq!(self.0.read(&mut [0]).unwrap(), 0);
    }
}
