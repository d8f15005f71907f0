//! The values of the settings that say how the server uses its host.

use serde::Deserialize;

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub enum IoBackend {
    /// io_uring where the kernel allows it, otherwise epoll.
    Auto,
    Uring,
    Epoll,
}

impl IoBackend {
    /// What `--io` takes.
    pub const NAMES: [&str; 3] = ["auto", "uring", "epoll"];
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub enum Pin {
    Auto,
    Always,
    Never,
}
