//! A device that runs the client library's core. In a storm it is killed between any two of its steps.

use std::collections::BTreeSet;
use std::io::{ErrorKind, Read, Write};
use std::time::Duration;

use rouse_client::core::{Action, Core, Input};
use rouse_client::{Config, Event, GCM, Message, NOTIFY, Network};
use serde_json::{Value, json};

use super::audit::{Arrival, Seen};
use super::client::Client;
use super::sender::{PUBLIC_KEY, TOPIC};
use super::world::Scene;
use super::{every, one_in};
use crate::model::Item;
use crate::protocols::Service;

const FIRST_PORT: u16 = 20_000;

/// The agent's process has ended.
struct Killed;

pub struct Agent {
    index: usize,
    config: Config,
    names: Vec<(Service, String)>,
    /// Its state file.
    saved: Option<Vec<u8>>,
    core: Core,
    connection: Option<Client>,
    /// The messages that are saved as taken.
    taken: BTreeSet<usize>,
    /// The ids of the upstream messages that are saved.
    accepted: BTreeSet<String>,
    /// It may have lost an ack, and connects again now and then.
    calls_in: bool,
}

fn survive(scene: &Scene, odds: u32) -> Result<(), Killed> {
    if scene.is_stormy && one_in(odds) { Err(Killed) } else { Ok(()) }
}

impl Agent {
    pub fn new(index: usize, may_share: bool) -> Self {
        let (app, own) = (format!("app-{index}"), format!("own-{index}"));
        let channel = format!("00000000-0000-4000-8000-{index:012}");
        let mut config = Config::new("http://localhost").unwrap().gcm("simulated", &app);
        config = config.notify(PUBLIC_KEY, Some(&own)).web_push(&channel, None);
        config = config.heartbeat(Duration::from_secs(3), Duration::from_secs(10));
        let mut names = vec![(Service::Gcm, app), (Service::Notify, own), (Service::WebPush, channel)];
        if may_share && one_in(2) {
            config = config.topic(TOPIC);
            names.push((Service::Gcm, TOPIC.into()));
        }
        if one_in(2) {
            let address = ([0, 0, 0, 0], FIRST_PORT + index as u16).into();
            config = config.sleep(address, Network::Named("simulated".into()));
        }
        Self {
            index,
            core: Core::new(config.clone(), None, fastrand::u128(..)).unwrap(),
            config,
            names,
            saved: None,
            connection: None,
            taken: BTreeSet::new(),
            accepted: BTreeSet::new(),
            calls_in: false,
        }
    }

    pub fn hear_datagram(&mut self, port: u16, now: Duration) {
        if port == FIRST_PORT + self.index as u16 {
            self.core.handle(Input::WakeUp, now);
        }
    }

    pub fn call_in(&mut self) {
        self.calls_in = true;
    }

    /// Names an upstream message that it has accepted, and that is not among the sender's `items`.
    pub fn first_unsent(&self, items: &[Item]) -> Option<String> {
        let is_stored = |id: &&String| {
            items.iter().any(|item| memchr::memmem::find(&item.payload, id.as_bytes()).is_some())
        };
        let id = self.accepted.iter().find(|id| !is_stored(id))?;
        Some(format!("the sender lacks agent {}'s message {id}", self.index))
    }

    pub fn step(&mut self, scene: &mut Scene) {
        if let Err(Killed) = self.work(scene) {
            scene.trace(format_args!("agent {} is killed", self.index));
            scene.audit.count(Seen::AgentKilled, 1);
            // Its host may have lost power, and then the server hears nothing.
            if let Some(connection) = self.connection.take().filter(|_| one_in(2)) {
                connection.end.cut();
            }
            self.core = Core::new(self.config.clone(), self.saved.as_deref(), fastrand::u128(..)).unwrap();
        }
    }

