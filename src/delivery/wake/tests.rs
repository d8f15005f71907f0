//! The scheduler on a fake clock, against a fake store.

use std::net::SocketAddr;

use super::*;
use crate::config::NetworkId;
use crate::model::Timestamp;

/// A scheduler with two networks: "lab", and "far", which has a proxy. Its devices never reconnect.
struct Fixture {
    scheduler: WakeScheduler,
    stored: HashMap<DeviceId, (Box<WakeAddress>, u8)>,
    now: Now,
}

impl Fixture {
    fn new(settings: &str) -> Self {
        let network = |name| format!("[[wakeup.networks]]\nnetid = '{name}'\nranges = ['127.0.0.0/8']");
        let (lab, far, proxy) =
            (network("lab"), network("far"), "proxy = 'http://localhost'\nconnections = 2");
        let settings: Settings =
            toml::from_str(&format!("[wakeup]\n{settings}\n{lab}\n{far}\n{proxy}")).unwrap();
        let network_health = NetworkHealth::new(&settings.wakeup.networks);
        Self {
            scheduler: WakeScheduler::new(settings.into(), network_health),
            stored: HashMap::new(),
            now: Now::default(),
        }
    }

    /// Replaces the networks with these, none of which has a proxy.
    fn reload(&mut self, names: &[&str]) {
        let table = |name| format!("[[wakeup.networks]]\nnetid = '{name}'\nranges = ['127.0.0.0/8']\n");
        let file = format!("[wakeup]\nretries = []\n{}", String::from_iter(names.iter().map(table)));
        let settings: Settings = toml::from_str(&file).unwrap();
        let network_health = NetworkHealth::new(&settings.wakeup.networks);
        self.scheduler.reload(settings.into(), network_health);
    }

    fn owe(&mut self, device: DeviceId, network: &str, target: SocketAddr) {
        let address = Box::new(WakeAddress { network: NetworkId::Named(network.into()), target });
        self.scheduler.handle(device, Wake::Owed(address.clone(), Attempts::default()), self.now);
        self.stored.insert(device, (address, 0));
    }

    fn due_attempts(&mut self) -> Vec<WakeAttempt> {
        let mut due_attempts = Vec::new();
        while let Some(request) = self.scheduler.poll_request(self.now) {
            match request {
                Request::CountWake { device, attempts } => {
                    self.stored.get_mut(&device).unwrap().1 = attempts.count
                }
                Request::ClaimWake { device, counts } => {
                    let (address, count) = self.stored.get_mut(&device).unwrap();
                    let attempts = Attempts { count: *count + 1, last_at: self.now.time };
                    *count += u8::from(counts);
                    due_attempts.extend(self.scheduler.handle(
                        device,
                        Wake::Claimed(address.clone(), attempts),
                        self.now,
                    ));
                }
                _ => unreachable!(),
            }
        }
        due_attempts
    }

    /// Runs until nothing is due, and returns the tick of every wake-up. Proxy calls end with `outcomes` in turn,
    /// and any later ones are accepted.
    fn run(&mut self, outcomes: &[CallOutcome]) -> Vec<u32> {
        let (mut sent, mut next) = (Vec::new(), Some(self.now.tick));
        while let Some(tick) = next {
            self.now = Now::at(tick, Timestamp(0) + tick.start());
            let due_attempts = self.due_attempts();
            next = if due_attempts.is_empty() { self.scheduler.next_due(self.now) } else { Some(tick) };
            for attempt in due_attempts {
                if self.scheduler.networks[attempt.network].free_calls.is_some() {
                    let outcome = outcomes.get(sent.len()).copied().unwrap_or(CallOutcome::Accepted);
                    self.scheduler.on_call_finished(attempt, outcome, self.now);
                }
                sent.push(tick.0);
            }
        }
        sent
    }
}

const FAR: usize = 1;

fn datagrams(settings: &str, targets: &[SocketAddr]) -> Vec<u32> {
    let mut fixture = Fixture::new(settings);
    for target in targets {
        fixture.owe(DeviceId::random(), "lab", *target);
    }
    let sent = fixture.run(&[]);
    assert!(fixture.scheduler.sleepers.iter().all(|(_, sleeper)| sleeper.stage == Stage::Unreachable));
    sent
}

fn target(host: u8, port: u16) -> SocketAddr {
    SocketAddr::from(([127, 0, 0, host], port))
}

#[test]
fn retries_follow_their_gaps_and_stop() {
    assert_eq!(datagrams("retries = ['1s', '5s']", &[target(1, 1)]), [0, 11, 62]);
}

