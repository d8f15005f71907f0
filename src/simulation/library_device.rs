//! A device that runs the client library's core, called an agent in traces. While faults are injected, its process
//! may be killed between any two steps.

use std::collections::BTreeSet;
use std::io::{ErrorKind, Read, Write};
use std::time::Duration;

use rouse_client::core::{Action, Core, Input};
use rouse_client::{Config, Event, GCM, Message, NOTIFY, Network};
use serde_json::{Value, json};

use super::audit::{Arrival, Occurrence};
use super::client::Client;
use super::context::StepContext;
use super::random::{every, one_in};
use super::sender::{PUBLIC_KEY, TOPIC};
use crate::model::Item;
use crate::protocols::Service;

const FIRST_PORT: u16 = 20_000;

/// The device's process has been killed.
struct Killed;

pub struct LibraryDevice {
    index: usize,
    config: Config,
    subscriptions: Vec<(Service, String)>,
    /// The contents of the state file.
    saved_state: Option<Vec<u8>>,
    core: Core,
    connection: Option<Client>,
    /// The numbers of the messages that the state file records as acknowledged.
    acknowledged: BTreeSet<usize>,
    /// The ids of the upstream messages that have been saved to the state file.
    upstream_ids: BTreeSet<String>,
    /// Whether the device reconnects at intervals, so that mail whose ack was lost is delivered again.
    keeps_reconnecting: bool,
}

fn maybe_kill(context: &StepContext, one_chance_in: u32) -> Result<(), Killed> {
    if context.injects_faults && one_in(one_chance_in) { Err(Killed) } else { Ok(()) }
}

impl LibraryDevice {
    pub fn new(index: usize, may_share_urls: bool) -> Self {
        let (app, own) = (format!("app-{index}"), format!("own-{index}"));
        let channel = format!("00000000-0000-4000-8000-{index:012}");
        let mut config = Config::new("http://localhost").unwrap().gcm("simulated", &app);
        config = config.notify(PUBLIC_KEY, Some(&own)).web_push(&channel, None);
        config = config.heartbeat(Duration::from_secs(3), Duration::from_secs(10));
        let mut subscriptions =
            vec![(Service::Gcm, app), (Service::Notify, own), (Service::WebPush, channel)];
        if may_share_urls && one_in(2) {
            config = config.topic(TOPIC);
            subscriptions.push((Service::Gcm, TOPIC.into()));
        }
        if one_in(2) {
            let address = ([0, 0, 0, 0], FIRST_PORT + index as u16).into();
            config = config.sleep(address, Network::Named("simulated".into()));
        }
        Self {
            index,
            core: Core::new(config.clone(), None, fastrand::u128(..)).unwrap(),
            config,
            subscriptions,
            saved_state: None,
            connection: None,
            acknowledged: BTreeSet::new(),
            upstream_ids: BTreeSet::new(),
            keeps_reconnecting: false,
        }
    }

    pub fn on_datagram(&mut self, port: u16, now: Duration) {
        if port == FIRST_PORT + self.index as u16 {
            self.core.handle(Input::WakeUp, now);
        }
    }

    pub fn reconnect(&mut self) {
        self.keeps_reconnecting = true;
    }

    /// Describes an upstream message that the library has accepted, and that is not among the sender's `items`.
    pub fn first_unsent(&self, items: &[Item]) -> Option<String> {
        let is_stored = |id: &&String| {
            items.iter().any(|item| memchr::memmem::find(&item.payload, id.as_bytes()).is_some())
        };
        let id = self.upstream_ids.iter().find(|id| !is_stored(id))?;
        Some(format!("the sender lacks agent {}'s message {id}", self.index))
    }

    pub fn step(&mut self, context: &mut StepContext) {
        if let Err(Killed) = self.work(context) {
            context.trace(format_args!("agent {} is killed", self.index));
            context.audit.count(Occurrence::AgentKilled, 1);
            // The device may have lost power, and then the server sees no close.
            if let Some(connection) = self.connection.take()
                && one_in(2)
            {
                connection.end.cut();
            }
            self.core =
                Core::new(self.config.clone(), self.saved_state.as_deref(), fastrand::u128(..)).unwrap();
        }
    }

