//! A stand-in for a proxy, whose every reply to a wake-up the test chooses.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::mpsc;

use crate::harness::PATIENCE;

pub struct Script {
    pub url: String,
    calls: mpsc::Receiver<Call>,
}

pub struct Call {
    pub head: String,
    pub form: String,
    pub socket: TcpStream,
}

impl Script {
    /// It is up, and has no `/netinfo/v1`.
    pub fn listen() -> Self {
        Self::with_netinfo("404 Not Found")
    }

    pub fn with_netinfo(status: &'static str) -> Self {
        let (listener, (sender, calls)) = (TcpListener::bind("127.0.0.1:0").unwrap(), mpsc::channel());
        let url = format!("http://{}", listener.local_addr().unwrap());
        std::thread::spawn(move || {
            for (socket, sender) in listener.incoming().flatten().zip(std::iter::repeat(sender)) {
                std::thread::spawn(move || serve(socket, status, &sender));
            }
        });
        Self { url, calls }
    }

    pub fn call(&self) -> Call {
        self.calls.recv_timeout(PATIENCE).unwrap()
    }

    pub fn has_call(&self) -> bool {
        self.calls.try_recv().is_ok()
    }
}

impl Call {
    /// `status` may end with headers.
    pub fn answer(mut self, status: &str) {
        _ = self.socket.write_all(format!("HTTP/1.1 {status}\r\nContent-Length: 0\r\n\r\n").as_bytes());
    }
}

fn serve(socket: TcpStream, netinfo: &str, calls: &mpsc::Sender<Call>) -> Option<()> {
    let mut input = BufReader::new(&socket);
    loop {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            input.read_line(&mut head).ok().filter(|size| *size > 0)?;
        }
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        let mut form = String::new();
        input.by_ref().take(length.unwrap_or(0)).read_to_string(&mut form).ok()?;
        let call = Call { head, form, socket: socket.try_clone().ok()? };
        match call.head.split(' ').nth(1)? {
            "/status" => call.answer("200 OK"),
            "/netinfo/v1" => call.answer(netinfo),
            _ => calls.send(call).ok()?,
        }
    }
}
