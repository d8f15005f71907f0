//! Asks shards about their sockets.

use std::collections::{BTreeMap, HashSet};

use tokio::sync::oneshot;

use crate::model::DeviceId;
use crate::queue::RETRY_AFTER;
use crate::shard::{Node, ShardMessage, SocketStatus};

pub async fn status(node: &Node, device: DeviceId) -> Option<SocketStatus> {
    let (callback, status) = oneshot::channel();
    send_to_shard(
        node,
        node.layout.home(device),
        ShardMessage::Inspect(device, Box::new(move |status| _ = callback.send(status))),
    )
    .await;
    status.await.ok()?
}

/// Returns those of `devices` that are signed in on this node.
pub async fn connected(node: &Node, devices: impl Iterator<Item = DeviceId>) -> HashSet<DeviceId> {
    let mut by_home = BTreeMap::<_, Vec<_>>::new();
    for device in devices {
        by_home.entry(node.layout.home(device)).or_default().push(device);
    }
    let (mut answers, mut connected) = (Vec::new(), HashSet::new());
    for (home, devices) in by_home {
        let (callback, answer) = oneshot::channel();
        send_to_shard(
            node,
            home,
            ShardMessage::KeepConnected(devices, Box::new(move |kept| _ = callback.send(kept))),
        )
        .await;
        answers.push(answer);
    }
    for answer in answers {
        connected.extend(answer.await.unwrap_or_default());
    }
    connected
}

async fn send_to_shard(node: &Node, shard: usize, mut message: ShardMessage) {
    let inbox = &node.inboxes[shard];
    while let Err(refused) = inbox.push(message) {
        message = refused;
        tokio::time::sleep(RETRY_AFTER).await;
    }
    inbox.notify();
}
