//! Rate-limits the log for each call site, so that a storm of lines from one hides no others.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use tracing::Metadata;
use tracing::callsite::Identifier;

pub const WINDOW: Duration = Duration::from_secs(10);
const LINES_PER_WINDOW: u64 = 50;

type CallSite = &'static Metadata<'static>;

struct Window {
    site: CallSite,
    ends_at: Instant,
    lines: u64,
}

/// The current window of each call site. Its size is bounded by the number of call sites.
#[derive(Default)]
pub struct Limiter(HashMap<Identifier, Window>);

impl Limiter {
    /// Counts a line from `site`, and returns whether it may be logged.
    pub fn admit(&mut self, site: CallSite, now: Instant) -> bool {
        let fresh = || Window { site, ends_at: now + WINDOW, lines: 0 };
        let window = self.0.entry(site.callsite()).or_insert_with(fresh);
        // A window that has held lines back lasts until `take_held` has reported them.
        if window.ends_at <= now && window.lines <= LINES_PER_WINDOW {
            *window = fresh();
        }
        window.lines += 1;
        window.lines <= LINES_PER_WINDOW
    }

    /// Closes the windows that have ended by `until`, and gives how many lines each held back, if any.
    pub fn take_held(&mut self, until: Instant) -> Vec<(CallSite, u64)> {
        let ended = self.0.extract_if(|_, window| window.ends_at <= until).map(|(_, window)| window);
        let full = ended.filter(|window| window.lines > LINES_PER_WINDOW);
        full.map(|window| (window.site, window.lines - LINES_PER_WINDOW)).collect()
    }
}

#[cfg(test)]
mod tests {
    use tracing::metadata::Kind;
    use tracing::{Callsite, callsite};

    use super::*;

    #[test]
    fn a_storm_is_counted_and_spares_other_call_sites() {
        let storm = callsite!(name: "storm", kind: Kind::EVENT, fields:).metadata();
        let other = callsite!(name: "other", kind: Kind::EVENT, fields:).metadata();
        let (mut limiter, start) = (Limiter::default(), Instant::now());
        assert_eq!((0..1000).filter(|_| limiter.admit(storm, start)).count(), 50);
        assert!(limiter.admit(other, start) && limiter.take_held(start).is_empty());
        assert!(!limiter.admit(storm, start + WINDOW));
        assert_eq!(limiter.take_held(start + WINDOW), [(storm, 951)]);
        assert!(limiter.admit(storm, start + WINDOW));
    }
}
