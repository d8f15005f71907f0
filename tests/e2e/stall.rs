//! The server is frozen for a while, as by a paused virtual machine, and its peers carry on.

use std::time::Duration;

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Browser, Channel, Device, Mode, Server};

in_every_mode! { input_that_waited_through_a_stall_is_read_before_anyone_is_timed_out }

fn input_that_waited_through_a_stall_is_read_before_anyone_is_timed_out(mode: Mode) {
    stall(mode, 1);
}

#[test]
fn shards_that_share_a_thread_read_their_input_first_too() {
    stall(Mode::ANY, 2);
}

fn stall(mode: Mode, shards: usize) {
    let server =
        Server::with_shards(mode, shards, "threads = 1\n[limits]\nsign_in_timeout = '4s'\nkeep_alive = '4s'");
    let mut browser = Browser::new(&server);
    browser.register(1, None);
    let uaid = browser.leave();
    // More than one pass of the shard takes in.
    let mut channels = Vec::<Channel>::new();
    for _ in 0..6 {
        channels.extend((0..50).map(|_| Channel::connect(&server).helo(4).renew("")));
        channels.iter_mut().for_each(Channel::expect_nothing);
    }
    let (mut silent, mut greeter) =
        (Channel::connect(&server).helo(4).renew(""), Device::connect(&server, ""));
    let mut sender = server.http();
    sender.request("GET", "/token", "", "");

    server.signal(Signal::STOP);
    std::thread::sleep(Duration::from_secs(1));
    // Among the first to be read, so that the store's answer gives the shard a pass while most pings are unread.
    let (first, rest) = channels.split_at_mut(10);
    first.iter_mut().for_each(|channel| channel.send("PING"));
    greeter.send(json!({"messageType": "hello", "uaid": uaid}));
    rest.iter_mut().for_each(|channel| channel.send("PING"));
    sender.send("GET /token HTTP/1.1\r\nHost: localhost\r\n\r\n");
    std::thread::sleep(Duration::from_secs(5));
    server.signal(Signal::CONT);

    channels.iter_mut().for_each(|channel| assert_eq!(channel.text(), "PONG"));
    assert_eq!(greeter.frame()["uaid"], uaid);
    assert_eq!(sender.response().status, 200);
    assert_eq!(silent.expect_close().0, 1001);
}
