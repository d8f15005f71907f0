//! Why a server cannot start or reload. Each message is one line, with the cause and the cure.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use crate::io::DriverError;
use crate::links::udp_push::UdpPushError;
use crate::links::wakeup::ProxySetupError;
use crate::store::{FleetTableError, embedded, redis};
use crate::wire::tls;

#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    #[error("cannot start: {0}; raise the limits on open files and threads, or use fewer shards")]
    OutOfResources(io::Error),
    #[error("cannot listen on {address}: {error}; {}, or set {setting} to another", bind_cure(.error))]
    Bind { setting: String, address: SocketAddr, error: io::Error },
    #[error("{0}; set io = \"epoll\" to do without it")]
    IoUring(DriverError),
    #[error(transparent)]
    Epoll(DriverError),
    #[error(transparent)]
    Tls(#[from] tls::SetupError),
    #[error(transparent)]
    Fleets(#[from] FleetTableError),
    #[error("a store in Redis needs secrets; set them")]
    NoSecrets,
    #[error(transparent)]
    OpenEmbedded(#[from] embedded::OpenError),
    #[error(transparent)]
    OpenRedis(#[from] redis::OpenError),
    #[error(transparent)]
    WakeupProxy(#[from] ProxySetupError),
    #[error(transparent)]
    UdpPush(#[from] UdpPushError),
    #[error(transparent)]
    TakeOver(#[from] TakeOverError),
}

fn bind_cure(error: &io::Error) -> &'static str {
    if error.raw_os_error() == Some(libc::EAFNOSUPPORT) {
        return "turn IPv6 on";
    }
    match error.kind() {
        ErrorKind::PermissionDenied => "a port below 1024 needs CAP_NET_BIND_SERVICE, so grant that",
        ErrorKind::AddrNotAvailable => "give this host that address",
        _ => "free that address",
    }
}

/// Why a new process cannot take over from a running server.
#[derive(Debug, thiserror::Error)]
pub enum TakeOverError {
    #[error("this flag is for `rouse upgrade`'s own use; leave it out")]
    NoPredecessor,
    #[error("the process that was to hand over has gone: {0}; start the server again")]
    PredecessorLost(#[from] io::Error),
    #[error("cannot start {path}: {error}")]
    Detach { path: String, error: io::Error },
    #[error("store or data_dir names another store than the running server's; restart instead")]
    OtherStore,
    #[error(
        "the store is in format {old} and the new binary's is {new}, which a handover cannot migrate; restart instead"
    )]
    StoreFormat { old: u32, new: u32 },
    #[error("{cause}")]
    StoreDown { cause: String },
    #[error("cannot use the handover's rings: {0}; put the binary itself at the server's path")]
    Rings(io::Error),
    #[error("before Linux 6.8, sockets cannot leave io_uring's direct descriptors; restart instead")]
    DirectDescriptors,
    #[error(
        "the new settings leave no room for {connections} connections on {backend}; raise shards, or restart"
    )]
    NoCapacity { connections: u64, backend: &'static str },
    #[error("the new process cannot link to any of channel.{setting}; see the log")]
    NoPeers { setting: &'static str },
}
