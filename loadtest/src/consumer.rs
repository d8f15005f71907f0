//! A monitor that follows `DeviceCore`, and its consumer, which counts each device's events on a thread.

use std::collections::HashMap;
use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value;

const USER: &str = "loadtest";
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);

/// The user that owns the monitor. It holds a password that is made for one run.
pub struct MonitorUser(String);

pub struct Consumer {
    admin: SocketAddr,
    monitor_user: MonitorUser,
    monitor: u32,
    counts: Arc<Mutex<EventCounts>>,
}

#[derive(Default)]
pub struct EventCounts {
    pub events: u64,
    pub blocks: u64,
    /// The `connected` events of each device, by its id.
    pub sign_ins: HashMap<String, u64>,
    /// Why the consumer has stopped.
    pub failure: Option<String>,
}

impl MonitorUser {
    pub fn new() -> Self {
        Self(std::iter::repeat_with(fastrand::alphanumeric).take(24).collect())
    }

    /// The server's settings for monitors and for this user.
    pub fn settings(&self) -> [String; 3] {
        let user = "monitor.users[0]";
        [
            "monitor.listen=127.0.0.1:0".into(),
            format!("{user}.name={USER}"),
            format!("{user}.password={}", self.0),
        ]
    }

    fn call(&self, admin: SocketAddr, method: &str, body: &str) -> io::Result<Value> {
        let (mut socket, credentials) = (connect(admin)?, STANDARD.encode(format!("{USER}:{}", self.0)));
        let headers = format!("Authorization: Basic {credentials}\r\nContent-Length: {}", body.len());
        socket
            .write_all(format!("{method} /ws/Monitor.json HTTP/1.0\r\n{headers}\r\n\r\n{body}").as_bytes())?;
        let answer = io::read_to_string(socket)?;
        let answer: Value = serde_json::from_str(answer.split_once("\r\n\r\n").unwrap_or_default().1)?;
        match answer["error"].as_str() {
            Some(error) => Err(io::Error::other(error)),
            None => Ok(answer),
        }
    }
}

impl Consumer {
    /// Makes the monitor, and returns once it is active. `log` is the server's, which says where it listens.
    pub fn start(monitor_user: MonitorUser, log: &str, batch_size: u16) -> io::Result<Self> {
        let address = |words| {
            let address = log.lines().find_map(|line| line.split_once(words)?.1.trim().parse().ok());
            address.ok_or_else(|| io::Error::other(format!("the server did not log {words:?}")))
        };
        let (admin, mut socket) = (address("admin on http://")?, connect(address("monitors on tcp://")?)?);
        let definition = format!(
            "<Monitor><monTopic>DeviceCore</monTopic><monTransportType>tcp</monTransportType>\
             <monFormatType>json</monFormatType><monBatchSize>{batch_size}</monBatchSize>\
             <monBatchDuration>1</monBatchDuration><monAckOption>explicit</monAckOption>\
             <monAutoReplayOnConnect>true</monAutoReplayOnConnect></Monitor>"
        );
        let made = monitor_user.call(admin, "POST", &definition)?;
        let monitor =
            made["location"].as_str().and_then(|location| location.strip_prefix("Monitor/")?.parse().ok());
        let monitor: u32 = monitor.ok_or_else(|| io::Error::other("the monitor has no location"))?;

        let [user, password] =
            [USER, &monitor_user.0].map(|text| [&[0, text.len() as u8], text.as_bytes()].concat());
        let body = [&[0, 1][..], &user, &password, &monitor.to_be_bytes()].concat();
        socket.write_all(&[&[0, 1, 0, 0, 0, body.len() as u8], &body[..]].concat())?;
        if read_frame(&mut socket, 2)? != [0, 200, 0, 1] {
            return Err(io::Error::other("the consumer was refused"));
        }
        // The thread ends with the server, which ends with the run.
        socket.set_read_timeout(None)?;
        let counts = Arc::<Mutex<EventCounts>>::default();
        let (shared, mut socket) = (counts.clone(), BufReader::new(socket));
        std::thread::Builder::new().name("consumer".into()).spawn(move || {
            let error = loop {
                if let Err(error) = receive_block(&mut socket, &shared) {
                    break error;
                }
            };
            shared.lock().unwrap_or_else(PoisonError::into_inner).failure = Some(error.to_string());
        })?;
        Ok(Self { admin, monitor_user, monitor, counts })
    }

    pub fn counts<T>(&self, read: impl FnOnce(&EventCounts) -> T) -> T {
        read(&self.counts.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// A count that the server keeps for the monitor, such as `monWaitingEvents`.
    pub fn server_count(&self, field: &str) -> io::Result<u64> {
        let list = self.monitor_user.call(self.admin, "GET", "")?;
        let count = list["items"][0][field].as_str().and_then(|count| count.parse().ok());
        count.ok_or_else(|| io::Error::other(format!("monitor {} has no {field}", self.monitor)))
    }
}

fn connect(address: SocketAddr) -> io::Result<TcpStream> {
    let socket = TcpStream::connect_timeout(&address, ANSWER_TIMEOUT)?;
    socket.set_nodelay(true)?;
    socket.set_read_timeout(Some(ANSWER_TIMEOUT)).map(|()| socket)
}

fn read_frame(socket: &mut impl Read, kind: u8) -> io::Result<Vec<u8>> {
    let mut header = [0; 6];
    socket.read_exact(&mut header)?;
    let [high, low, size @ ..] = header;
    if [high, low] != [0, kind] {
        return Err(io::Error::other(format!("a frame is not of type {kind}")));
    }
    let mut body = vec![0; u32::from_be_bytes(size) as usize];
    socket.read_exact(&mut body).map(|()| body)
}

/// Counts a block's events before acknowledging it, so that an empty backlog on the server means that all are counted.
fn receive_block(socket: &mut BufReader<TcpStream>, counts: &Mutex<EventCounts>) -> io::Result<()> {
    let body = read_frame(socket, 3)?;
    let (head, document) = body.split_at_checked(10).ok_or(io::ErrorKind::InvalidData)?;
    let events = match serde_json::from_slice::<Value>(document)?["Document"]["Msg"].take() {
        Value::Array(several) => several,
        one => vec![one],
    };
    let mut counts = counts.lock().unwrap_or_else(PoisonError::into_inner);
    counts.blocks += 1;
    if head[..4] != [counts.blocks as u16, events.len() as u16].map(u16::to_be_bytes).concat() {
        return Err(io::Error::other(format!("block {} has the wrong id or count", counts.blocks)));
    }
    counts.events += events.len() as u64;
    for device in
        events.iter().map(|event| &event["DeviceCore"]).filter(|device| device["state"] == "connected")
    {
        *counts.sign_ins.entry(device["devConnectwareId"].to_string()).or_default() += 1;
    }
    drop(counts);
    socket.get_mut().write_all(&[0, 4, 0, 0, 0, 4, head[0], head[1], 0, 200])
}
