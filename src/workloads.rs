//! The operations that `benches/` times. Each function sets a part of the server up, and returns one repeatable
//! operation.
//!
//! They are in the library so that the parts themselves can stay private.

use std::hint::black_box;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crossbeam::channel::{Sender, unbounded};

use crate::config::Settings;
use crate::model::{Address, Clock, DeviceId, Message, Tick};
use crate::protocols::Service;
use crate::queue::Queue;
use crate::store::embedded::{Directory, Store};
use crate::store::{Job, Notice, NoticeSink, Request, Store as _, StoreContext, Ticket};
use crate::wheel::Wheel;
use crate::wire::{json, websocket};

/// Copies, unmasks and checks a client's WebSocket `frame`.
pub fn decode_frame(frame: &[u8]) -> impl FnMut() {
    let (mut decoder, mut input) = (websocket::Decoder::default(), frame.to_vec());
    move || {
        input.copy_from_slice(frame);
        assert!(matches!(black_box(decoder.decode(&mut input, usize::MAX)), Ok(Some(_))));
    }
}

/// Writes `text` as a server's WebSocket frame.
pub fn encode_frame(text: &[u8]) -> impl FnMut() {
    let mut output = Vec::new();
    move || {
        output.clear();
        websocket::write_text(black_box(&mut output), |out| out.extend_from_slice(text));
    }
}

/// Copies and parses `text`, and finds its `messageType`.
pub fn parse_json(text: &[u8]) -> impl FnMut() {
    let (mut parser, mut input) = (json::Parser::new(64), text.to_vec());
    move || {
        input.copy_from_slice(text);
        assert!(
            parser.object(&mut input).is_some_and(|frame| frame.root().get("messageType").text().is_some())
        );
    }
}

/// Fires the earliest of `count` timers that are spread over five minutes, and sets it again.
pub fn fire_timer(count: usize) -> impl FnMut() {
    const PERIOD_TICKS: u32 = 3000;
    let (mut wheel, mut now) = (Wheel::with_capacity(count), Tick(0));
    for key in 0..count {
        wheel.set(key, Tick(fastrand::u32(..PERIOD_TICKS)));
    }
    move || loop {
        match wheel.pop(now) {
            Some(key) => return wheel.set(key, Tick(now.0 + PERIOD_TICKS)),
            None => now = now.next(),
        }
    }
}

/// Passes `count` items through a queue, with one notification.
pub fn pass_through_queue(count: usize) -> impl FnMut() {
    let queue = Queue::new(count, || {});
    move || {
        for item in 0..count {
            queue.push_or_wait([item; 8]);
        }
        queue.notify();
        assert_eq!(std::iter::from_fn(|| black_box(queue.pop())).count(), count);
    }
}

struct ChannelSink(Sender<Notice>);

impl NoticeSink for ChannelSink {
    fn send(&mut self, notice: Notice) {
        _ = self.0.send(notice);
    }

    fn flush(&mut self) {}
}

/// Stores a 256-byte message for each of `devices` devices in `folder`, waits until all are synced, and
/// acknowledges them.
pub fn push_and_ack(folder: &Path, devices: usize) -> impl FnMut() {
    let (sink, notices) = unbounded();
    let context = StoreContext::bare(
        Arc::new(Settings::default()),
        Box::new(move || Box::new(ChannelSink(sink.clone()))),
    );
    let store =
        Directory::open(folder).and_then(|directory| Store::open(directory, context, 1)).expect("a store");
    let submit = move |requests: Vec<Request>, ticket| {
        for request in requests {
            store.jobs()[0].push_or_wait(Job::new(request, ticket));
        }
        store.jobs()[0].notify();
    };
    let addresses: Vec<_> =
        (0..devices).map(|index| Address::of(Service::Notify, &[&index.to_be_bytes()])).collect();
    let subscribe = |&address| Request::Subscribe {
        device: DeviceId::random(),
        address,
        sender_key: Some(vec![0; 270].into()),
    };
    submit(addresses.iter().map(subscribe).collect(), Some(Ticket::Link(0)));
    // Waits until every subscription has been answered.
    for _reply in notices.iter().filter(|notice| matches!(notice, Notice::Reply(..))).take(devices) {}

    let expires_at = Clock::start().now().time + Duration::from_secs(86_400);
    move || {
        let message = |address| Message::new(address, expires_at, vec![b'x'; 256]);
        let publish = |&address| Request::Publish { message: message(address).into() };
        submit(addresses.iter().map(publish).collect(), Some(Ticket::Link(0)));
        // Each message produces two notices: its delivery, and the reply once it is synced.
        let acks = notices.iter().take(2 * devices).filter_map(|notice| match notice {
            Notice::Mail { device, mail, .. } => Some(Request::Ack { device, ids: vec![mail.id] }),
            Notice::Reply(_, Err(refusal)) => panic!("{}", refusal.cause()),
            _ => None,
        });
        submit(acks.collect(), None);
    }
}
