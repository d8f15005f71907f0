//! What metrics and the admin API call a connection's dialect.

use super::{Dialect, Service};

#[derive(Clone, Copy)]
pub enum DialectLabel {
    /// A connection with one service. Long polls are counted here too.
    Bare(Service),
    Channel,
}

impl DialectLabel {
    /// One more than the highest [`Self::index`].
    pub const COUNT: usize = Service::ALL.len() + 1;

    pub fn all() -> impl Iterator<Item = Self> {
        let services = Service::ALL.iter().copied().filter(|service| service.has_bare_dialect());
        services.map(Self::Bare).chain([Self::Channel])
    }

    pub fn of(dialect: Dialect) -> Self {
        Service::of_bare(dialect).map_or(Self::Channel, Self::Bare)
    }

    /// The label's index in an array of counters.
    pub fn index(self) -> usize {
        match self {
            Self::Bare(service) => service as usize,
            Self::Channel => Self::COUNT - 1,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Bare(service) => service.label(),
            Self::Channel => "channel",
        }
    }
}
