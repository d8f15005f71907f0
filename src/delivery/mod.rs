//! Gets stored mail to devices: finds a device's socket, paces its mail, and wakes it when it sleeps.
//! Nothing here touches a socket, a clock or a disk.

mod feed;
mod presence;
mod wake;

pub use feed::{Feed, Recalls};
pub use presence::Presence;
pub use wake::Waker;
