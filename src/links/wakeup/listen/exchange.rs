//! One caller's connection: its requests in turn, each bounded in size and time.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, timeout, timeout_at};

use super::Station;
use crate::links::accept::{LINGER, close};
use crate::protocols::wakeup_proxy::{Caller, Decision, text, tracking_id};
use crate::wire::http::{Date, Fault, Manner, Problem, Progress, Reader, Response, Status};

const READ_BYTES: usize = 1024;

pub struct Exchange {
    pub station: Arc<Station>,
    /// Its number in the lobby.
    pub connection: u64,
    pub peer: SocketAddr,
    pub caller: Caller,
}

impl Exchange {
    /// The first request must be whole by the `deadline`.
    pub async fn run(
        mut self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin,
        mut deadline: Instant,
    ) -> io::Result<()> {
        let station = self.station.clone();
        let (limits, mut date, opened) = (&station.limits, Date::default(), Instant::now());
        let (mut reader, mut input, mut is_idle) = (Reader::default(), Vec::new(), false);
        loop {
            let (response, id, manner) = match reader.read(&mut input, limits) {
                Ok(Progress::Whole(request, size)) => {
                    let (id, mut manner) = (tracking_id(Some(&request.head)), request.head.manner());
                    // A certificate is checked only in a handshake, and may since have expired or been withdrawn.
                    manner.close |= self.caller.has_certificate && opened.elapsed() > *limits.keep_alive;
                    let now = station.clock.now().tick;
                    let decision = station.proxy.lock().decide(&request, &mut self.caller, now);
                    input.drain(..size);
                    (self.carry_out(decision).await, id, manner)
                }
                Ok(Progress::AwaitingBody { expects_continue: true }) => {
                    timeout_at(deadline, send(&mut stream, b"HTTP/1.1 100 Continue\r\n\r\n")).await??;
                    continue;
                }
                Ok(_) => {
                    input.reserve(READ_BYTES);
                    match timeout_at(deadline, stream.read_buf(&mut input)).await {
                        Ok(Ok(1..)) => {
                            if std::mem::take(&mut is_idle) {
                                deadline = Instant::now() + *limits.request_timeout;
                            }
                            continue;
                        }
                        Err(_) if !input.trim_ascii().is_empty() => {
                            let late = text(Status::REQUEST_TIMEOUT, "over limits.request_timeout");
                            (late, tracking_id(None), Manner::LAST)
                        }
                        _ => return timeout(LINGER, stream.shutdown()).await?,
                    }
                }
                Err(fault) => (self.refuse(fault), tracking_id(None), Manner::LAST),
            };
            station.count(response.status);
            let mut output = Vec::new();
            response.header("x-tracking-id", &id).write(
                &mut output,
                manner,
                date.at(station.clock.now().calendar),
            );
            timeout(*limits.request_timeout, send(&mut stream, &output)).await??;
            if manner.close {
                close(stream, &[]).await;
                return Ok(());
            }
            is_idle = input.trim_ascii().is_empty();
            deadline = Instant::now() + if is_idle { *limits.keep_alive } else { *limits.request_timeout };
        }
    }

    async fn carry_out(&self, decision: Decision) -> Response {
        if self.caller.is_known {
            self.station.lobby.lock().recognise(self.connection);
        }
        match decision {
            Decision::Wake(order) => self.station.wake(order).await,
            Decision::Respond(response) => {
                if response.status == Status::UNAUTHORIZED {
                    self.station.turn_away(self.peer, "it has no valid token or certificate");
                }
                response
            }
        }
    }

    fn refuse(&self, fault: Fault) -> Response {
        let Problem { status, reason, detail } = fault.into();
        match fault {
            Fault::BodyTooLarge => {
                text(status, &format!("{reason}: over {} bytes", self.station.limits.http_body.bytes()))
            }
            _ => text(status, &format!("{reason}: {detail}")),
        }
    }
}

async fn send(stream: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    stream.write_all(bytes).await?;
    stream.flush().await
}
