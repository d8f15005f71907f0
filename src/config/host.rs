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
    #[serde(alias = "true")]
    Always,
    #[serde(alias = "false")]
    Never,
}

impl Pin {
    /// With fewer threads than allowed cores, as under a CPU quota, every server on the host would pin its
    /// threads to the same first cores and leave the rest idle.
    pub fn applies(self, threads: usize, allowed_cores: usize) -> bool {
        match self {
            Self::Auto => threads == allowed_cores,
            Self::Always => true,
            Self::Never => false,
        }
    }
}
