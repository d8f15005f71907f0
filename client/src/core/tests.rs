//! Tests of the core against a scripted server, on a fake clock.

use std::io::ErrorKind;

use tungstenite::handshake::derive_accept_key;
use tungstenite::protocol::frame::FrameSocket;

use super::*;
use crate::{GCM, Network};

const ID: &str = "3f2c9a1e-7b44-4c0d-9e58-1d6a0b7c4f00:5be1c07d9a3e48f2b6d40c1a7e93f825";
const SECOND: Duration = Duration::from_secs(1);

fn config() -> Config {
    Config::new("http://push.test/e/hunter2").unwrap()
}

fn saved_identity() -> Vec<u8> {
    let (mut state, (id, key)) = (State::new("w".into()), ID.split_once(':').unwrap());
    state.credential = Some(state::Credential { id: id.into(), key: key.into() });
    state.encode()
}

struct Fixture {
    core: Core,
    now: Duration,
    saved: Vec<u8>,
}

impl Fixture {
    fn new(config: Config) -> Self {
        Self::restart(config, saved_identity())
    }

    fn restart(config: Config, saved: Vec<u8>) -> Self {
        Self { core: Core::new(config, Some(&saved), 7).unwrap(), now: Duration::ZERO, saved }
    }

    fn actions(&mut self) -> Vec<Action> {
        if let Some(state) = self.core.unsaved_state() {
            assert!(self.core.poll_action().is_none() && self.core.poll_event().is_none());
            self.saved = state;
            self.core.mark_saved();
        }
        std::iter::from_fn(|| self.core.poll_action()).collect()
    }

    fn events(&mut self) -> String {
        self.actions();
        format!("{:?}", Vec::from_iter(std::iter::from_fn(|| self.core.poll_event())))
    }

    /// Advances the clock to the next connection attempt, and returns its host, port and first address.
    fn await_attempt(&mut self) -> (String, u16, u32) {
        self.actions();
        self.now = self.now.max(self.core.deadline().unwrap());
        self.core.handle(Input::Timeout, self.now);
        match self.actions().pop() {
            Some(Action::Connect { host, port, first_address, .. }) => (host, port, first_address),
            other => panic!("{other:?}"),
        }
    }

    fn accept(&mut self) {
        self.core.handle(Input::Connected { local: [127, 0, 0, 1].into() }, self.now);
        let Some(Action::Send(request)) = self.actions().pop() else { panic!("no request") };
        let request = String::from_utf8(request).unwrap();
        let key = request.lines().find_map(|line| line.strip_prefix("Sec-WebSocket-Key: ")).unwrap();
        let answer =
            format!("HTTP/1.1 101 x\r\nSec-WebSocket-Accept: {}\r\n\r\n", derive_accept_key(key.as_bytes()));
        self.core.handle(Input::Received(answer.as_bytes()), self.now);
    }

    fn frame(&mut self, opcode: u8, payload: &[u8]) {
        let length = match payload.len() {
            length @ ..126 => vec![length as u8],
            length => [&[126][..], &(length as u16).to_be_bytes()].concat(),
        };
        self.core.handle(Input::Received(&[&[0x80 | opcode][..], &length, payload].concat()), self.now);
    }

    fn server_sends(&mut self, text: &str) {
        self.frame(1, text.as_bytes());
    }

    fn close(&mut self, code: u16, reason: &str) {
        self.frame(8, &[&code.to_be_bytes(), reason.as_bytes()].concat());
    }

    fn answer_auth(&mut self, answer: &str) {
        self.accept();
        self.server_sends("HELO:v1");
        self.server_sends(&format!("AUTH:{answer}"));
    }

    fn sign_in(&mut self) {
        self.await_attempt();
        self.answer_auth("SUCCESS");
    }

