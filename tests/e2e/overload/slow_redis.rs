//! A Redis that hangs. The load tester's `overload` has one that is slow.

use rustix::process::Signal;

use super::{absent_browser, greeting, push};
use crate::harness::{Browser, Redis, eventually, length};

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn clients_that_hang_up_on_a_hung_redis_leave_no_sockets_and_bounded_memory() {
    let redis = Redis::start("");
    let [node] = redis.nodes("limits.store_queue = '4MiB'\nlimits.store_timeout = '10s'");
    let (uaids, paths): (Vec<_>, Vec<_>) = (0..30).map(|_| absent_browser(&node)).unzip();
    let (body, clients) = ("x".repeat(4000), length(6000, 48_000));
    node.forget_peak_memory();
    let resident = node.memory("VmRSS");

    redis.signal(Signal::STOP);
    let mut patient = greeting(&node, &uaids[0]);
    for number in 0..clients {
        node.http().send(push(&paths[number % paths.len()], &body));
        if number % 10 == 0 {
            greeting(&node, &uaids[number % uaids.len()]);
        }
        if number % 500 == 0 {
            assert!(node.metric("store_queue_bytes") <= 4 << 20);
            eventually("the node has kept up", || node.metric("connections") < 3000);
        }
    }
    assert_eq!(patient.expect_close(), 1013);
    drop(patient);
    eventually("every socket has been freed", || node.metric("connections") == 0);
    eventually("nothing is kept", || node.metric("store_queue_bytes") == 0);
    let growth = node.memory("VmHWM") - resident;
    assert!(growth < 20 << 20, "{growth} bytes more, for {} sent", clients * body.len());
    eventually("it is not ready", || node.readiness().status == 503);

    redis.signal(Signal::CONT);
    eventually("it is ready again", || node.readiness().status == 200);
    let mut browser = Browser::new(&node);
    let path = browser.register(1, None);
    browser.await_push(&node, &path, "after");
}
