//! The values of the `io` and `pin` settings.

use serde::Deserialize;

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "kebab-case")]
pub enum IoBackend {
    /// io_uring where the kernel allows it, otherwise epoll.
    Auto,
    /// io_uring with direct descriptors where the kernel frees them promptly, otherwise as `UringFd`.
    Uring,
    /// io_uring with ordinary descriptors.
    UringFd,
    Epoll,
}

impl IoBackend {
    /// What `--io` takes.
    pub const NAMES: [&str; 4] = ["auto", "uring", "uring-fd", "epoll"];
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
    /// Whether to pin threads. `Auto` does not with fewer threads than allowed cores, as under a CPU quota: every
    /// server on the host would pin its threads to the same first cores and leave the rest idle.
    pub fn applies(self, threads: usize, allowed_cores: usize) -> bool {
        match self {
            Self::Auto => threads == allowed_cores,
            Self::Always => true,
            Self::Never => false,
        }
    }
}
