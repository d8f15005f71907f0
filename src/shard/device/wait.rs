//! Makes the one store request that a device's input waits for. `replies` takes the reply.

use crate::shard::context::Context;
use crate::shard::state::{Connection, Phase, WaitReason};
use crate::store::Request;

pub fn submit_and_wait(connection: &mut Connection, cx: &mut Context, request: Request, reason: WaitReason) {
    // The device sent its sign-in in time, however late the server is in reading it.
    if matches!(connection.phase, Phase::Unauthenticated(_)) {
        connection.since = cx.now.tick;
    }
    let serial = connection.submit(cx, request, reason.is_new());
    connection.work().device.start_wait(serial, reason, cx.now.tick);
}
