//! A process that holds part of the fleet, since one process may not have enough descriptors for all.
//! It obeys one line of standard input at a time, answers with one, and ends when its input does.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::{Value, json};
use tungstenite::protocol::WebSocketConfig;
use tungstenite::{Message, WebSocket};

use crate::Options;
use crate::client::{Client, Stream, exchange};

pub const DEVICES_MAX: usize = 15_000;

/// How many of a worker's devices have a request in flight at once.
const IN_FLIGHT: usize = 64;

pub struct Worker(Child, BufReader<ChildStdout>);

impl Worker {
    pub fn spawn(index: usize) -> Self {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(std::env::args().skip(1)).args(["--worker", &index.to_string()]);
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let answers = BufReader::new(process.stdout.take().unwrap());
        Self(process, answers)
    }

    /// Has every worker obey `order`, and returns the last one's answer.
    pub fn all(workers: &mut [Self], order: &str) -> String {
        workers.iter_mut().for_each(|worker| writeln!(worker.0.stdin.as_mut().unwrap(), "{order}").unwrap());
        let answers = workers
            .iter_mut()
            .map(|worker| worker.1.by_ref().lines().next().expect("a worker failed").unwrap());
        answers.reduce(|_, last| last).unwrap()
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

type Device = WebSocket<Box<dyn Stream>>;

pub fn run(index: usize, options: &Options) {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
    let numbers = index * DEVICES_MAX..options.devices.min((index + 1) * DEVICES_MAX);
    let (mut greetings, mut devices) = (Vec::new(), Vec::new());
    for order in std::io::stdin().lines().map(Result::unwrap) {
        let mut answer = String::new();
        match order.splitn(3, ' ').collect::<Vec<_>>()[..] {
            ["connect", address, certificate] => {
                let client = Client::new(address.parse().unwrap(), certificate.as_ref(), options.tls);
                let mut http = client.connect(numbers.start);
                greetings.resize_with(numbers.len(), || greeting(&mut http, options));
                devices.clear();
                devices.extend(
                    numbers
                        .clone()
                        .zip(&greetings)
                        .map(|(number, frame)| sign_in(client.connect(number), frame)),
                );
            }
            ["register"] => {
                for channel in 0..options.webpush.unwrap_or(0) {
                    let frame = json!({"messageType": "register", "channelID": format!("{channel:032x}")});
                    ask_all(&mut devices, &frame.to_string(), "pushEndpoint");
                }
            }
            ["subscribe", key] => {
                let frame =
                    json!({"messageType": "registerWA", "data": {"watoken": "everyone", "pbkbase64": key}});
                let reply: Value =
                    serde_json::from_str(&ask_all(&mut devices, &frame.to_string(), "REGISTERED")).unwrap();
                answer = url::Url::parse(reply["url"].as_str().unwrap()).unwrap().path().into();
            }
            ["ping"] => drop(ask_all(&mut devices, "PING", "PONG")),
            ["receive"] => devices.iter_mut().for_each(|device| {
                let notification: Value = serde_json::from_str(&expect(device, "notification")).unwrap();
                send(
                    device,
                    &json!({"messageType": "ack", "messageId": notification["messageId"]}).to_string(),
                );
            }),
            _ => panic!("unknown order: {order}"),
        }
        println!("{answer}");
    }
}

/// The frame with which a device signs in.
fn greeting(http: &mut Box<dyn Stream>, options: &Options) -> String {
    if options.webpush.is_some() {
        return json!({"messageType": "hello", "use_webpush": true}).to_string();
    }
    let token = exchange(http, "GET /token HTTP/1.1\r\nHost: localhost\r\n\r\n");
    json!({"messageType": "registerUA", "data": {"uatoken": token}}).to_string()
}

fn sign_in(stream: Box<dyn Stream>, greeting: &str) -> Device {
    let config = WebSocketConfig::default().read_buffer_size(512).write_buffer_size(0);
    let upgraded = tungstenite::client::client_with_config("ws://localhost/", stream, Some(config));
    let mut device = upgraded.map_err(|error| error.to_string()).unwrap().0;
    send(&mut device, greeting);
    expect(&mut device, ":200");
    device
}

/// Returns the last reply.
fn ask_all(devices: &mut [Device], frame: &str, expected: &str) -> String {
    let mut last = String::new();
    for batch in devices.chunks_mut(IN_FLIGHT) {
        batch.iter_mut().for_each(|device| send(device, frame));
        batch.iter_mut().for_each(|device| last = expect(device, expected));
    }
    last
}

fn send(device: &mut Device, frame: &str) {
    device.send(Message::text(frame)).unwrap();
}

fn expect(device: &mut Device, expected: &str) -> String {
    let frame = device.read().unwrap().to_string();
    assert!(frame.contains(expected), "expected {expected}, got {frame}");
    frame
}
