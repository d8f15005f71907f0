//! One node is upgraded, while another takes its devices' mail.

use crate::harness::{Browser, Mode, Redis, Server, Traffic, numbered};

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn a_node_keeps_its_place_and_gets_all_that_others_accept_meanwhile() {
    let redis = Redis::start("");
    let (mut home, [other]) = (Server::upgradable(Mode::ANY, &redis.settings("")), redis.nodes(""));
    let mut browser = Browser::new(&home);
    let traffic = Traffic::start(&other, &browser.register(1, None));
    for _ in 0..3 {
        home.upgrade();
        traffic.await_more();
    }
    let count = traffic.stop();
    assert_eq!(browser.take_each(count), numbered(0..count));
    browser.expect_nothing();
    assert_eq!(other.metric("cluster_nodes"), 2);

    // The store still knows where the device is.
    let _replacement = Browser::returning(&other, &browser.token);
    browser.expect_close();
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn a_process_that_is_given_another_redis_is_refused() {
    let [redis, another] = [(); 2].map(|()| Redis::start(""));
    let server = Server::upgradable(Mode::ANY, &redis.settings(""));
    let mut browser = Browser::new(&server);
    let path = browser.register(1, None);
    server.configure(&another.settings(""));
    server.signal(rustix::process::Signal::USR2);
    server.await_log("another store");
    browser.expect_push(&server, &path, "still here");
}
