//! A device in one of the three dialects, of which a channel also has GCM. In a storm it is unreliable, and in a calm
//! it does as the manual says.

use std::io::ErrorKind;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};
use tungstenite::protocol::{Role, WebSocketConfig, WebSocketContext};
use tungstenite::{Error, Message};

use super::audit::{Arrival, Audit};
use super::client::Client;
use super::sender::{PUBLIC_KEY, TOPIC};
use super::world::Scene;
use super::{every, one_in};
use crate::model::CloseReason;
use crate::protocols::Service;

/// Longer than `wakeup.idle_close`, or it would never sleep.
const PING_AFTER: Duration = Duration::from_secs(5);
const GIVE_UP_AFTER: Duration = Duration::from_secs(8);

const UPGRADE: &str = "Upgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\n\
    Sec-WebSocket-Key: c2ltdWxhdGVkIGRldmljZQ==\r\n";

pub struct Device {
    index: usize,
    is_channel: bool,
    may_sleep: bool,
    /// Its subscriptions, each by its WAToken, channel id, app or topic.
    names: Vec<(Service, String)>,
    /// A UAToken, a uaid, or a channel's id and key.
    credential: String,
    visit: Option<Visit>,
    /// The connection that it last walked away from, which stays open and unread.
    abandoned: Option<Client>,
    is_asleep: bool,
}

/// What lasts as long as a connection.
struct Visit {
    client: Client,
    socket: Option<WebSocketContext>,
    /// The services that it has yet to greet, once it may.
    ungreeted: Vec<Service>,
    /// Its GCM app's, once it has been told on this connection.
    registration_id: Option<String>,
    /// Upstream messages, each followed by a PING. One is accepted if its PONG comes with no NACK before it.
    upstream: Vec<Option<usize>>,
    is_pinging: bool,
    /// It has left mail unacknowledged or held back, and must come again to get it.
    is_in_arrears: bool,
    is_over: bool,
}

impl Device {
    pub const MAX: usize = 12;

    pub fn new(index: usize, may_share: bool) -> Self {
        let (is_channel, is_notify) = (one_in(3), one_in(2));
        let mut names = Vec::new();
        if is_channel || is_notify {
            names.push((Service::Notify, format!("own-{index}")));
            names.extend((may_share && !one_in(3)).then(|| (Service::Notify, "shared".into())));
        }
        if is_channel || !is_notify {
            let channel = |number| format!("00000000-0000-4000-8000-{index:06}{number:06}");
            names.extend((0..fastrand::u8(1..3)).map(|number| (Service::WebPush, channel(number))));
        }
        if is_channel {
            names.push((Service::Gcm, format!("app-{index}")));
            if may_share && !one_in(3) {
                names.push((Service::Gcm, TOPIC.into()));
            }
        }
        let (credential, visit, abandoned) = Default::default();
        Self {
            index,
            is_channel,
            may_sleep: one_in(2),
            names,
            credential,
            visit,
            abandoned,
            is_asleep: false,
        }
    }

    /// One that has a single Web Push subscription, and nothing else.
    pub fn browser(index: usize) -> Self {
        let names = vec![(Service::WebPush, format!("00000000-0000-4000-8000-{index:06}000000"))];
        Self { is_channel: false, may_sleep: false, names, ..Self::new(index, false) }
    }

    pub fn lacking_subscription(&self, audit: &Audit) -> Option<String> {
        let (_, name) = self.names.iter().find(|(_, name)| !audit.is_subscribed(self.index, name))?;
        Some(format!("device {} has yet to subscribe to {name}", self.index))
    }

    fn port(&self) -> u16 {
        5000 + self.index as u16
    }

    pub fn hear_datagram(&mut self, port: u16) {
        self.is_asleep &= port != self.port();
    }

    pub fn call_in(&mut self) {
        (self.visit, self.is_asleep) = (None, false);
    }

