//! What the journal, the cache and checkpoints cost, and what they keep.

use super::*;

const DEVICE: DeviceId = DeviceId([7; 16]);

impl Bench {
    /// Gives a way to make its messages.
    pub(super) fn subscriber(&mut self) -> impl Fn(usize) -> Request + use<> {
        let subscribe = Request::Subscribe { device: DEVICE, address: address(1), sender_key: None };
        let Ok(Answer::Added(since)) = self.call(subscribe) else { panic!() };
        move |bytes| Request::Send {
            device: DEVICE,
            since,
            message: Message::new(address(1), Timestamp::NEVER, vec![b'x'; bytes]).into(),
        }
    }
}

#[test]
fn an_ack_causes_no_sync_and_its_mail_never_reaches_the_tables() {
    let mut bench = Bench::new("");
    let send = bench.subscriber();
    bench.wait(2);
    let (before, checkpoints) = (bench.disk.records(Key::DEVICES), bench.store.checkpoints);
    let Ok(Answer::Added(id)) = bench.call(send(2000)) else { panic!() };
    let syncs = bench.disk.syncs();
    bench.submit(Request::Ack { device: DEVICE, ids: vec![id] }, None);
    bench.wait(20);
    assert_eq!((bench.disk.syncs(), bench.store.checkpoints), (syncs, checkpoints));
    assert_eq!(bench.disk.records(Key::DEVICES), before);
}

#[test]
fn a_stalled_checkpoint_holds_new_mail_back_and_loses_none() {
    let mut bench = Bench::on_threads(1, "embedded.memory = '64KiB'");
    let (send, mut accepted) = (bench.subscriber(), 0);
    bench.stalled = vec![DiskThread::Checkpoints];
    loop {
        bench.submit(send(1000), Some(Ticket::Link(0)));
        bench.settle();
        let Some(reply) = bench.reply() else { break };
        accepted += usize::from(reply.is_ok());
        assert!(accepted <= 64, "the cache is past its bound");
    }
    bench.stalled.clear();
    bench.settle();
    assert!(bench.reply().unwrap().is_ok());
    bench.crash();
    assert_eq!(bench.mail(DEVICE).len(), accepted + 1);
}

#[test]
fn a_read_that_a_checkpoint_overtakes_misses_nothing() {
    let mut bench = Bench::on_threads(1, "");
    let send = bench.subscriber();
    bench.wait(2);
    bench.call(send(10)).unwrap();
    bench.submit(Request::Fetch { device: DEVICE, selection: ALL }, Some(Ticket::Link(0)));
    // The tables are read while they lack the message, and the partition hears of that only much later.
    bench.step();
    bench.stalled = vec![DiskThread::Reader];
    bench.wait(20);
    assert_eq!(bench.disk.records(Key::MAIL).len(), 1);
    bench.stalled.clear();
    bench.settle();
    assert!(matches!(bench.reply(), Some(Ok(Answer::Page(page))) if page.mail.len() == 1));
}

#[test]
#[should_panic = "journal/0-*.jnl is missing or damaged"]
fn a_hole_before_a_synced_frame_is_damage() {
    let mut bench = Bench::on_threads(1, "");
    let send = bench.subscriber();
    bench.call(send(10)).unwrap();
    bench.disk.damage_journals();
    bench.crash();
}