    fn work(&mut self, context: &mut StepContext) -> Result<(), Killed> {
        maybe_kill(context, 1500)?;
        if context.injects_faults && every(15.0) || self.keeps_reconnecting && every(10.0) {
            self.core.handle(Input::NetworkChanged { name: None }, context.now);
        }
        if context.injects_faults && every(1.0) {
            let id = self.core.send(GCM, &json!({"agent": self.index}).to_string(), context.now).unwrap();
            self.save(context)?;
            self.upstream_ids.insert(id);
        }
        if let Some(connection) = &mut self.connection
            && connection.step(context)
        {
            let mut input = Vec::new();
            _ = connection.read_to_end(&mut input);
            if !input.is_empty() {
                self.core.handle(Input::Received(&input), context.now);
            }
            if connection.is_closed {
                self.connection = None;
                self.core.handle(Input::Closed(ErrorKind::UnexpectedEof.into()), context.now);
            }
        }
        self.core.handle(Input::Timeout, context.now);
        loop {
            self.perform_actions(context)?;
            let Some(event) = self.core.poll_event() else { return Ok(()) };
            context.trace(format_args!("agent {} < {event:.200?}", self.index));
            maybe_kill(context, 300)?;
            match event {
                Ok(event) => self.on_event(event, context)?,
                // The server may have read one of this device's earlier connections late.
                Err(rouse_client::Error::Replaced) => self.core.resume(),
                Err(error) => panic!("agent {}: {error}", self.index),
            }
        }
    }

    fn save(&mut self, context: &StepContext) -> Result<(), Killed> {
        if let Some(state) = self.core.unsaved_state() {
            maybe_kill(context, 300)?;
            self.saved_state = Some(state);
            self.core.mark_saved();
        }
        Ok(())
    }

    fn perform_actions(&mut self, context: &StepContext) -> Result<(), Killed> {
        self.save(context)?;
        while let Some(action) = self.core.poll_action() {
            maybe_kill(context, 300)?;
            match action {
                Action::Connect { .. } => {
                    self.connection = Some(Client::connect(context));
                    self.core.handle(Input::Connected { local: [127, 0, 0, 1].into() }, context.now);
                }
                Action::Send(bytes) => {
                    if let Some(connection) = &mut self.connection {
                        connection.write_all(&bytes).unwrap();
                    }
                }
                Action::Close => self.connection = None,
            }
        }
        Ok(())
    }

    fn on_event(&mut self, event: Event, context: &mut StepContext) -> Result<(), Killed> {
        match event {
            Event::Message(message) => self.on_message(&message, context)?,
            Event::Registered { name, address, .. } => {
                let subscription = self.subscriptions.iter().find(|(_, own)| *own == name).unwrap();
                context.audit.subscribed(self.index, subscription, &address);
            }
            Event::Connected { .. } if let Some(topic) = self.subscriptions.get(3) => {
                context.audit.subscribed(self.index, topic, &format!("/topics/{TOPIC}"))
            }
            Event::Disconnected(error) => assert_ne!(error.kind(), ErrorKind::InvalidData, "{error}"),
            Event::Rejected { name, reason } => panic!("agent {} had {name} rejected: {reason}", self.index),
            Event::Sent(_) => context.audit.count(Occurrence::Upstream, 1),
            _ => {}
        }
        Ok(())
    }

    fn on_message(&mut self, message: &Message, context: &mut StepContext) -> Result<(), Killed> {
        let frame: Value = serde_json::from_str(&message.frame).unwrap();
        let (number, id) = match &*message.service {
            GCM => {
                let data = &frame["data"];
                (
                    data[TOPIC].as_str().or(data[&self.subscriptions[0].1].as_str()).unwrap().into(),
                    &frame["message_id"],
                )
            }
            NOTIFY => (frame["id"].to_string(), &frame["messageId"]),
            _ => (message.text().into_owned(), &frame["version"]),
        };
        let (number, id) = (number.trim().parse().unwrap(), id.as_str().unwrap());
        assert!(
            !self.acknowledged.contains(&number),
            "agent {} was shown message {number} after it took it",
            self.index
        );
        self.core.acknowledge(message);
        let saved = self.save(context);
        if saved.is_ok() {
            self.acknowledged.insert(number);
        }
        let arrival = Arrival {
            device: self.index,
            subscriptions: &self.subscriptions,
            number,
            id,
            is_acknowledged: saved.is_ok(),
        };
        context.audit.arrive(arrival, context.now);
        saved
    }
}
