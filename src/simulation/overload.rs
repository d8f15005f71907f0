//! One run with a greedy sender, on a disk that is slow or hung in turn. No other fault is injected, so if a bystander
//! (any other client) is denied service, the server is to blame.

use std::time::Duration;

use super::audit::{Occurrence, Totals};
use super::device::Device;
use super::greedy::Greedy;
use super::node::DEVICES_MAX;
use super::random::{STEP, every};
use super::sender::Sender;
use super::storage::DiskState;
use super::world::{Deployment, World, settings};
use crate::config::Size;
use crate::store::health::Condition;

/// How long bystanders send in each state of the disk.
const SEND_DURATION: Duration = Duration::from_secs(6);

pub fn run() -> Totals {
    let mut settings = settings(Deployment::Single, false);
    settings.limits.buffer_memory = Size::mebibytes(64);
    settings.limits.store_queue = Size::kibibytes(fastrand::choice([256, 8192]).unwrap());
    settings.embedded.memory = Size::kibibytes(fastrand::choice([64, 256]).unwrap());
    let mut world = World::with(Deployment::Single, settings, false);
    world.injects_faults = false;
    world.senders.clear();
    while !world.nodes[0].has_spare_capacity() {
        world.crash(0);
    }

    // The greedy client's device subscribes first, so its URL is the first. It never comes back.
    let bystanders = std::mem::replace(&mut world.devices, vec![Device::browser(DEVICES_MAX)]);
    world.settle(|world| world.audit.urls.is_empty().then(|| "the first device has no URL".into()));
    let greedy_urls = world.audit.urls.len();
    world.devices = bystanders;
    world.settle(|world| world.devices.iter().find_map(|device| device.missing_subscription(&world.audit)));
    world.greedy = Some(Greedy::new(world.audit.urls[0].path.clone()));

    let mut phases: [fn(&mut World, usize); 3] = [slow_disk, hung_writes, hung_reads];
    fastrand::shuffle(&mut phases);
    for phase in phases {
        phase(&mut world, greedy_urls);
        world.set_disk(DiskState::Healthy);
        world.settle(|world| {
            world.nodes[0].has_condition(Condition::Stalled).then(|| "the store counts as stalled".into())
        });
        world.settle(|world| world.audit.first_missing(|message| message.wakes));
    }
    world.greedy = None;
    world.finish()
}

/// Every bystander's message is accepted and delivered.
fn slow_disk(world: &mut World, first_url: usize) {
    world.set_disk(DiskState::Slow);
    let first = send_for(world, first_url, SEND_DURATION);
    assert_eq!(world.audit.first_unaccepted(first), None, "a bystander was refused");
    world.settle(|world| world.audit.first_missing(|message| message.wakes));
}

/// Devices collect the mail that waits, and senders are told in time that no more is taken.
fn hung_writes(world: &mut World, first_url: usize) {
    let away = std::mem::take(&mut world.devices);
    send_for(world, first_url, SEND_DURATION / 3);
    world.set_disk(DiskState::WritesHang);
    send_for(world, first_url, SEND_DURATION);
    assert!(world.nodes[0].has_condition(Condition::Stalled), "nobody has noticed that the disk hangs");
    world.devices = away;
    world.reconnect_devices();
    world.settle(|world| world.audit.first_missing(|message| message.wakes));
}

/// A request that needs a disk read is refused before its sender times out.
fn hung_reads(world: &mut World, first_url: usize) {
    world.set_disk(DiskState::ReadsHang);
    world.reconnect_devices();
    send_for(world, first_url, SEND_DURATION);
}

/// Makes a bystander send at random intervals, and checks that each message is answered. Returns the number of its
/// first message.
fn send_for(world: &mut World, first_url: usize, duration: Duration) -> usize {
    let first = world.audit.next_number();
    world.senders = vec![Sender::new(0, 1)];
    for _ in 0..duration.div_duration_f32(STEP) as usize {
        if every(0.3) {
            world.post_to(fastrand::usize(first_url..world.audit.urls.len()));
        }
        world.step();
    }
    world.settle(|world| world.senders[0].is_waiting().then(|| "a bystander has no answer".into()));
    assert_eq!(world.audit.first_unanswered(first), None, "a bystander gave up before it was answered");
    world.audit.count(Occurrence::Bystander, world.audit.next_number() - first);
    first
}