    /// Some leave without a word.
    pub fn vanish(self) {
        let clients = self.visit.map(|visit| visit.client).into_iter().chain(self.abandoned);
        clients.filter(|_| one_in(2)).for_each(|client| client.end.cut());
    }

    pub fn step(&mut self, scene: &mut Scene) {
        let Some(mut visit) = self.visit.take() else {
            self.visit = (!self.is_asleep && every(0.3)).then(|| self.connect(scene));
            return;
        };
        if visit.client.step(scene) {
            self.read(&mut visit, scene);
        }
        if let Some(service) = visit.ungreeted.pop_if(|_| every(0.1)) {
            self.greet(&mut visit, service, scene);
        }
        if scene.is_stormy && !self.may_sleep && visit.socket.is_some() && every(4.0) {
            self.change_urgency(&mut visit);
        }
        if scene.is_stormy && visit.registration_id.is_some() && every(if self.may_sleep { 5.0 } else { 0.3 })
        {
            let number = scene.audit.upstream.len();
            let body = json!({"messageType": "upstream", "registration_id": visit.registration_id, "message_id": number.to_string()});
            visit.send(format!("OUT:GCM:{number}:{body}").into());
            visit.send("PING".into());
            visit.upstream.push(Some(number));
            scene.audit.upstream.push(false);
        }
        let silence = scene.now - visit.client.heard_at;
        if !std::mem::replace(&mut visit.is_pinging, silence > PING_AFTER) && visit.is_pinging {
            visit.send(Message::Ping(Default::default()));
        }
        let is_restless = if scene.is_stormy { every(12.0) } else { visit.is_in_arrears };
        if is_restless && one_in(2) {
            self.abandoned = Some(visit.client);
        } else if !(is_restless || visit.is_over || visit.client.is_closed || silence > GIVE_UP_AFTER) {
            self.visit = Some(visit);
        }
    }

    fn connect(&self, scene: &Scene) -> Visit {
        scene.trace(format_args!("device {} connects", self.index));
        let mut client = Client::connect(scene);
        if self.credential.is_empty() && !self.is_channel && self.names[0].0 == Service::Notify {
            client.request("GET", "/token", "", "");
        }
        client.request("GET", "/", UPGRADE, "");
        Visit {
            client,
            socket: None,
            ungreeted: Vec::new(),
            registration_id: None,
            upstream: Vec::new(),
            is_pinging: false,
            is_in_arrears: false,
            is_over: false,
        }
    }

    fn read(&mut self, visit: &mut Visit, scene: &mut Scene) {
        while visit.socket.is_none() {
            match visit.client.response() {
                None => return,
                Some((200, token)) => self.credential = token,
                Some((101, _)) => self.open(visit, scene),
                Some((status, body)) => return assert!(matches!(status, 408 | 503), "{status}: {body}"),
            }
        }
        while let Some(socket) = visit.socket.as_mut().filter(|_| !visit.is_over) {
            match socket.read(&mut visit.client) {
                Ok(Message::Text(text)) => {
                    scene.trace(format_args!("device {} < {text:.150}", self.index));
                    self.on_text(visit, &text, scene);
                }
                Ok(Message::Close(frame)) => {
                    let code = u16::from(frame.unwrap().code);
                    assert!(
                        !matches!(code, 1002 | 1003 | 1007 | 1009),
                        "a sound device was closed with {code}"
                    );
                    (visit.is_over, self.is_asleep) = (true, code == CloseReason::Asleep.code());
                }
                Ok(_) => {}
                Err(Error::Io(error)) if error.kind() == ErrorKind::WouldBlock => return,
                Err(error) => panic!("the server broke the WebSocket: {error}"),
            }
        }
    }

    fn open(&self, visit: &mut Visit, scene: &Scene) {
        visit.socket = Some(WebSocketContext::new(
            Role::Client,
            Some(WebSocketConfig::default().read_buffer_size(4096)),
        ));
        if self.is_channel {
            visit.send("HELO:v1:10".into());
            visit.send(format!("AUTH:{}", self.credential).into());
        } else {
            self.greet(visit, self.names[0].0, scene);
        }
    }

