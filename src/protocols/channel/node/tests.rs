//! A hub's orders around a handover.

use super::*;
use crate::config;

const ROUTER: LinkId = LinkId(2);

fn hub() -> Hub {
    let channel: config::Channel = toml::from_str("services = ['CHAT']\nspool = '1000'").unwrap();
    let mut hub = Hub::new(Outside::new(&channel).into(), Layout::new(1, 1), Arc::default());
    hub.join(LinkId(1), Role::Inbound, false);
    hub.join(ROUTER, Role::Outbound, false);
    hub
}

fn order(id: &str) -> Line<'static> {
    let order = Order::Deliver { id: id.into(), body: "x".repeat(1000).into() };
    Line::Order { service: "CHAT", device: ChannelId([1; 16]), order }
}

fn started(hub: &mut Hub) -> Vec<String> {
    let id = |task| match task {
        Task::Post(_, Downward::Deliver { receipt, .. }) => Some(receipt.id.into()),
        _ => None,
    };
    std::iter::from_fn(|| hub.poll_task()).filter_map(id).collect()
}

#[test]
fn orders_that_came_to_the_last_process_go_first() {
    let mut hub = hub();
    hub.set_has_predecessor(true);
    hub.take(ROUTER, order("later")).unwrap();
    hub.inherit(order("earlier"));
    assert_eq!(started(&mut hub), ["earlier"]);
    hub.set_has_predecessor(false);
    assert_eq!(started(&mut hub), ["later"]);
}

#[test]
fn no_order_is_dropped_for_having_waited_out_a_pause() {
    let mut hub = hub();
    hub.set_paused(true);
    hub.take(ROUTER, order("fills the spool")).unwrap();
    hub.stalled();
    hub.take(ROUTER, order("next")).unwrap();
    hub.set_paused(false);
    assert_eq!(started(&mut hub), ["fills the spool", "next"]);
}
