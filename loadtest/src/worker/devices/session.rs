//! A device on its socket: the upgrade, signing in, subscribing, and pings.

use std::io::{self, ErrorKind};

use mio::event::Event;

use super::{Device, Devices, Stage};
use crate::clock;
use crate::tally::{Count, LatencyKind, Rejection};
use crate::worker::codec::{ServerFrame, parse_rejection};
use crate::worker::connection::ReadBuffer;
use crate::worker::http::Response;
use crate::worker::websocket;

/// The close code with which a server sends a device to sleep.
const MAY_SLEEP: u16 = 4774;
const TRY_AGAIN_LATER: u16 = 1013;
const FORBIDDEN: u16 = 4403;

/// The kind is [`ErrorKind::ResourceBusy`] if the server said to try again later.
fn refusal(is_temporary: bool, text: String) -> io::Error {
    io::Error::new(if is_temporary { ErrorKind::ResourceBusy } else { ErrorKind::Other }, text)
}

impl Devices<'_> {
    pub fn pings_in_flight(&self) -> usize {
        self.pings_in_flight
    }

    pub fn can_ping(&self, index: u32) -> bool {
        matches!(self.all[index as usize], Device { stage: Stage::Ready, is_waiting: false, .. })
    }

    pub fn sends_routine_pings(&self, index: u32) -> bool {
        !(self.plan.behaviour.is_quiet_sleeper && self.is_sleeper(index))
    }

    pub fn ping(&mut self, index: u32) {
        self.all[index as usize].start_waiting(clock::now());
        self.pings_in_flight += 1;
        self.tally.counts[Count::Pings] += 1;
        if let Err(error) = self.send_text(index, self.codec.ping()) {
            self.fail(index, &error);
        }
    }

    pub fn handle(&mut self, event: &Event, buffer: &mut ReadBuffer) {
        let index = event.token().0 as u32;
        if let Err(error) = self.receive(index, event, buffer) {
            self.fail(index, &error);
        }
    }

    fn receive(&mut self, index: u32, event: &Event, buffer: &mut ReadBuffer) -> io::Result<()> {
        let Some(connection) = &mut self.all[index as usize].connection else { return Ok(()) };
        let received = connection.receive(event, buffer);
        let mut input = buffer.bytes.as_slice();
        let stage = self.all[index as usize].stage;
        if stage.awaits_http()
            && let Some(response) = Response::read(&mut input)?
        {
            if stage == Stage::Posting {
                self.answer_one_shot(index, response);
                return Ok(());
            }
            self.handle_upgrade(index, &response)?;
        }
        if self.plan.behaviour.polls && self.all[index as usize].stage == Stage::Ready && !input.is_empty() {
            return Err(io::Error::other("a poll was answered before its time"));
        }
        while !self.all[index as usize].stage.awaits_http()
            && let Some((opcode, payload)) = websocket::read(&mut input)
        {
            match opcode {
                websocket::TEXT => {
                    self.handle_frame(index, str::from_utf8(payload).map_err(io::Error::other)?)?
                }
                websocket::PING => self.send(index, websocket::PONG, payload)?,
                websocket::CLOSE => return self.close(index, payload),
                _ => {}
            }
        }
        let is_ready = self.all[index as usize].stage == Stage::Ready;
        if self.plan.behaviour.leaves && is_ready && !self.audit.is_owed_mail(index) {
            self.end_one_shot(index, Count::Served);
            return Ok(());
        }
        received?;
        self.all[index as usize].connection.as_mut().map_or(Ok(()), |connection| connection.keep(input))
    }

    fn handle_upgrade(&mut self, index: u32, response: &Response) -> io::Result<()> {
        if self.plan.behaviour.polls && response.status == 404 {
            return self.subscribe_or_finish(index);
        } else if response.status != 101 {
            // A proxy's error page may quote the path, which holds the key or code.
            let mut body = String::from_utf8_lossy(response.body);
            if let Some(secret) = self.enrolment(index) {
                body = body.replace(secret, "…").into();
            }
            let redacted = Response { body: body.as_bytes(), ..*response };
            return Err(refusal(response.is_unavailable(), redacted.describe()));
        }
        self.all[index as usize].stage = Stage::SigningIn;
        match self.codec.greeting(self.number(index), self.credentials.get(index)) {
            Some(greeting) => self.send_text(index, &greeting),
            None => self.subscribe_or_finish(index),
        }
    }

    fn handle_frame(&mut self, index: u32, frame: &str) -> io::Result<()> {
        let device = &mut self.all[index as usize];
        match (self.codec.parse(frame), device.stage) {
            (ServerFrame::Pong, Stage::Ready) => {
                if let Some(time) = device.stop_waiting() {
                    self.pings_in_flight -= 1;
                    self.tally.counts[Count::Pongs] += 1;
                    self.tally.latencies.record(LatencyKind::Pong, time);
                }
                Ok(())
            }
            (ServerFrame::Mail { stamp, receipt }, _) => {
                self.receive_mail(index, stamp, receipt);
                Ok(())
            }
            (ServerFrame::Helo, Stage::SigningIn) => {
                self.send_text(index, &self.codec.authentication(self.credentials.get(index)))
            }
            (ServerFrame::Authenticated(credential), Stage::SigningIn) => {
                if let Some(credential) = credential {
                    self.credentials.set(index, credential);
                }
                match self.codec.service_greeting(self.number(index)) {
                    Some(greeting) => self.send_text(index, &greeting),
                    None => self.subscribe_or_finish(index),
                }
            }
            (ServerFrame::SignedIn(credential), Stage::SigningIn) => {
                if let Some(credential) = credential {
                    self.credentials.set(index, credential);
                }
                self.subscribe_or_finish(index)
            }
            (ServerFrame::Subscribed { path }, Stage::SigningIn) => {
                if device.subscriptions == 0 {
                    self.push_paths.set(index, path);
                }
                device.subscriptions += 1;
                self.subscribe_or_finish(index)
            }
            (ServerFrame::FollowsTopic, Stage::SigningIn) => {
                device.subscriptions += 1;
                self.subscribe_or_finish(index)
            }
            (ServerFrame::TopicForbidden, Stage::SigningIn) if self.plan.behaviour.topic_may_be_forbidden => {
                device.subscriptions += 1;
                self.tally.is_topic_forbidden = true;
                self.subscribe_or_finish(index)
            }
            // This is the answer to a request to sleep.
            (ServerFrame::SignedIn(None), Stage::Ready) if !self.sleepers.is_empty() => Ok(()),
            _ => {
                if let Some(rejection) = parse_rejection(frame) {
                    self.tally.rejection = Some(rejection);
                }
                Err(io::Error::other(format!("the server said {frame:.200}")))
            }
        }
    }

    fn subscribe_or_finish(&mut self, index: u32) -> io::Result<()> {
        let (now, device) = (clock::now(), &mut self.all[index as usize]);
        let made = device.subscriptions;
        if made < self.plan.behaviour.subscriptions {
            self.attempts.entry(index).and_modify(|attempt| attempt.last_frame_at = now);
            return self.send_text(index, &self.codec.subscription(self.number(index), made));
        }
        if self.plan.behaviour.follows_topic && made == self.plan.behaviour.subscriptions {
            self.attempts.entry(index).and_modify(|attempt| attempt.last_frame_at = now);
            return self.send_text(index, &self.codec.topic_subscription(self.push_path(index)));
        }
        device.stage = Stage::Ready;
        self.ready += 1;
        self.signed_in_at = clock::now();
        if let Some(attempt) = self.attempts.remove(&index) {
            self.tally.latencies.record(LatencyKind::SignIn, now - attempt.started_at);
        }
        // A sleeper has to offer its address on each connection.
        if self.is_sleeper(index) {
            return self.send_text(index, &self.codec.sleep_request(self.number(index)));
        }
        Ok(())
    }

    fn close(&mut self, index: u32, payload: &[u8]) -> io::Result<()> {
        let (code, reason) = payload.split_first_chunk().unwrap_or((&[0; 2], &[]));
        let (code, reason) = (u16::from_be_bytes(*code), String::from_utf8_lossy(reason));
        if code == FORBIDDEN {
            self.tally.counts[Count::Forbidden] += 1;
            self.tally.rejection = Some(Rejection::SignIn { reason: reason.to_string() });
        }
        // On a loaded host `wakeup.idle_close` can pass before a device has its push URL. It must reconnect for that.
        let can_sleep = self.plan.behaviour.sleeps && self.all[index as usize].stage == Stage::Ready;
        if code != MAY_SLEEP || !can_sleep {
            return Err(refusal(
                code == TRY_AGAIN_LATER,
                format!("the server closed a device with {code} {reason}"),
            ));
        }
        self.disconnect(index, Stage::Asleep);
        Ok(())
    }

    pub(super) fn send_text(&mut self, index: u32, text: &str) -> io::Result<()> {
        self.send(index, websocket::TEXT, text.as_bytes())
    }

    fn send(&mut self, index: u32, opcode: u8, payload: &[u8]) -> io::Result<()> {
        self.frame.clear();
        websocket::write(opcode, payload, &mut self.frame);
        self.all[index as usize].connection.as_mut().map_or(Ok(()), |connection| connection.send(&self.frame))
    }
}