    /// Subscribes right behind the greeting, with no wait for its answer.
    fn greet(&self, visit: &mut Visit, service: Service, scene: &Scene) {
        if service == Service::Gcm {
            let category = format!("app-{}", self.index);
            return self.tell(
                visit,
                service,
                json!({"messageType": "register", "sender": "simulated", "category": category}),
            );
        }
        let own = Some(&self.credential).filter(|_| !self.is_channel);
        let address = self.may_sleep.then(|| json!({"ip": "127.0.0.1", "port": self.port()}));
        let network = self.may_sleep.then(|| json!({"netid": "simulated"}));
        let greeting = match service {
            Service::Notify => json!({
                "messageType": "registerUA", "data": {"uatoken": own, "interface": address, "mobilenetwork": network},
            }),
            _ => json!({
                "messageType": "hello", "use_webpush": true, "uaid": own,
                "wakeup_hostport": address, "mobilenetwork": network,
            }),
        };
        self.tell(visit, service, greeting);
        for (_, name) in self.names.iter().filter(|(of, _)| *of == service) {
            let request = match service {
                _ if scene.audit.is_subscribed(self.index, name) && !one_in(4) => continue,
                Service::Notify => {
                    json!({"messageType": "registerWA", "data": {"watoken": name, "pbkbase64": PUBLIC_KEY}})
                }
                _ => json!({"messageType": "register", "channelID": name}),
            };
            self.tell(visit, service, request);
        }
        if service == Service::WebPush && !self.may_sleep {
            self.tell(visit, service, json!({"messageType": "urgency", "min": "very-low"}));
        }
    }

    fn change_urgency(&self, visit: &mut Visit) {
        if !self.is_channel && self.names[0].0 == Service::WebPush {
            let min = if one_in(2) { "very-low" } else { "normal" };
            self.tell(visit, Service::WebPush, json!({"messageType": "urgency", "min": min}));
            visit.is_in_arrears |= min == "normal";
        }
    }

    fn tell(&self, visit: &mut Visit, service: Service, body: Value) {
        let name = ["NOTIFY", "WEBPUSH", "GCM"][service as usize];
        visit.send(if self.is_channel { format!("OUT:{name}:x:{body}") } else { body.to_string() }.into());
    }

    fn on_text(&mut self, visit: &mut Visit, text: &str, scene: &mut Scene) {
        match text.splitn(3, ':').collect::<Vec<_>>()[..] {
            _ if !self.is_channel => self.on_frame(visit, self.names[0].0, text, scene),
            ["INC", "NOTIFY", body] => self.on_frame(visit, Service::Notify, body, scene),
            ["INC", "WEBPUSH", body] => self.on_frame(visit, Service::WebPush, body, scene),
            ["INC", "GCM", body] => self.on_gcm(visit, &serde_json::from_str(body).unwrap(), scene),
            ["OUT", "GCM", _] => visit.upstream[0] = None,
            ["PONG"] => {
                if let Some(number) = visit.upstream.remove(0) {
                    scene.audit.upstream[number] = true;
                }
            }
            ["AUTH", "NEW", credential] if self.credential.is_empty() => {
                self.credential = credential.into();
                visit.ungreeted = vec![Service::Gcm, Service::Notify, Service::WebPush];
            }
            ["AUTH", "SUCCESS"] => {
                visit.ungreeted = vec![Service::Gcm, Service::Notify, Service::WebPush];
                fastrand::shuffle(&mut visit.ungreeted);
            }
            ["HELO", "v1"] | ["AUTH", "RETRY"] => {}
            _ => panic!("device {} did not expect {text}", self.index),
        }
    }

