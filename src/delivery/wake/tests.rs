use std::net::SocketAddr;

use super::*;
use crate::config::NetworkId;
use crate::model::Timestamp;

/// A waker with the networks "lab" and "far", which has a proxy. It plays the store to sleepers that never
/// return.
struct Bench {
    waker: Waker,
    stored: HashMap<DeviceId, (Box<WakeAddress>, u8)>,
    now: Now,
}

impl Bench {
    fn new(settings: &str) -> Self {
        let network = |name| format!("[[wakeup.networks]]\nnetid = '{name}'\nranges = ['127.0.0.0/8']");
        let (lab, far, proxy) =
            (network("lab"), network("far"), "proxy = 'http://localhost'\nconnections = 2");
        let settings: Settings =
            toml::from_str(&format!("[wakeup]\n{settings}\n{lab}\n{far}\n{proxy}")).unwrap();
        let coverage = Coverage::new(&settings.wakeup.networks);
        Self { waker: Waker::new(settings.into(), coverage), stored: HashMap::new(), now: Now::default() }
    }

    /// Leaves it with just these networks, none of which has a proxy.
    fn reload(&mut self, names: &[&str]) {
        let table = |name| format!("[[wakeup.networks]]\nnetid = '{name}'\nranges = ['127.0.0.0/8']\n");
        let file = format!("[wakeup]\nretries = []\n{}", String::from_iter(names.iter().map(table)));
        let settings: Settings = toml::from_str(&file).unwrap();
        let coverage = Coverage::new(&settings.wakeup.networks);
        self.waker.reload(settings.into(), coverage);
    }

    fn owe(&mut self, device: DeviceId, network: &str, target: SocketAddr) {
        let address = Box::new(WakeAddress { network: NetworkId::Named(network.into()), target });
        self.waker.handle(device, Wake::Owed(address.clone(), Attempts::default()), self.now);
        self.stored.insert(device, (address, 0));
    }

    fn dispatches(&mut self) -> Vec<Dispatch> {
        let mut dispatches = Vec::new();
        while let Some(request) = self.waker.poll_request(self.now) {
            match request {
                Request::CountWake { device, attempts } => {
                    self.stored.get_mut(&device).unwrap().1 = attempts.count
                }
                Request::ClaimWake { device, counts } => {
                    let (address, count) = self.stored.get_mut(&device).unwrap();
                    let attempts = Attempts { count: *count + 1, last_at: self.now.time };
                    *count += u8::from(counts);
                    dispatches.extend(self.waker.handle(
                        device,
                        Wake::Claimed(address.clone(), attempts),
                        self.now,
                    ));
                }
                _ => unreachable!(),
            }
        }
        dispatches
    }

    /// Runs until nothing is due, and gives the tick of every wake-up. Calls end with the `verdicts`, and
    /// after those are accepted.
    fn run(&mut self, verdicts: &[Verdict]) -> Vec<u32> {
        let (mut sent, mut next) = (Vec::new(), Some(self.now.tick));
        while let Some(tick) = next {
            self.now = Now::at(tick, Timestamp(0) + tick.start());
            let dispatches = self.dispatches();
            next = if dispatches.is_empty() { self.waker.next_due(self.now) } else { Some(tick) };
            for dispatch in dispatches {
                if self.waker.networks[dispatch.network].room.is_some() {
                    let verdict = verdicts.get(sent.len()).copied().unwrap_or(Verdict::Accepted);
                    self.waker.conclude(dispatch, verdict, self.now);
                }
                sent.push(tick.0);
            }
        }
        sent
    }
}

const FAR: usize = 1;

fn datagrams(settings: &str, targets: &[SocketAddr]) -> Vec<u32> {
    let mut bench = Bench::new(settings);
    targets.iter().for_each(|target| bench.owe(DeviceId::random(), "lab", *target));
    let sent = bench.run(&[]);
    assert!(bench.waker.sleepers.iter().all(|(_, sleeper)| sleeper.stage == Stage::Stranded));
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
    let mut bench = Bench::new("retries = ['1s']");
    bench.waker.coverage.set(FAR, true);
    bench.owe(DeviceId::random(), "far", target(1, 1));
    let [soon, later] = [0, 30].map(|seconds| Verdict::PutOff(Duration::from_secs(seconds)));
    assert_eq!(bench.run(&[soon, soon, later, Verdict::Down]), [0, 11, 32, 333, 334, 345]);
    assert!(bench.waker.sleepers.is_empty() && bench.stored.values().all(|(_, count)| *count == 2));
}

#[test]
fn a_network_that_is_down_or_busy_holds_up_no_other() {
    let mut bench = Bench::new("retries = []");
    (1..=5).for_each(|host| bench.owe(DeviceId::random(), "far", target(host, 1)));
    assert!(bench.run(&[]).is_empty());
    bench.waker.coverage.set(FAR, true);
    let calls = bench.dispatches();
    assert_eq!(calls.len(), 2);
    bench.owe(DeviceId::random(), "lab", target(9, 1));
    assert_eq!(bench.run(&[]).len(), 1);
    calls.into_iter().for_each(|call| bench.waker.conclude(call, Verdict::Accepted, bench.now));
    assert_eq!(bench.run(&[]).len(), 3);
}

#[test]
fn a_device_that_leaves_a_network_that_is_down_is_woken_in_its_new_one() {
    let (mut bench, device) = (Bench::new("retries = []"), DeviceId::random());
    bench.owe(device, "far", target(1, 1));
    assert!(bench.run(&[]).is_empty());
    bench.owe(device, "lab", target(1, 1));
    assert_eq!(bench.run(&[]).len(), 1);
    assert!(bench.waker.networks[FAR].due.is_empty());
}

#[test]
fn a_round_that_begins_during_a_call_gets_its_own() {
    let (mut bench, device) = (Bench::new("retries = []"), DeviceId::random());
    bench.waker.coverage.set(FAR, true);
    bench.owe(device, "far", target(1, 1));
    let slow = bench.dispatches().remove(0);
    bench.owe(device, "far", target(1, 1));
    bench.waker.conclude(slow, Verdict::Accepted, bench.now);
    assert_eq!(bench.run(&[]).len(), 1);
}

#[test]
fn a_wake_up_outlasts_the_removal_of_its_network() {
    let mut bench = Bench::new("retries = []");
    bench.owe(DeviceId::random(), "far", target(1, 1));
    assert!(bench.run(&[]).is_empty());
    bench.reload(&[]);
    bench.owe(DeviceId::random(), "far", target(2, 1));
    assert!(bench.run(&[]).is_empty());
    bench.reload(&["far"]);
    assert_eq!(bench.run(&[]).len(), 2);
    assert!(bench.waker.sleepers.is_empty());
}

#[test]
fn calls_claims_and_places_follow_a_network_that_moves() {
    let mut bench = Bench::new("retries = []");
    bench.waker.coverage.set(FAR, true);
    bench.owe(DeviceId::random(), "far", target(1, 1));
    let call = bench.dispatches().remove(0);
    (2..=3).for_each(|host| bench.owe(DeviceId::random(), "far", target(host, 1)));
    let Some(Request::ClaimWake { device, .. }) = bench.waker.poll_request(bench.now) else { panic!() };
    bench.reload(&["far"]);
    bench.waker.conclude(call, Verdict::Down, bench.now);
    let claimed = Wake::Claimed(bench.stored[&device].0.clone(), Attempts::default());
    assert!(bench.waker.handle(device, claimed, bench.now).is_none());
    assert_eq!(bench.run(&[]).len(), 3);
    assert!(bench.waker.sleepers.is_empty());
}
