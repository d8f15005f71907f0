//! What an operator can look a device up by. None of it proves anything about its holder.

use crate::model::{Address, DeviceId, MessageId};

pub enum LookupKey {
    /// The ids that it could stand for, the likeliest first.
    Device(Vec<DeviceId>),
    /// A Web Push URL or a registration id, which is for one subscription as it began at `since`.
    Subscription { device: DeviceId, address: Address, since: MessageId },
    /// A notify URL, which any number of devices may share.
    Shared(Address),
    /// The `Location` of a Web Push message.
    Message { device: DeviceId, id: MessageId },
}