    fn on_frame(&mut self, visit: &mut Visit, service: Service, body: &str, scene: &mut Scene) {
        let frame: Value = serde_json::from_str(body).unwrap();
        let text = |field: &str| frame[field].as_str().unwrap_or_else(|| panic!("no {field} in {frame}"));
        let status = frame["statusCode"].as_u64().or(frame["status"].as_u64());
        match text("messageType") {
            "notification" => self.on_notification(visit, service, &frame, scene),
            _ if status == Some(503) => visit.is_over = true,
            _ if status != Some(200) => panic!("device {} did not expect {frame}", self.index),
            "hello" if !self.is_channel && text("uaid") != self.credential => {
                let is_known = self.names.iter().any(|(_, name)| scene.audit.is_subscribed(self.index, name));
                assert!(!is_known, "device {} has been forgotten", self.index);
                self.credential = text("uaid").into();
            }
            "registerWA" => {
                scene.audit.subscribed(self.index, &(service, text("watoken").into()), text("url"))
            }
            "register" => {
                scene.audit.subscribed(self.index, &(service, text("channelID").into()), text("pushEndpoint"))
            }
            _ => {}
        }
    }

    fn on_gcm(&self, visit: &mut Visit, frame: &Value, scene: &mut Scene) {
        let (app, topic) = ((Service::Gcm, format!("app-{}", self.index)), (Service::Gcm, TOPIC.into()));
        match (frame["messageType"].as_str().unwrap(), frame["status"].as_u64()) {
            ("message", _) => self.on_notification(visit, Service::Gcm, frame, scene),
            (_, Some(503)) => visit.is_over = true,
            ("register", Some(200)) => {
                let id = frame["registration_id"].as_str().unwrap();
                scene.audit.subscribed(self.index, &app, id);
                visit.registration_id = Some(id.into());
                if self.names.contains(&topic) {
                    self.tell(
                        visit,
                        Service::Gcm,
                        json!({"messageType": "subscribe", "registration_id": id, "topic": TOPIC}),
                    );
                }
            }
            ("subscribe", Some(200)) => {
                scene.audit.subscribed(self.index, &topic, &format!("/topics/{TOPIC}"))
            }
            _ => panic!("device {} did not expect {frame}", self.index),
        }
    }

    fn on_notification(&self, visit: &mut Visit, service: Service, frame: &Value, scene: &mut Scene) {
        let (number, id, ack) = if service == Service::Notify {
            let id = &frame["messageId"];
            (frame["id"].as_u64().unwrap() as usize, id, json!({"messageType": "ack", "messageId": id}))
        } else if service == Service::Gcm {
            let (data, id) = (&frame["data"], &frame["message_id"]);
            let number = data[TOPIC].as_str().or(data[frame["category"].as_str().unwrap()].as_str());
            (number.unwrap().parse().unwrap(), id, json!({"messageType": "ack", "message_id": id}))
        } else {
            let (data, id) =
                (URL_SAFE_NO_PAD.decode(frame["data"].as_str().unwrap()).unwrap(), &frame["version"]);
            let ack =
                json!({"messageType": "ack", "updates": [{"channelID": frame["channelID"], "version": id}]});
            (str::from_utf8(&data).unwrap().trim().parse().unwrap(), id, ack)
        };
        let is_acknowledged = !(scene.is_stormy && one_in(40));
        if is_acknowledged {
            self.tell(visit, service, ack);
        }
        visit.is_in_arrears |= !is_acknowledged;
        let id = id.as_str().unwrap();
        scene.audit.arrive(
            Arrival { device: self.index, names: &self.names, number, id, is_acknowledged },
            scene.now,
        );
    }
}

impl Visit {
    fn send(&mut self, message: Message) {
        if let Some(socket) = self.socket.as_mut().filter(|_| !self.is_over) {
            socket.write(&mut self.client, message).and_then(|()| socket.flush(&mut self.client)).unwrap();
        }
    }
}
