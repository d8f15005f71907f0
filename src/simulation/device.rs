//! A scripted device that speaks the notification API, Web Push, or a channel that carries both and GCM. It is
//! unreliable while faults are injected, and otherwise behaves as the manual says.

use std::io::ErrorKind;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};
use tungstenite::protocol::{Role, WebSocketConfig, WebSocketContext};
use tungstenite::{Error, Message};

use super::audit::{Arrival, Audit};
use super::client::Client;
use super::context::StepContext;
use super::random::{every, one_in};
use super::sender::{PUBLIC_KEY, TOPIC};
use crate::model::CloseReason;
use crate::protocols::Service;

/// Longer than `wakeup.idle_close`, or the device would never sleep.
const PING_AFTER: Duration = Duration::from_secs(5);
const GIVE_UP_AFTER: Duration = Duration::from_secs(8);

const UPGRADE: &str = "Upgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\n\
    Sec-WebSocket-Key: c2ltdWxhdGVkIGRldmljZQ==\r\n";

pub struct Device {
    index: usize,
    is_channel: bool,
    may_sleep: bool,
    /// Each subscription's service and name: a WAToken, channel id, app or topic.
    subscriptions: Vec<(Service, String)>,
    /// A UAToken, a uaid, or a channel's id and key.
    credential: String,
    session: Option<Session>,
    /// The last connection that the device left without closing. It stays open and unread.
    abandoned: Option<Client>,
    is_asleep: bool,
}

/// The state of one connection.
struct Session {
    client: Client,
    socket: Option<WebSocketContext>,
    /// The services that a signed-in channel has yet to open.
    unopened_services: Vec<Service>,
    /// The GCM app's registration id, once the server has sent it on this connection.
    registration_id: Option<String>,
    /// The numbers of upstream messages in flight, or `None` for one that got a NACK. Each is followed by a PING, and
    /// counts as accepted if the PONG comes with no NACK before it.
    upstream: Vec<Option<usize>>,
    is_pinging: bool,
    /// Mail is unacknowledged or held back, and only a new sign-in will deliver it.
    must_reconnect: bool,
    is_over: bool,
}

impl Device {
    pub fn new(index: usize, may_share_urls: bool) -> Self {
        let is_channel = one_in(3);
        let is_notify = one_in(2);
        let mut subscriptions = Vec::new();
        if is_channel || is_notify {
            subscriptions.push((Service::Notify, format!("own-{index}")));
            if may_share_urls && !one_in(3) {
                subscriptions.push((Service::Notify, "shared".into()));
            }
        }
        if is_channel || !is_notify {
            let channel = |number| format!("00000000-0000-4000-8000-{index:06}{number:06}");
            subscriptions.extend((0..fastrand::u8(1..3)).map(|number| (Service::WebPush, channel(number))));
        }
        if is_channel {
            subscriptions.push((Service::Gcm, format!("app-{index}")));
            if may_share_urls && !one_in(3) {
                subscriptions.push((Service::Gcm, TOPIC.into()));
            }
        }

        Self {
            index,
            is_channel,
            may_sleep: one_in(2),
            subscriptions,
            credential: String::new(),
            session: None,
            abandoned: None,
            is_asleep: false,
        }
    }

    /// A device that has a single Web Push subscription, and nothing else.
    pub fn browser(index: usize) -> Self {
        let subscriptions = vec![(Service::WebPush, format!("00000000-0000-4000-8000-{index:06}000000"))];
        Self { is_channel: false, may_sleep: false, subscriptions, ..Self::new(index, false) }
    }

    pub fn missing_subscription(&self, audit: &Audit) -> Option<String> {
        let (_, name) = self.subscriptions.iter().find(|(_, name)| !audit.is_subscribed(self.index, name))?;
        Some(format!("device {} has yet to subscribe to {name}", self.index))
    }

    fn port(&self) -> u16 {
        5000 + self.index as u16
    }

    pub fn on_datagram(&mut self, port: u16) {
        if port == self.port() {
            self.is_asleep = false;
        }
    }

    pub fn reconnect(&mut self) {
        self.session = None;
        self.is_asleep = false;
    }

    /// Ends the device's connections. Half are cut, so that the server sees no close.
    pub fn disconnect(self) {
        let clients = self.session.map(|session| session.client).into_iter().chain(self.abandoned);
        for client in clients {
            if one_in(2) {
                client.end.cut();
            }
        }
    }