    fn work(&mut self, scene: &mut Scene) -> Result<(), Killed> {
        survive(scene, 1500)?;
        if scene.is_stormy && every(15.0) || self.calls_in && every(10.0) {
            self.core.handle(Input::NetworkChanged { name: None }, scene.now);
        }
        if scene.is_stormy && every(1.0) {
            let id = self.core.send(GCM, &json!({"agent": self.index}).to_string(), scene.now).unwrap();
            self.save(scene)?;
            self.accepted.insert(id);
        }
        if let Some(connection) = &mut self.connection
            && connection.step(scene)
        {
            let mut input = Vec::new();
            _ = connection.read_to_end(&mut input);
            if !input.is_empty() {
                self.core.handle(Input::Received(&input), scene.now);
            }
            if connection.is_closed {
                self.connection = None;
                self.core.handle(Input::Closed(ErrorKind::UnexpectedEof.into()), scene.now);
            }
        }
        self.core.handle(Input::Timeout, scene.now);
        loop {
            self.act(scene)?;
            let Some(event) = self.core.poll_event() else { return Ok(()) };
            scene.trace(format_args!("agent {} < {event:.200?}", self.index));
            survive(scene, 300)?;
            match event {
                Ok(event) => self.on_event(event, scene)?,
                // An earlier connection of its own may have been read late.
                Err(rouse_client::Error::Replaced) => self.core.resume(),
                Err(error) => panic!("agent {}: {error}", self.index),
            }
        }
    }

    fn save(&mut self, scene: &Scene) -> Result<(), Killed> {
        if let Some(state) = self.core.unsaved_state() {
            survive(scene, 300)?;
            self.saved = Some(state);
            self.core.mark_saved();
        }
        Ok(())
    }

    fn act(&mut self, scene: &Scene) -> Result<(), Killed> {
        self.save(scene)?;
        while let Some(action) = self.core.poll_action() {
            survive(scene, 300)?;
            match action {
                Action::Connect { .. } => {
                    self.connection = Some(Client::connect(scene));
                    self.core.handle(Input::Connected { local: [127, 0, 0, 1].into() }, scene.now);
                }
                Action::Send(bytes) => {
                    self.connection.iter_mut().for_each(|to| to.write_all(&bytes).unwrap())
                }
                Action::Close => self.connection = None,
            }
        }
        Ok(())
    }

    fn on_event(&mut self, event: Event, scene: &mut Scene) -> Result<(), Killed> {
        match event {
            Event::Message(message) => self.take(&message, scene)?,
            Event::Registered { name, address, .. } => {
                let subscription = self.names.iter().find(|(_, own)| *own == name).unwrap();
                scene.audit.subscribed(self.index, subscription, &address);
            }
            Event::Connected { .. } if let Some(topic) = self.names.get(3) => {
                scene.audit.subscribed(self.index, topic, &format!("/topics/{TOPIC}"))
            }
            Event::Disconnected(error) => assert_ne!(error.kind(), ErrorKind::InvalidData, "{error}"),
            Event::Rejected { name, reason } => panic!("agent {} had {name} rejected: {reason}", self.index),
            Event::Sent(_) => scene.audit.count(Seen::Upstream, 1),
            _ => {}
        }
        Ok(())
    }

    fn take(&mut self, message: &Message, scene: &mut Scene) -> Result<(), Killed> {
        let frame: Value = serde_json::from_str(&message.frame).unwrap();
        let (number, id) = match &*message.service {
            GCM => {
                let data = &frame["data"];
                (
                    data[TOPIC].as_str().or(data[&self.names[0].1].as_str()).unwrap().into(),
                    &frame["message_id"],
                )
            }
            NOTIFY => (frame["id"].to_string(), &frame["messageId"]),
            _ => (message.text().into_owned(), &frame["version"]),
        };
        let (number, id) = (number.trim().parse().unwrap(), id.as_str().unwrap());
        assert!(
            !self.taken.contains(&number),
            "agent {} was shown message {number} after it took it",
            self.index
        );
        self.core.acknowledge(message);
        let saved = self.save(scene);
        if saved.is_ok() {
            self.taken.insert(number);
        }
        let arrival =
            Arrival { device: self.index, names: &self.names, number, id, is_acknowledged: saved.is_ok() };
        scene.audit.arrive(arrival, scene.now);
        saved
    }
}
