//! A device on its socket: the upgrade, signing in, subscribing, and pings.

use std::io::{self, ErrorKind};

use mio::event::Event;

use super::{Device, Devices, Stage};
use crate::clock;
use crate::tally::{Count, Wait};
use crate::worker::http::Response;
use crate::worker::link::Inbox;
use crate::worker::script::Heard;
use crate::worker::websocket;

/// The close code with which a server sends a device to sleep.
const MAY_SLEEP: u16 = 4774;
const TRY_AGAIN_LATER: u16 = 1013;
const FORBIDDEN: u16 = 4403;

/// The kind is [`ErrorKind::ResourceBusy`] if the server said to try again later.
fn refusal(is_for_now: bool, text: String) -> io::Error {
    io::Error::new(if is_for_now { ErrorKind::ResourceBusy } else { ErrorKind::Other }, text)
}

impl Devices<'_> {
    pub fn pings_in_flight(&self) -> usize {
        self.pings_in_flight
    }

    pub fn can_ping(&self, index: u32) -> bool {
        matches!(self.all[index as usize], Device { stage: Stage::Ready, is_waiting: false, .. })
    }

    pub fn ping(&mut self, index: u32) {
        self.all[index as usize].start_waiting(clock::now());
        self.pings_in_flight += 1;
        self.tally.counts[Count::Pings] += 1;
        if let Err(error) = self.say(index, self.script.ping()) {
            self.fail(index, &error);
        }
    }

    pub fn handle(&mut self, event: &Event, inbox: &mut Inbox) {
        let index = event.token().0 as u32;
        self.receive(index, event, inbox).unwrap_or_else(|error| self.fail(index, &error));
    }

    fn receive(&mut self, index: u32, event: &Event, inbox: &mut Inbox) -> io::Result<()> {
        let Some(link) = &mut self.all[index as usize].link else { return Ok(()) };
        let received = link.receive(event, inbox);
        let mut input = inbox.bytes.as_slice();
        let stage = self.all[index as usize].stage;
        if stage.awaits_http()
            && let Some(response) = Response::read(&mut input)?
        {
            if stage == Stage::Posting {
                self.answer_one_shot(index, response);
                return Ok(());
            }
            self.greet(index, &response)?;
        }
        if self.plan.habits.polls && self.all[index as usize].stage == Stage::Ready && !input.is_empty() {
            return Err(io::Error::other("a poll was answered before its time"));
        }
        while !self.all[index as usize].stage.awaits_http()
            && let Some((opcode, payload)) = websocket::read(&mut input)
        {
            match opcode {
                websocket::TEXT => self.hear(index, str::from_utf8(payload).map_err(io::Error::other)?)?,
                websocket::PING => self.send(index, websocket::PONG, payload)?,
                websocket::CLOSE => return self.close(index, payload),
                _ => {}
            }
        }
        let is_ready = self.all[index as usize].stage == Stage::Ready;
        if self.plan.habits.leaves && is_ready && !self.audit.is_owed_mail(index) {
            self.end_one_shot(index, Count::Served);
            return Ok(());
        }
        received?;
        self.all[index as usize].link.as_mut().map_or(Ok(()), |link| link.keep(input))
    }

    fn greet(&mut self, index: u32, response: &Response) -> io::Result<()> {
        if self.plan.habits.polls && response.status == 404 {
            return self.subscribe_or_finish(index);
        } else if response.status != 101 {
            return Err(refusal(response.is_unavailable(), response.describe()));
        }
        self.all[index as usize].stage = Stage::SigningIn;
        match self.script.greeting(self.number(index), self.credentials.get(index)) {
            Some(greeting) => self.say(index, &greeting),
            None => self.subscribe_or_finish(index),
        }
    }

    fn hear(&mut self, index: u32, frame: &str) -> io::Result<()> {
        let device = &mut self.all[index as usize];
        match (self.script.hear(frame), device.stage) {
            (Heard::Pong, Stage::Ready) => {
                if let Some(time) = device.stop_waiting() {
                    self.pings_in_flight -= 1;
                    self.tally.counts[Count::Pongs] += 1;
                    self.tally.latencies.record(Wait::Pong, time);
                }
                Ok(())
            }
            (Heard::Mail { stamp, receipt }, _) => {
                self.take_mail(index, stamp, receipt);
                Ok(())
            }
            (Heard::Helo, Stage::SigningIn) => {
                self.say(index, &self.script.authentication(self.credentials.get(index)))
            }
            (Heard::Authenticated(credential), Stage::SigningIn) => {
                credential.inspect(|credential| self.credentials.set(index, credential));
                match self.script.service_greeting(self.number(index)) {
                    Some(greeting) => self.say(index, &greeting),
                    None => self.subscribe_or_finish(index),
                }
            }
            (Heard::SignedIn(credential), Stage::SigningIn) => {
                credential.inspect(|credential| self.credentials.set(index, credential));
                self.subscribe_or_finish(index)
            }
            (Heard::Subscribed { path }, Stage::SigningIn) => {
                if device.subscriptions == 0 {
                    self.push_paths.set(index, path);
                }
                device.subscriptions += 1;
                self.subscribe_or_finish(index)
            }
            (Heard::FollowsTopic, Stage::SigningIn) => {
                device.subscriptions += 1;
                self.subscribe_or_finish(index)
            }
            // It answers a request to sleep.
            (Heard::SignedIn(None), Stage::Ready) if !self.sleepers.is_empty() => Ok(()),
            _ => Err(io::Error::other(format!("the server said {frame:.200}"))),
        }
    }

    fn subscribe_or_finish(&mut self, index: u32) -> io::Result<()> {
        let (now, device) = (clock::now(), &mut self.all[index as usize]);
        let made = device.subscriptions;
        if made < self.plan.habits.subscriptions {
            self.attempts.entry(index).and_modify(|attempt| attempt.heard_at = now);
            return self.say(index, &self.script.subscription(self.number(index), made));
        }
        if self.plan.habits.follows_topic && made == self.plan.habits.subscriptions {
            self.attempts.entry(index).and_modify(|attempt| attempt.heard_at = now);
            return self.say(index, &self.script.topic_subscription(self.push_path(index)));
        }
        device.stage = Stage::Ready;
        self.ready += 1;
        self.signed_in_at = clock::now();
        if let Some(attempt) = self.attempts.remove(&index) {
            self.tally.latencies.record(Wait::SignIn, now - attempt.started_at);
        }
        // A device that lost its socket before it could sleep has to ask again.
        if self.sleepers.iter().any(|sleepers| sleepers.contains(self.number(index))) {
            return self.say(index, &self.script.sleep_request(self.number(index)));
        }
        Ok(())
    }

    fn close(&mut self, index: u32, payload: &[u8]) -> io::Result<()> {
        let (code, reason) = payload.split_first_chunk().unwrap_or((&[0; 2], &[]));
        let (code, reason) = (u16::from_be_bytes(*code), String::from_utf8_lossy(reason));
        self.tally.counts[Count::Forbidden] += u64::from(code == FORBIDDEN);
        // On a loaded host the server's patience can end before a device has its push URL. It must go back for it.
        let can_sleep = self.plan.habits.sleeps && self.all[index as usize].stage == Stage::Ready;
        if code != MAY_SLEEP || !can_sleep {
            return Err(refusal(
                code == TRY_AGAIN_LATER,
                format!("the server closed a device with {code} {reason}"),
            ));
        }
        self.disconnect(index, Stage::Asleep);
        Ok(())
    }

    pub(super) fn say(&mut self, index: u32, text: &str) -> io::Result<()> {
        self.send(index, websocket::TEXT, text.as_bytes())
    }

    fn send(&mut self, index: u32, opcode: u8, payload: &[u8]) -> io::Result<()> {
        self.frame.clear();
        websocket::write(opcode, payload, &mut self.frame);
        self.all[index as usize].link.as_mut().map_or(Ok(()), |link| link.send(&self.frame))
    }
}