    pub fn step(&mut self, context: &mut StepContext) {
        let Some(mut session) = self.session.take() else {
            if !self.is_asleep && every(0.3) {
                self.session = Some(self.connect(context));
            }
            return;
        };
        if session.client.step(context) {
            self.read(&mut session, context);
        }
        if !session.unopened_services.is_empty() && every(0.1) {
            let service = session.unopened_services.pop().unwrap();
            self.open_service(&mut session, service, context);
        }
        if context.injects_faults && !self.may_sleep && session.socket.is_some() && every(4.0) {
            self.change_urgency(&mut session);
        }
        if context.injects_faults
            && session.registration_id.is_some()
            && every(if self.may_sleep { 5.0 } else { 0.3 })
        {
            let number = context.audit.upstream.len();
            let body = json!({"messageType": "upstream", "registration_id": session.registration_id, "message_id": number.to_string()});
            session.send(format!("OUT:GCM:{number}:{body}").into());
            session.send("PING".into());
            session.upstream.push(Some(number));
            context.audit.upstream.push(false);
        }
        let silence = context.now - session.client.last_input_at;
        let was_pinging = session.is_pinging;
        session.is_pinging = silence > PING_AFTER;
        if session.is_pinging && !was_pinging {
            session.send(Message::Ping(Default::default()));
        }
        let wants_to_leave = if context.injects_faults { every(12.0) } else { session.must_reconnect };
        if wants_to_leave && one_in(2) {
            self.abandoned = Some(session.client);
        } else if !(wants_to_leave || session.is_over || session.client.is_closed || silence > GIVE_UP_AFTER)
        {
            self.session = Some(session);
        }
    }

    fn connect(&self, context: &StepContext) -> Session {
        context.trace(format_args!("device {} connects", self.index));
        let mut client = Client::connect(context);
        if self.credential.is_empty() && !self.is_channel && self.subscriptions[0].0 == Service::Notify {
            client.request("GET", "/token", "", "");
        }
        client.request("GET", "/", UPGRADE, "");
        Session {
            client,
            socket: None,
            unopened_services: Vec::new(),
            registration_id: None,
            upstream: Vec::new(),
            is_pinging: false,
            must_reconnect: false,
            is_over: false,
        }
    }

    fn read(&mut self, session: &mut Session, context: &mut StepContext) {
        while session.socket.is_none() {
            match session.client.response() {
                None => return,
                Some((200, token)) => self.credential = token,
                Some((101, _)) => self.open(session, context),
                Some((status, body)) => return assert!(matches!(status, 408 | 503), "{status}: {body}"),
            }
        }
        while !session.is_over
            && let Some(socket) = &mut session.socket
        {
            match socket.read(&mut session.client) {
                Ok(Message::Text(text)) => {
                    context.trace(format_args!("device {} < {text:.150}", self.index));
                    self.on_text(session, &text, context);
                }
                Ok(Message::Close(frame)) => {
                    let code = u16::from(frame.unwrap().code);
                    assert!(
                        !matches!(code, 1002 | 1003 | 1007 | 1009),
                        "a sound device was closed with {code}"
                    );
                    session.is_over = true;
                    self.is_asleep = code == CloseReason::Asleep.code();
                }
                Ok(_) => {}
                Err(Error::Io(error)) if error.kind() == ErrorKind::WouldBlock => return,
                Err(error) => panic!("the server broke the WebSocket: {error}"),
            }
        }
    }

    fn open(&self, session: &mut Session, context: &StepContext) {
        session.socket = Some(WebSocketContext::new(
            Role::Client,
            Some(WebSocketConfig::default().read_buffer_size(4096)),
        ));
        if self.is_channel {
            session.send("HELO:v1:10".into());
            session.send(format!("AUTH:{}", self.credential).into());
        } else {
            self.open_service(session, self.subscriptions[0].0, context);
        }
    }

    /// Sends the service's hello, and subscribes without waiting for the answer.
    fn open_service(&self, session: &mut Session, service: Service, context: &StepContext) {
        if service == Service::Gcm {
            let category = format!("app-{}", self.index);
            return self.send_frame(
                session,
                service,
                json!({"messageType": "register", "sender": "simulated", "category": category}),
            );
        }
        let credential = if self.is_channel { None } else { Some(&self.credential) };
        let address = self.may_sleep.then(|| json!({"ip": "127.0.0.1", "port": self.port()}));
        let network = self.may_sleep.then(|| json!({"netid": "simulated"}));
        let hello = match service {
            Service::Notify => json!({
                "messageType": "registerUA", "data": {"uatoken": credential, "interface": address, "mobilenetwork": network},
            }),
            _ => json!({
                "messageType": "hello", "use_webpush": true, "uaid": credential,
                "wakeup_hostport": address, "mobilenetwork": network,
            }),
        };
        self.send_frame(session, service, hello);
        for (_, name) in self.subscriptions.iter().filter(|(of, _)| *of == service) {
            if context.audit.is_subscribed(self.index, name) && !one_in(4) {
                continue;
            }
            let request = match service {
                Service::Notify => {
                    json!({"messageType": "registerWA", "data": {"watoken": name, "pbkbase64": PUBLIC_KEY}})
                }
                _ => json!({"messageType": "register", "channelID": name}),
            };
            self.send_frame(session, service, request);
        }
        if service == Service::WebPush && !self.may_sleep {
            self.send_frame(session, service, json!({"messageType": "urgency", "min": "very-low"}));
        }
    }

