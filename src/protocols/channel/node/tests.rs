//! How a hub treats commands during a handover.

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

fn command(id: &str) -> Line<'static> {
    let command = Command::Deliver { id: id.into(), body: "x".repeat(1000).into() };
    Line::Command { service: "CHAT", device: ChannelId([1; 16]), command }
}

fn started(hub: &mut Hub) -> Vec<String> {
    let id = |task| match task {
        Task::ToShard(_, Downward::Deliver { receipt, .. }) => Some(receipt.id.into()),
        _ => None,
    };
    std::iter::from_fn(|| hub.poll_task()).filter_map(id).collect()
}

#[test]
fn commands_from_the_previous_process_go_first() {
    let mut hub = hub();
    hub.set_has_predecessor(true);
    hub.handle_line(ROUTER, command("later")).unwrap();
    hub.inherit(command("earlier"));
    assert_eq!(started(&mut hub), ["earlier"]);
    hub.set_has_predecessor(false);
    assert_eq!(started(&mut hub), ["later"]);
}

#[test]
fn no_command_is_dropped_because_of_a_pause() {
    let mut hub = hub();
    hub.set_paused(true);
    hub.handle_line(ROUTER, command("fills the spool")).unwrap();
    hub.on_stall();
    hub.handle_line(ROUTER, command("next")).unwrap();
    hub.set_paused(false);
    assert_eq!(started(&mut hub), ["fills the spool", "next"]);
}
