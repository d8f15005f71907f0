//! The parts of requests that concern apps. An app is a named subscription of a device, which belongs to one sender
//! and can follow topics.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::trace::TraceName;
use crate::model::{Address, DeviceId, FleetId, Item, Message, MessageId, Receipt, ServiceId, Stream};

/// The app that a subscription was made for, and its sender.
#[derive(Clone, Debug, Deserialize, Serialize, PartialEq, Eq)]
pub struct AppRegistration {
    pub sender: String,
    pub name: String,
}

/// Inserts a text that only the store knows into a payload. The service supplies it, since payloads are opaque to
/// the store.
pub type PayloadEditor = fn(payload: &[u8], text: &str) -> Bytes;

/// An action on all the apps that one device has registered with one sender.
#[derive(Debug)]
pub struct AppTask {
    pub service: ServiceId,
    pub sender: String,
    pub action: AppAction,
}

#[derive(Debug)]
pub enum AppAction {
    /// Answered with `Answer::Added`, which has the id of the first copy. All the apps get one, or none does.
    Send {
        message: Message,
        /// If set, only the app with this name gets the message.
        only: Option<String>,
        /// A receipt, and the function that inserts each app's name into it.
        receipt: Option<(Receipt, PayloadEditor)>,
        trace: Option<TraceName>,
        is_dry_run: bool,
    },
    Follow(Address),
    Unfollow(Address),
}

/// A message for every app that follows the topic at its address.
#[derive(Debug)]
pub struct TopicMessage {
    pub message: Message,
    /// If set, only the app with this name gets the message.
    pub only: Option<String>,
    /// If not empty, only devices of these fleets get the message.
    pub fleets: Vec<FleetId>,
    pub trace: TraceName,
}

/// An app's message to its sender.
#[derive(Clone, Debug)]
pub struct Upstream {
    pub app: App,
    pub stream: Stream,
    pub item: Item,
    /// Inserts the device's name, if it has one, into the item's payload.
    pub add_name: PayloadEditor,
    /// The service's name in the event for monitors.
    pub service: &'static str,
    /// The data in the event for monitors.
    pub data: Bytes,
}

/// A registered app: a subscription of one device, which may also follow topics.
#[derive(Clone, Debug)]
pub struct App {
    pub device: DeviceId,
    pub address: Address,
    /// The id at which the app registered. It distinguishes this registration from all others, even of the same app.
    pub since: MessageId,
    pub name: String,
}

/// One message for several apps. Each app's copy has that app's address in place of the message's.
#[derive(Debug)]
pub struct Multicast {
    pub apps: Vec<App>,
    pub message: Message,
    pub receipt: Option<Receipt>,
    pub trace: Option<TraceName>,
    /// If set, nothing is sent, and the answer only says which apps are still registered.
    pub is_dry_run: bool,
}