    fn change_urgency(&self, session: &mut Session) {
        if !self.is_channel && self.subscriptions[0].0 == Service::WebPush {
            let min = if one_in(2) { "very-low" } else { "normal" };
            self.send_frame(session, Service::WebPush, json!({"messageType": "urgency", "min": min}));
            session.must_reconnect |= min == "normal";
        }
    }

    fn send_frame(&self, session: &mut Session, service: Service, body: Value) {
        let name = ["NOTIFY", "WEBPUSH", "GCM"][service as usize];
        session.send(if self.is_channel { format!("OUT:{name}:x:{body}") } else { body.to_string() }.into());
    }

    fn on_text(&mut self, session: &mut Session, text: &str, context: &mut StepContext) {
        if !self.is_channel {
            return self.on_frame(session, self.subscriptions[0].0, text, context);
        }
        match text.splitn(3, ':').collect::<Vec<_>>()[..] {
            ["INC", "NOTIFY", body] => self.on_frame(session, Service::Notify, body, context),
            ["INC", "WEBPUSH", body] => self.on_frame(session, Service::WebPush, body, context),
            ["INC", "GCM", body] => self.on_gcm(session, &serde_json::from_str(body).unwrap(), context),
            ["OUT", "GCM", _] => session.upstream[0] = None,
            ["PONG"] => {
                if let Some(number) = session.upstream.remove(0) {
                    context.audit.upstream[number] = true;
                }
            }
            ["AUTH", "NEW", credential] if self.credential.is_empty() => {
                self.credential = credential.into();
                session.unopened_services = vec![Service::Gcm, Service::Notify, Service::WebPush];
            }
            ["AUTH", "SUCCESS"] => {
                session.unopened_services = vec![Service::Gcm, Service::Notify, Service::WebPush];
                fastrand::shuffle(&mut session.unopened_services);
            }
            ["HELO", "v1"] | ["AUTH", "RETRY"] => {}
            _ => panic!("device {} did not expect {text}", self.index),
        }
    }

    fn on_frame(&mut self, session: &mut Session, service: Service, body: &str, context: &mut StepContext) {
        let frame: Value = serde_json::from_str(body).unwrap();
        let text = |field: &str| frame[field].as_str().unwrap_or_else(|| panic!("no {field} in {frame}"));
        let status = frame["statusCode"].as_u64().or(frame["status"].as_u64());
        let message_type = text("messageType");
        if message_type == "notification" {
            return self.on_notification(session, service, &frame, context);
        }
        if status == Some(503) {
            session.is_over = true;
            return;
        }
        assert!(status == Some(200), "device {} did not expect {frame}", self.index);
        match message_type {
            "hello" if !self.is_channel && text("uaid") != self.credential => {
                let is_known =
                    self.subscriptions.iter().any(|(_, name)| context.audit.is_subscribed(self.index, name));
                assert!(!is_known, "device {} has been forgotten", self.index);
                self.credential = text("uaid").into();
            }
            "registerWA" => {
                context.audit.subscribed(self.index, &(service, text("watoken").into()), text("url"))
            }
            "register" => context.audit.subscribed(
                self.index,
                &(service, text("channelID").into()),
                text("pushEndpoint"),
            ),
            _ => {}
        }
    }

    fn on_gcm(&self, session: &mut Session, frame: &Value, context: &mut StepContext) {
        let (app, topic) = ((Service::Gcm, format!("app-{}", self.index)), (Service::Gcm, TOPIC.into()));
        match (frame["messageType"].as_str().unwrap(), frame["status"].as_u64()) {
            ("message", _) => self.on_notification(session, Service::Gcm, frame, context),
            (_, Some(503)) => session.is_over = true,
            ("register", Some(200)) => {
                let id = frame["registration_id"].as_str().unwrap();
                context.audit.subscribed(self.index, &app, id);
                session.registration_id = Some(id.into());
                if self.subscriptions.contains(&topic) {
                    self.send_frame(
                        session,
                        Service::Gcm,
                        json!({"messageType": "subscribe", "registration_id": id, "topic": TOPIC}),
                    );
                }
            }
            ("subscribe", Some(200)) => {
                context.audit.subscribed(self.index, &topic, &format!("/topics/{TOPIC}"))
            }
            _ => panic!("device {} did not expect {frame}", self.index),
        }
    }

    fn on_notification(
        &self,
        session: &mut Session,
        service: Service,
        frame: &Value,
        context: &mut StepContext,
    ) {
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
        let is_acknowledged = !(context.injects_faults && one_in(40));
        if is_acknowledged {
            self.send_frame(session, service, ack);
        }
        session.must_reconnect |= !is_acknowledged;
        let id = id.as_str().unwrap();
        context.audit.arrive(
            Arrival { device: self.index, subscriptions: &self.subscriptions, number, id, is_acknowledged },
            context.now,
        );
    }
}

impl Session {
    fn send(&mut self, message: Message) {
        if !self.is_over
            && let Some(socket) = &mut self.socket
        {
            socket.write(&mut self.client, message).and_then(|()| socket.flush(&mut self.client)).unwrap();
        }
    }
}
