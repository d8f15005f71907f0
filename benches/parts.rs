//! Times the parts of the server that every message passes through, each beside a well-known alternative.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::hint::black_box;
use std::io::{Cursor, Write};

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use rouse::workloads;
use serde_json::json;
use tungstenite::protocol::Role;
use tungstenite::{Message, WebSocket};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn notification() -> String {
    let (message, signature) = ("x".repeat(256), "5a".repeat(256));
    json!({"messageType": "notification", "id": "7", "message": message, "signature": signature, "ttl": 60})
        .to_string()
}

fn frames(criterion: &mut Criterion) {
    let text = notification();
    let mut client = WebSocket::from_raw_socket(Cursor::new(Vec::new()), Role::Client, None);
    client.send(Message::text(&text)).unwrap();
    let frame = client.get_ref().get_ref().clone();
    let config = tungstenite::protocol::WebSocketConfig::default().read_buffer_size(4096);
    let mut peer = WebSocket::from_raw_socket(Cursor::new(frame.clone()), Role::Server, Some(config));

    let mut group = criterion.benchmark_group("decode a frame");
    group.bench_function("rouse", |bencher| bencher.iter(workloads::decode_frame(&frame)));
    group.bench_function("tungstenite", |bencher| {
        bencher.iter(|| {
            peer.get_mut().set_position(0);
            peer.read().unwrap()
        });
    });
    group.finish();

    let mut group = criterion.benchmark_group("encode a frame");
    group.bench_function("rouse", |bencher| bencher.iter(workloads::encode_frame(text.as_bytes())));
    let message = Message::text(&text);
    group.bench_function("tungstenite", |bencher| {
        bencher.iter(|| {
            peer.get_mut().set_position(0);
            peer.send(message.clone()).unwrap();
        });
    });
    group.finish();
}

fn json(criterion: &mut Criterion) {
    let text = notification();
    let mut group = criterion.benchmark_group("parse a notification");
    group.bench_function("rouse", |bencher| bencher.iter(workloads::parse_json(text.as_bytes())));
    group.bench_function("serde_json", |bencher| {
        bencher.iter(|| serde_json::from_slice::<serde_json::Value>(black_box(text.as_bytes())).unwrap());
    });
    group.finish();
}

fn timers(criterion: &mut Criterion) {
    const TIMERS: usize = 100_000;
    let mut group = criterion.benchmark_group("fire one of 100,000 timers");
    let mut fire = workloads::fire_timer(TIMERS);
    group.bench_function("rouse", |bencher| bencher.iter(&mut fire));
    let mut heap: BinaryHeap<_> = (0..TIMERS).map(|key| Reverse((fastrand::u64(..3000), key))).collect();
    group.bench_function("BinaryHeap", |bencher| {
        bencher.iter(|| heap.pop().map(|Reverse((due, key))| heap.push(Reverse((due + 3000, key)))));
    });
    group.finish();
}

fn queues(criterion: &mut Criterion) {
    const BATCH: usize = 256;
    let mut group = criterion.benchmark_group("queue 256 items");
    group.throughput(Throughput::Elements(BATCH as u64));
    group.bench_function("rouse", |bencher| bencher.iter(workloads::pass_through_queue(BATCH)));
    let (sender, receiver) = std::sync::mpsc::sync_channel(BATCH);
    group.bench_function("sync_channel", |bencher| {
        bencher.iter(|| {
            for item in 0..BATCH {
                sender.send([item; 8]).unwrap();
            }
            receiver.try_iter().map(black_box).count()
        });
    });
    group.finish();
}

fn store(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("store, sync and acknowledge");
    for batch in [1, 256] {
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        group.throughput(Throughput::Elements(batch as u64));
        let mut push = workloads::push_and_ack(folder.path(), batch);
        group.bench_function(format!("{batch}/rouse"), |bencher| bencher.iter(&mut push));
        // The lower bound: the same payloads, appended to a file and synced once.
        let mut file = tempfile::tempfile_in(folder.path()).unwrap();
        group.bench_function(format!("{batch}/bare file"), |bencher| {
            bencher
                .iter(|| file.write_all(&vec![b'x'; 256 * batch]).and_then(|()| file.sync_data()).unwrap());
        });
    }
    group.finish();
}

criterion_group!(benches, frames, json, timers, queues, store);
criterion_main!(benches);