    /// The text of the frames that the client has sent, without its pings.
    fn sent_frames(&mut self) -> Vec<String> {
        let sent = |action| if let Action::Send(bytes) = action { bytes } else { Vec::new() };
        let bytes = Vec::from_iter(self.actions().into_iter().flat_map(sent));
        let mut frames = FrameSocket::new(&bytes[..]);
        let unmask = |frame: tungstenite::protocol::frame::Frame| {
            let mask = frame.header().mask.unwrap();
            String::from_iter(
                frame.payload().iter().zip(mask.iter().cycle()).map(|(byte, mask)| char::from(byte ^ mask)),
            )
        };
        std::iter::from_fn(|| frames.read(None).unwrap()).map(unmask).filter(|text| text != "PING").collect()
    }
}

#[test]
fn a_fleet_backs_off_in_an_outage_and_is_soon_back_after_it() {
    const MILLION: u32 = 1_000_000;
    const OUTAGE: usize = 600;
    let clients = if std::env::var_os("LONG_TESTS").is_some() { MILLION } else { MILLION / 20 };
    let (mut attempts, mut last_back_at) = (vec![0; OUTAGE], Duration::ZERO);
    let (config, mut seeds) = (config(), fastrand::Rng::with_seed(1));
    for _ in 0..clients {
        let mut core = Core::new(config.clone(), None, seeds.u128(..)).unwrap();
        core.mark_saved();
        while let Some(now) = core.deadline() {
            core.handle(Input::Timeout, now);
            assert!(
                std::iter::from_fn(|| core.poll_action())
                    .any(|action| matches!(action, Action::Connect { .. }))
            );
            let Some(count) = attempts.get_mut(now.as_secs() as usize) else {
                last_back_at = last_back_at.max(now);
                break;
            };
            *count += MILLION / clients;
            core.handle(Input::Closed(ErrorKind::ConnectionRefused.into()), now);
            assert!(matches!(core.poll_event(), Some(Ok(Event::Disconnected(_)))));
        }
    }
    let peak = attempts[OUTAGE - 60..].iter().max().unwrap();
    let back_after = last_back_at - OUTAGE as u32 * SECOND;
    println!(
        "{clients} clients: at most {peak} attempts a second a million in the last minute; back after {back_after:?}"
    );
    assert!(*peak <= 10_000 && back_after <= 300 * SECOND);
}

#[test]
fn only_a_stable_connection_starts_the_backoff_again_and_a_new_network_is_tried_at_once() {
    let mut fixture = Fixture::new(config());
    for _ in 0..20 {
        fixture.sign_in();
        fixture.close(1001, "");
    }
    assert!(fixture.now > 600 * SECOND);
    fixture.core.handle(Input::NetworkChanged { name: Some("café") }, fixture.now);
    assert!(fixture.core.deadline().unwrap() <= fixture.now + SECOND);
    fixture.sign_in();
    fixture.now += 30 * SECOND;
    fixture.close(1001, "");
    assert!(fixture.core.deadline().unwrap() <= fixture.now + SECOND);
}

