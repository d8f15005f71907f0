//! The abnormal conditions of an open store. The code that detects one records it here, for the log, `/readyz` and
//! the metrics.

use parking_lot::Mutex;

/// Ordered from the most severe to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    /// The disk has not finished a read or a write for a long time.
    Stalled,
    /// Nothing can be written, but devices still collect their mail.
    ReadOnly,
    /// Some records cannot be read.
    Damaged,
    Full,
    /// Requests arrive faster than the store can serve them, and the excess is refused.
    Behind,
    /// The remaining room is kept for mailboxes that are nearly empty.
    NearlyFull,
}

impl Condition {
    pub const ALL: [Self; 6] =
        [Self::Stalled, Self::ReadOnly, Self::Damaged, Self::Full, Self::Behind, Self::NearlyFull];

    /// The condition's name in the metrics and the admin API.
    pub fn label(self) -> &'static str {
        match self {
            Self::Stalled => "stalled",
            Self::ReadOnly => "read_only",
            Self::Damaged => "damaged",
            Self::Full => "full",
            Self::Behind => "behind",
            Self::NearlyFull => "nearly_full",
        }
    }

    /// Whether a load balancer should send its clients elsewhere. An overloaded node is still ready, since taking
    /// it out would overload the next.
    pub fn ends_readiness(self) -> bool {
        matches!(self, Self::Stalled | Self::ReadOnly)
    }

    fn recovery(self) -> &'static str {
        match self {
            Self::Stalled => "the disk is answering again",
            Self::ReadOnly => "the store can be written again",
            Self::Damaged => "the store can be read again",
            Self::Full => "accepting new mail and subscriptions again",
            Self::Behind => "the store has caught up",
            Self::NearlyFull => "the store is no longer nearly full",
        }
    }
}

/// The cause of each active condition, in one line.
#[derive(Default)]
pub struct Health(Mutex<[Option<String>; Condition::ALL.len()]>);

impl Health {
    /// Sets a condition, or clears it if `cause` is `None`. Only a change is logged.
    pub fn set(&self, condition: Condition, cause: Option<String>) {
        let old = std::mem::replace(&mut self.0.lock()[condition as usize], cause.clone());
        if old == cause {
            return;
        }
        match cause {
            None => tracing::info!("{}", condition.recovery()),
            Some(cause) if condition.ends_readiness() || condition == Condition::Damaged => {
                tracing::error!("{cause}")
            }
            Some(cause) => tracing::warn!("{cause}"),
        }
    }

    /// Returns the active conditions with their causes, the most severe first.
    pub fn conditions(&self) -> Vec<(Condition, String)> {
        let causes = self.0.lock().clone();
        Condition::ALL
            .into_iter()
            .zip(causes)
            .filter_map(|(condition, cause)| Some((condition, cause?)))
            .collect()
    }
}
