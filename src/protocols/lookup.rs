//! What an operator can look a device up by. A look-up key identifies a device, and authenticates nobody.

use crate::model::{Address, DeviceId, MessageId};

pub enum LookupKey {
    /// The device ids that the text could stand for, the likeliest first.
    Device(Vec<DeviceId>),
    /// A Web Push URL or a registration id, which names one subscription: the one that was made at `since`.
    Subscription { device: DeviceId, address: Address, since: MessageId },
    /// A notify URL, which any number of devices may share.
    Shared(Address),
    /// The `Location` of a Web Push message.
    Message { device: DeviceId, id: MessageId },
}
