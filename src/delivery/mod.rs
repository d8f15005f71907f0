//! Gets stored mail to devices: finds a device's socket, paces its mail, and wakes it when it sleeps.
//! Nothing here touches a socket, a clock or a disk.

mod coverage;
mod feed;
mod presence;
mod rate;
mod wake;

pub use coverage::{Coverage, Whereabouts};
pub use feed::{Feed, Pace, Recalls};
pub use presence::Presence;
pub use rate::Rate;
pub use wake::{Verdict, Waker};