#[test]
fn the_client_stays_offline_and_keeps_its_identity_when_it_is_refused_replaced_or_unknown() {
    type Ending = fn(&mut Fixture);
    let endings: [(Ending, &str); 3] = [
        (|fixture| fixture.close(4403, "no /e/hunter2"), r#"[Err(Refused("no /e/…"))]"#),
        (|fixture| fixture.close(4409, ""), "[Err(Replaced)]"),
        (
            |fixture| {
                fixture.server_sends("HELO:v1");
                fixture.server_sends("AUTH:INVALID");
            },
            "[Err(IdentityRejected)]",
        ),
    ];
    for (end, events) in endings {
        let mut fixture = Fixture::new(config());
        fixture.await_attempt();
        fixture.accept();
        end(&mut fixture);
        fixture.core.handle(Input::NetworkChanged { name: None }, fixture.now);
        assert_eq!(
            (fixture.events(), fixture.core.deadline(), &fixture.saved),
            (events.into(), None, &saved_identity())
        );
        fixture.core.resume();
        fixture.await_attempt();
        fixture.accept();
        assert_eq!(fixture.sent_frames()[1], format!("AUTH:{ID}"));
    }
}

#[test]
fn the_client_keeps_its_identity_if_it_is_given_another_and_backs_off_though_it_is_always_resumed() {
    let mut fixture = Fixture::new(config());
    for _ in 0..20 {
        fixture.await_attempt();
        fixture.answer_auth(&format!("NEW:0{}", &ID[1..]));
        assert_eq!((fixture.events(), &fixture.saved), ("[Err(IdentityRejected)]".into(), &saved_identity()));
        fixture.core.resume();
    }
    assert!(fixture.now > 600 * SECOND);
}

#[test]
fn the_client_backs_off_from_a_server_that_signs_it_in_and_then_answers_nothing() {
    let mut fixture = Fixture::new(config().gcm("123", "app"));
    for _ in 0..20 {
        fixture.sign_in();
        fixture.now = fixture.core.deadline().unwrap();
        fixture.core.handle(Input::Timeout, fixture.now);
    }
    assert!(fixture.now > 1200 * SECOND);
}

#[test]
fn a_close_for_a_larger_frame_costs_no_upstream_message() {
    let mut fixture = Fixture::new(config().service("CHAT").notify(&"k".repeat(2000), None));
    fixture.core.send("CHAT", "small", fixture.now).unwrap();
    fixture.sign_in();
    fixture.close(1009, "too big");
    assert!(!fixture.events().contains("Rejected") && fixture.core.state.outbox.len() == 1);
}

#[test]
fn the_client_tries_the_next_address_and_remembers_a_redirect_until_that_host_is_gone() {
    let mut fixture = Fixture::new(config());
    assert_eq!(fixture.await_attempt(), ("push.test".into(), 80, 0));
    fixture.answer_auth("RETRY");
    assert_eq!(fixture.await_attempt(), ("push.test".into(), 80, 1));
    fixture.answer_auth("REDIRECT:[::1]:81");
    fixture.actions();
    let mut fixture = Fixture::restart(config(), fixture.saved);
    let mut hosts = Vec::new();
    while hosts.len() < 10 {
        hosts.push(fixture.await_attempt().0);
        fixture.core.handle(Input::Closed(ErrorKind::TimedOut.into()), fixture.now);
    }
    assert_eq!(hosts[7..], ["::1", "push.test", "::1"]);
    assert_eq!(
        Fixture::restart(Config::new("http://other.test").unwrap(), fixture.saved).await_attempt().0,
        "other.test"
    );
}

#[test]
fn a_flood_of_datagrams_wakes_it_seldom_and_it_checks_in_without_any() {
    let mut fixture =
        Fixture::new(config().sleep("0.0.0.0:5".parse().unwrap(), Network::Named("lab".into())));
    let sleep = |fixture: &mut Fixture| {
        fixture.sign_in();
        assert!(fixture.sent_frames().last().unwrap().contains(r#""interface":{"ip":"127.0.0.1","port":5}"#));
        fixture.server_sends(r#"INC:NOTIFY:{"messageType":"registerUA","statusCode":200,"pushMode":"udp"}"#);
        fixture.close(4774, "");
    };
    sleep(&mut fixture);
    assert!((3 * 3600..=4 * 3600).contains(&fixture.core.deadline().unwrap().as_secs()));
    let mut wake_ups = 0;
    while fixture.now < 3600 * SECOND {
        fixture.core.handle(Input::WakeUp, fixture.now);
        sleep(&mut fixture);
        wake_ups += 1;
    }
    assert!((30..40).contains(&wake_ups), "{wake_ups}");
}

#[test]
fn a_message_is_acknowledged_only_once_it_is_saved_as_taken_and_is_then_not_shown_again() {
    const MESSAGE: &str =
        r#"INC:GCM:{"messageType":"message","message_id":"m1","from":"123","data":{"a":"b"}}"#;
    const ACK: &str = r#"OUT:GCM:a:{"messageType":"ack","message_id":"m1"}"#;
    let mut fixture = Fixture::new(config());
    fixture.sign_in();
    fixture.events();
    fixture.server_sends(MESSAGE);
    assert_eq!(fixture.sent_frames(), [""; 0]);
    let Some(Ok(Event::Message(message))) = fixture.core.poll_event() else { panic!("no message") };
    fixture.core.acknowledge(&message);
    assert!(fixture.core.unsaved_state().is_some());
    assert_eq!(fixture.sent_frames(), [ACK]);

    let mut fixture = Fixture::restart(config(), fixture.saved);
    fixture.sign_in();
    fixture.events();
    fixture.server_sends(MESSAGE);
    assert_eq!((fixture.sent_frames(), fixture.events()), (vec![ACK.into()], "[]".into()));
}

#[test]
fn a_second_copy_of_a_broadcast_is_acknowledged_and_not_shown() {
    let mut fixture = Fixture::new(config());
    fixture.sign_in();
    fixture.events();
    let copy = |id| format!(r#"INC:GCM:{{"messageType":"message","message_id":"{id}","broadcast_id":"7"}}"#);
    fixture.server_sends(&copy("1"));
    fixture.server_sends(&copy("2"));
    let Some(Ok(Event::Message(first))) = fixture.core.poll_event() else { panic!("no message") };
    fixture.core.acknowledge(&first);
    fixture.server_sends(&copy("3"));
    assert_eq!((fixture.sent_frames().len(), fixture.events()), (3, "[]".into()));
}

#[test]
fn an_upstream_message_is_sent_again_until_it_is_taken_or_can_never_be() {
    let mut fixture = Fixture::new(config().service("CHAT"));
    let [first, second] = ["one", "two"].map(|body| fixture.core.send("CHAT", body, fixture.now).unwrap());
    fixture.sign_in();
    assert_eq!(fixture.sent_frames()[2..], [format!("SEND:CHAT:{first}:one")]);
    fixture.server_sends(&format!("OUT:CHAT:{first}:NACK"));
    fixture.now = fixture.core.deadline().unwrap();
    fixture.core.handle(Input::Timeout, fixture.now);
    assert_eq!(fixture.sent_frames(), [format!("SEND:CHAT:{first}:one")]);
    fixture.server_sends(&format!("OUT:CHAT:{first}:ACK"));
    assert_eq!(fixture.sent_frames(), [format!("SEND:CHAT:{second}:two")]);
    fixture.close(1009, "too big");
    assert!(fixture.events().contains(&format!(r#"Sent("{first}")), Ok(Rejected {{ name: "{second}""#)));

    assert!(matches!(fixture.core.send(GCM, "{}", fixture.now), Err(Error::Invalid(_))));
    let outcomes = Vec::from_iter((0..1001).map(|_| fixture.core.send("CHAT", "", fixture.now)));
    assert!(outcomes[999].is_ok() && matches!(outcomes[1000], Err(Error::OutboxFull)));
}

#[test]
fn garbage_from_the_server_neither_panics_nor_spins_nor_changes_its_identity() {
    let frames = [
        "HELO:v1",
        "AUTH:SUCCESS",
        "AUTH:NEW:x:y",
        "AUTH:REDIRECT:a/b",
        "OUT:GCM:c:NACK",
        "DEVICECHANGED:CHAT:x",
        "INC:CHAT:é",
        r#"INC:GCM:{"messageType":"register","status":200,"registration_id":"r"}"#,
        r#"INC:GCM:{"messageType":"upstream","status":503,"message_id":"u"}"#,
        r#"INC:WEBPUSH:{"messageType":"notification","version":"1","data":"aGk"}"#,
    ];
    let (mut random, mut protocol_errors) = (fastrand::Rng::with_seed(2), 0);
    let mut fixture = Fixture::new(config().gcm("123", "app").topic("news").service("CHAT"));
    fixture.core.send(GCM, "{}", fixture.now).unwrap();
    for _ in 0..2000 {
        fixture.await_attempt();
        fixture.accept();
        let mut script = frames[..2].iter().take(random.usize(..20)).collect::<VecDeque<_>>();
        while matches!(fixture.core.link, Link::Open(_)) {
            let mut frame = script.pop_front().unwrap_or(random.choice(&frames).unwrap()).as_bytes().to_vec();
            let place = random.usize(..frame.len());
            match random.u8(..12) {
                0 => frame.truncate(place),
                1 => frame[place] = random.u8(..),
                2 => fixture.core.handle(Input::Received(&frame[place..]), fixture.now),
                _ => {}
            }
            fixture.frame(1, &frame);
            fixture.now += Duration::from_millis(random.u64(..2000));
            fixture.core.handle(Input::Timeout, fixture.now);
            assert!(
                fixture.core.deadline().is_some_and(|deadline| deadline > fixture.now)
                    || fixture.core.link.connection().is_none()
            );
        }
        protocol_errors += fixture.events().matches("the server has sent").count();
        if !matches!(fixture.core.link, Link::Waiting(_)) {
            fixture.core.reconnect();
        }
    }
    assert!(protocol_errors > 1000 && String::from_utf8(fixture.saved).unwrap().contains(&ID[37..]));
}

#[test]
fn a_state_that_is_cut_short_or_has_a_wrong_bit_never_makes_a_new_device() {
    let saved = saved_identity();
    let open = |bytes: &[u8]| Core::new(config(), Some(bytes), 1);
    for place in 0..saved.len() {
        assert!(matches!(open(&saved[..place]), Err(Error::DamagedState(_))));
        for bit in 0..8 {
            let mut damaged = saved.clone();
            damaged[place] ^= 1 << bit;
            match open(&damaged) {
                Ok(core) => assert!(core.has_identity(), "{}", String::from_utf8_lossy(&damaged)),
                Err(error) => assert!(!error.to_string().contains(&ID[40..50])),
            }
        }
    }
    assert!(matches!(open(br#"{"version":3}"#), Err(Error::DamagedState(why)) if why.contains("version 3")));
}

#[test]
fn a_state_of_each_version_signs_in_as_the_same_device() {
    let first = br#"{"version":1,"uatoken":"T","watoken":"W"}"#;
    let second = br#"{"version":2,"uatoken":null,"watoken":"W","credential":{"id":"I","key":"K"},
        "changes":{"CHAT":{"id":"OLD","key":"OLDKEY"}},"redirect":["push.test","next.test"],"topics":["news"],
        "heartbeats":[["lab",{"worked_ms":60000,"failed_ms":64000}]],"taken":["m1"],
        "outbox":[{"id":"u1","service":"CHAT","body":"hi"}]}"#;
    let mut fixture = Fixture::restart(config().notify("KEY", None), first.into());
    fixture.await_attempt();
    fixture.accept();
    let sent_frames = fixture.sent_frames();
    assert!(
        sent_frames[0].contains(r#"{"uatoken":"T"}"#) && sent_frames[1].contains(r#""watoken":"W""#),
        "{sent_frames:?}"
    );
    assert!(matches!(Core::new(config().gcm("123", "app"), Some(first), 1), Err(Error::Invalid(_))));

    let mut fixture = Fixture::restart(config(), second.into());
    assert_eq!(fixture.await_attempt().0, "next.test");
    fixture.answer_auth("SUCCESS");
    fixture.server_sends("DEVICECHANGED:CHAT:I");
    assert_eq!(fixture.sent_frames()[1..], ["AUTH:I:K", "DEVICECHANGE:CHAT:OLD:OLDKEY:I", "SEND:CHAT:u1:hi"]);
    let state = &fixture.core.state;
    assert!(
        state.has_taken("m1")
            && state.heartbeat("lab").interval(fixture.core.config.heartbeat) == 57 * SECOND
    );
}
