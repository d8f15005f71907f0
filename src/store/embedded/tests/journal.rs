//! Tests of what the journal, the cache and checkpoints cost, and of what they keep.

use super::*;

const DEVICE: DeviceId = DeviceId([7; 16]);

impl Fixture {
    /// Subscribes a device, and returns a function that makes a message of a given size for it.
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
    let mut fixture = Fixture::new("");
    let send = fixture.subscriber();
    fixture.wait(2);
    let before = fixture.disk.records(Key::DEVICES);
    let checkpoints = fixture.store.checkpoints;
    let Ok(Answer::Added(id)) = fixture.call(send(2000)) else { panic!() };
    let syncs = fixture.disk.syncs();
    fixture.submit(Request::Ack { device: DEVICE, ids: vec![id] }, None);
    fixture.wait(20);
    assert_eq!((fixture.disk.syncs(), fixture.store.checkpoints), (syncs, checkpoints));
    assert_eq!(fixture.disk.records(Key::DEVICES), before);
}

#[test]
fn a_stalled_checkpoint_holds_new_mail_back_and_loses_none() {
    let mut fixture = Fixture::on_threads(1, "embedded.memory = '64KiB'");
    let send = fixture.subscriber();
    let mut accepted = 0;
    fixture.stalled = vec![DiskThread::Checkpoints];
    loop {
        fixture.submit(send(1000), Some(Ticket::Link(0)));
        fixture.settle();
        let Some(reply) = fixture.reply() else { break };
        accepted += usize::from(reply.is_ok());
        assert!(accepted <= 64, "the cache is past its bound");
    }
    fixture.stalled.clear();
    fixture.settle();
    assert!(fixture.reply().unwrap().is_ok());
    fixture.crash();
    assert_eq!(fixture.mail(DEVICE).len(), accepted + 1);
}

#[test]
fn a_read_that_a_checkpoint_overtakes_misses_nothing() {
    let mut fixture = Fixture::on_threads(1, "");
    let send = fixture.subscriber();
    fixture.wait(2);
    fixture.call(send(10)).unwrap();
    fixture.submit(Request::Fetch { device: DEVICE, selection: ALL }, Some(Ticket::Link(0)));
    // The tables are read before they have the message, and the partition gets the result only much later.
    fixture.step();
    fixture.stalled = vec![DiskThread::Reader];
    fixture.wait(20);
    assert_eq!(fixture.disk.records(Key::MAIL).len(), 1);
    fixture.stalled.clear();
    fixture.settle();
    assert!(matches!(fixture.reply(), Some(Ok(Answer::Page(page))) if page.mail.len() == 1));
}

#[test]
#[should_panic = "journal/0-*.jnl is missing or damaged"]
fn a_hole_before_a_synced_frame_is_damage() {
    let mut fixture = Fixture::on_threads(1, "");
    let send = fixture.subscriber();
    fixture.call(send(10)).unwrap();
    fixture.disk.damage_journals();
    fixture.crash();
}
