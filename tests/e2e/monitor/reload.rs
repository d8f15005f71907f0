//! Users that come, go and change their passwords, and a server that stops.

use rustix::process::Signal;

use super::consumer::{Consumer, connect_request};
use super::{DURABLE, PASSWORD, number, settings, start};
use crate::harness::{Channel, Mode};

#[test]
fn a_consumer_lasts_as_long_as_its_name_and_password() {
    let (mut server, usual) = (start(""), settings(Mode::ANY, ""));
    let monitor = server.monitor("DataPoint", DURABLE);
    let (mut consumer, mut device) = (Consumer::of(&mut server, monitor), Channel::new(&server));
    server.reload(&usual.replace("'other'", "'another'"));
    device.count(0..1);
    assert_eq!(number(&consumer.event()), 0);

    server.reload(&usual.replace(PASSWORD, "new"));
    consumer.expect_end();
    assert_eq!(server.ws("GET", "Monitor", "").status, 401);
    let mut consumer = Consumer::stranger(&mut server);
    assert_eq!(consumer.send(&connect_request("ops", "new", monitor)).status(), 200);
    assert_eq!(number(&consumer.event()), 0);

    server.reload(&usual.replace("'ops'", "'gone'"));
    consumer.expect_end();
    assert_eq!(Consumer::stranger(&mut server).send(&connect_request("ops", "new", monitor)).status(), 403);
    // This waits for the change, which holds the register until the store has it.
    server.admin().request("GET", "/ws/Monitor", &super::basic("other", "x"), "");
    device.count(1..2);

    server.reload(&usual);
    let mut consumer = Consumer::of(&mut server, monitor);
    device.count(2..3);
    assert_eq!([(); 2].map(|()| number(&consumer.event())), [0, 2]);
}

#[test]
fn a_consumer_does_not_hold_up_a_stop() {
    let mut server = start("[drain]\nspread = '1d'");
    let monitor = server.monitor("DataPoint", DURABLE);
    let _consumer = Consumer::of(&mut server, monitor);
    server.signal(Signal::TERM);
    server.await_success();
}
