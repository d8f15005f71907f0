use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use super::{Http, PATIENCE, Server, eventually};

/// A sender that pushes "0", "1", … to a Web Push URL until it is stopped, or until one is not accepted.
pub struct Traffic {
    accepted: Arc<AtomicUsize>,
    is_stopped: Arc<AtomicBool>,
    thread: JoinHandle<Result<(), String>>,
}

impl Traffic {
    /// Returns once the first has been accepted.
    pub fn start(server: &Server, path: &str) -> Self {
        let (accepted, is_stopped) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicBool::new(false)));
        let (count, must_stop, path) = (accepted.clone(), is_stopped.clone(), path.to_owned());
        let (mut kept, plain) = (server.http(), server.logged_address("listening on http://").unwrap());
        let thread = std::thread::spawn(move || {
            for number in (0..).take_while(|_| !must_stop.load(Ordering::SeqCst)) {
                // Every other one has a connection of its own.
                let http = if number % 2 == 0 { &mut kept } else { &mut dial(plain)? };
                let headers = "TTL: 86400\r\nContent-Encoding: aes128gcm\r\n";
                let sent = http.try_send(Http::encode("POST", &path, headers, number.to_string()));
                match sent.and_then(|()| http.try_response()) {
                    Ok(response) if response.status == 201 => count.store(number + 1, Ordering::SeqCst),
                    other => return Err(format!("push {number} got {other:?}")),
                }
                // The device reads nothing meanwhile, and its mailbox holds 1,000.
                std::thread::sleep(Duration::from_millis(if number < 800 { 2 } else { 200 }));
            }
            Ok(())
        });
        let traffic = Self { accepted, is_stopped, thread };
        traffic.await_more();
        traffic
    }

    pub fn accepted(&self) -> usize {
        self.accepted.load(Ordering::SeqCst)
    }

    pub fn await_more(&self) {
        let before = self.accepted();
        eventually("pushes are accepted", || self.accepted() > before + 2 || self.thread.is_finished());
    }

    /// How many were accepted, and what became of the next if that was not.
    pub fn try_stop(self) -> (usize, Result<(), String>) {
        self.is_stopped.store(true, Ordering::SeqCst);
        let outcome = self.thread.join().unwrap();
        (self.accepted.load(Ordering::SeqCst), outcome)
    }

    /// Shows that all were accepted, and returns their number.
    #[track_caller]
    pub fn stop(self) -> usize {
        self.await_more();
        let (accepted, outcome) = self.try_stop();
        outcome.unwrap();
        accepted
    }
}

fn dial(address: SocketAddr) -> Result<Http, String> {
    let socket = TcpStream::connect(address).map_err(|error| format!("a connection got {error}"))?;
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    Ok(Http::over(Box::new(socket)))
}