#[test]
fn one_address_gets_its_rate_whatever_claims_it() {
    let targets: Vec<_> = (1..=5).map(|port| target(1, port)).collect();
    assert_eq!(datagrams("retries = []\naddress_rate = 2", &targets), [0, 5, 10, 15, 20]);
}

#[test]
fn a_network_gets_its_rate() {
    let targets: Vec<_> = (1..=5).map(|host| target(host, 1)).collect();
    assert_eq!(datagrams("retries = []\nnetwork_rate = 20", &targets), [0, 0, 1, 1, 2]);
}

#[test]
fn an_address_outside_the_ranges_gets_nothing() {
    assert!(datagrams("", &["[::1]:1".parse().unwrap()]).is_empty());
}

#[test]
fn only_an_accepted_call_uses_up_an_attempt() {
    let mut fixture = Fixture::new("retries = ['1s']");
    fixture.scheduler.network_health.set(FAR, true);
    fixture.owe(DeviceId::random(), "far", target(1, 1));
    let [soon, later] = [0, 30].map(|seconds| CallOutcome::RetryAfter(Duration::from_secs(seconds)));
    assert_eq!(fixture.run(&[soon, soon, later, CallOutcome::NetworkDown]), [0, 11, 32, 333, 334, 345]);
    assert!(fixture.scheduler.sleepers.is_empty() && fixture.stored.values().all(|(_, count)| *count == 2));
}

#[test]
fn a_network_that_is_down_or_busy_holds_up_no_other() {
    let mut fixture = Fixture::new("retries = []");
    for host in 1..=5 {
        fixture.owe(DeviceId::random(), "far", target(host, 1));
    }
    assert!(fixture.run(&[]).is_empty());
    fixture.scheduler.network_health.set(FAR, true);
    let calls = fixture.due_attempts();
    assert_eq!(calls.len(), 2);
    fixture.owe(DeviceId::random(), "lab", target(9, 1));
    assert_eq!(fixture.run(&[]).len(), 1);
    for call in calls {
        fixture.scheduler.on_call_finished(call, CallOutcome::Accepted, fixture.now);
    }
    assert_eq!(fixture.run(&[]).len(), 3);
}

#[test]
fn a_device_that_leaves_a_network_that_is_down_is_woken_in_its_new_one() {
    let (mut fixture, device) = (Fixture::new("retries = []"), DeviceId::random());
    fixture.owe(device, "far", target(1, 1));
    assert!(fixture.run(&[]).is_empty());
    fixture.owe(device, "lab", target(1, 1));
    assert_eq!(fixture.run(&[]).len(), 1);
    assert!(fixture.scheduler.networks[FAR].due.is_empty());
}

#[test]
fn a_round_that_begins_during_a_call_gets_its_own() {
    let (mut fixture, device) = (Fixture::new("retries = []"), DeviceId::random());
    fixture.scheduler.network_health.set(FAR, true);
    fixture.owe(device, "far", target(1, 1));
    let slow = fixture.due_attempts().remove(0);
    fixture.owe(device, "far", target(1, 1));
    fixture.scheduler.on_call_finished(slow, CallOutcome::Accepted, fixture.now);
    assert_eq!(fixture.run(&[]).len(), 1);
}

#[test]
fn a_wake_up_outlasts_the_removal_of_its_network() {
    let mut fixture = Fixture::new("retries = []");
    fixture.owe(DeviceId::random(), "far", target(1, 1));
    assert!(fixture.run(&[]).is_empty());
    fixture.reload(&[]);
    fixture.owe(DeviceId::random(), "far", target(2, 1));
    assert!(fixture.run(&[]).is_empty());
    fixture.reload(&["far"]);
    assert_eq!(fixture.run(&[]).len(), 2);
    assert!(fixture.scheduler.sleepers.is_empty());
}

#[test]
fn calls_claims_and_queue_positions_follow_a_network_whose_index_changes() {
    let mut fixture = Fixture::new("retries = []");
    fixture.scheduler.network_health.set(FAR, true);
    fixture.owe(DeviceId::random(), "far", target(1, 1));
    let call = fixture.due_attempts().remove(0);
    for host in 2..=3 {
        fixture.owe(DeviceId::random(), "far", target(host, 1));
    }
    let Some(Request::ClaimWake { device, .. }) = fixture.scheduler.poll_request(fixture.now) else {
        panic!()
    };
    fixture.reload(&["far"]);
    fixture.scheduler.on_call_finished(call, CallOutcome::NetworkDown, fixture.now);
    let claimed = Wake::Claimed(fixture.stored[&device].0.clone(), Attempts::default());
    assert!(fixture.scheduler.handle(device, claimed, fixture.now).is_none());
    assert_eq!(fixture.run(&[]).len(), 3);
    assert!(fixture.scheduler.sleepers.is_empty());
}
