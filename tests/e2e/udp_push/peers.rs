//! Actions 2, 3 and 4. A socket plays a peer, or two servers play each other's.

use super::{Node, Socket};

#[test]
fn the_example_packages_are_taken_from_a_peer_and_from_nobody_else() {
    let (peer, stranger) = (Socket::on("127.0.0.1"), Socket::on("127.0.0.2"));
    let node = Node::start(&format!("peers = ['{}']\ndelay = '100ms'", peer.address));
    let register_sync = "1337|34|2|1234|5678|127.0.0.1|40000|false|";
    let push_sync = "1337|32|3|31|1|5678|1234,7|1400000000000";
    let host_register = "1337|17|4|127.0.0.1|44335";
    [register_sync, push_sync, host_register].iter().for_each(|package| stranger.send_whole(&node, package));
    node.await_refused("untrusted", 3);
    assert_eq!(["registrations", "events_total", "hosts"].map(|name| node.metric(name)), [0; 3]);

    peer.send_whole(&node, register_sync);
    peer.send_whole(&node, host_register);
    node.await_metric("registrations", 1);
    node.await_metric("hosts", 1);
    // Nothing may go to the examples' ports, which are not ours: the client is replaced, and no event raised.
    let (synced, own) = (Socket::on("127.0.0.1"), Socket::registered(&node, 7));
    peer.send(&node, &format!("2|1234|5678|::ffff:127.0.0.1|{}", synced.address.port()));
    peer.send_whole(&node, push_sync);
    assert_eq!([synced.read(&node), own.read(&node)], ["31|", "31|"]);
    [peer, synced, own].iter().for_each(|socket| socket.expect_nothing(&node));
    assert_eq!(node.metric("sent_total{kind=\"push_sync\"}"), 0);
}

#[test]
fn a_peer_cannot_aim_datagrams_outside_the_ranges() {
    let (peer, outsider) = (Socket::on("127.0.0.1"), Socket::on("127.0.0.3"));
    let node = Node::start(&format!("peers = ['{}']\nclient_ranges = ['127.0.0.2']", peer.address));
    let port = outsider.address.port();
    for host in ["127.0.0.3", "::ffff:127.0.0.3"] {
        peer.send(&node, &format!("2|1|5678|{host}|{port}"));
        peer.send(&node, &format!("4|{host}|{port}"));
    }
    for body in ["2|1|5678|localhost|7", "2|1|5678|127.0.0.2|0", "4|127.0.0.1|0"] {
        peer.send(&node, body);
    }
    outsider.send(&node, "1|1|5678");
    node.await_refused("target", 8);
    assert_eq!(["registrations", "hosts"].map(|name| node.metric(name)), [0; 2]);
}

#[test]
fn an_event_goes_once_to_each_host_whether_listed_announced_or_both() {
    let (listed, announced) = (Socket::on("127.0.0.1"), Socket::on("127.0.0.1"));
    let node = Node::start(&format!("peers = ['{0}', '{0}']", listed.address));
    listed.send(&node, &format!("4|{}|{}", node.udp.ip(), node.udp.port()));
    listed.send(&node, &format!("4|127.0.0.1|{}", listed.address.port()));
    listed.send(&node, &format!("4|yourserver.invalid|{}|", announced.address.port()));
    node.await_metric("hosts", 2);
    node.raise(1, 19, &[1234, 7]);
    for host in [listed, announced] {
        let package = host.read(&node);
        let time = package.strip_prefix("1337|32|3|1|19|5678|7,1234|").expect(&package);
        assert!(time.len() == 13 && time.parse::<u64>().is_ok(), "{package}");
        host.expect_nothing(&node);
    }
}

#[test]
fn register_distribution_passes_on_clients_and_nothing_else() {
    let peer = Socket::on("127.0.0.1");
    let node = Node::start(&format!("peers = ['{}']\ndistribution = 'register'", peer.address));
    let client = Socket::registered(&node, 1234);
    let body = format!("2|1234|5678|127.0.0.1|{}|false|", client.address.port());
    assert_eq!(peer.read(&node), format!("1337|{}|{body}", body.len()));
    peer.send(&node, &body);
    node.raise(1, 19, &[1234]);
    assert_eq!(client.read(&node), "1|");
    Socket::registered(&node, 9);
    assert!(peer.read(&node).contains("|2|9|5678|"));
}

#[test]
fn two_servers_that_list_both_tell_each_client_once() {
    let mut nodes = [Node::start(""), Node::start("")];
    let peers = format!("peers = ['{}', '{}']\nclient_ranges = ['127.0.0.1']", nodes[0].udp, nodes[1].udp);
    let users: Vec<u32> = (1_000_000..1_005_000).collect();
    for (distribution, sender) in [("event", [0, 1]), ("register", [0, 0])] {
        let settings = format!("{peers}\ndistribution = '{distribution}'\ndelay = '100ms'");
        nodes.iter_mut().for_each(|node| node.restart(&settings));
        let homes = [(0, users[0]), (1, users[1]), (1, users[2500]), (0, users[4998]), (1, users[4999])];
        let clients =
            homes.map(|(home, user)| (Socket::registered(&nodes[home], user), &nodes[sender[home]]));
        // Whatever the other server has sent is now behind this one.
        Socket::registered(&nodes[0], 0);
        for (folder, module) in [(1, 19), (31, 1), (2, 19)] {
            nodes[0].raise(folder, module, &users);
            clients.iter().for_each(|(client, from)| assert_eq!(client.read(from), format!("{folder}|")));
        }
        clients.iter().for_each(|(client, from)| client.expect_nothing(from));
        assert_eq!(nodes[1].metric("sent_total{kind=\"push_sync\"}"), 0);
    }
}
