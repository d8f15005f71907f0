//! Why a node or a relay closes a link because of its peer's lines. Each message is about that peer.

use super::line::LineError;

#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    #[error(transparent)]
    Line(#[from] LineError),
    #[error("an oversized line: it is over limits.link_line")]
    Oversized,
    #[error("a malformed start: its first line must be a hello")]
    NoHello,
    #[error("a wrong token; give it the relay's channel.token")]
    WrongToken,
    #[error("a malformed hello line: role must be inbound, outbound or service")]
    NoRole,
    #[error("a malformed line: it names no service")]
    NoService,
    #[error("a malformed line: {0}")]
    ServiceName(Box<dyn std::error::Error + Send + Sync>),
    #[error("a malformed line: it names a service other than the one in its hello")]
    OtherService,
    #[error("there are {0} services already")]
    TooManyServices(usize),
    #[error("a malformed ack line: no such service was sent")]
    AckOfUnknownService,
    #[error("a malformed ack line: that seq has not been sent")]
    AckOfUnsentLine,
    #[error("its lines for {service} are over relay.backlog; raise that, or lower channel.spool")]
    EventsOverBacklog { service: String },
    #[error("its unacknowledged reports are over relay.backlog")]
    ReportsOverBacklog,
    #[error("it fell {0} changes behind the list of devices")]
    PresenceOverrun(usize),
}
