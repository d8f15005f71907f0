//! Gives each place in the code its own allowance of lines, so that one storm hides nothing else.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use tracing::Metadata;
use tracing::callsite::Identifier;

pub const WINDOW: Duration = Duration::from_secs(10);
const LINES_A_WINDOW: u64 = 50;

type Site = &'static Metadata<'static>;

struct Window {
    site: Site,
    ends_at: Instant,
    lines: u64,
}

/// Bounded by the number of places that log.
#[derive(Default)]
pub struct Limiter(HashMap<Identifier, Window>);

impl Limiter {
    pub fn admit(&mut self, site: Site, now: Instant) -> bool {
        let fresh = || Window { site, ends_at: now + WINDOW, lines: 0 };
        let window = self.0.entry(site.callsite()).or_insert_with(fresh);
        // One that has held lines back lasts until its count is taken.
        if window.ends_at <= now && window.lines <= LINES_A_WINDOW {
            *window = fresh();
        }
        window.lines += 1;
        window.lines <= LINES_A_WINDOW
    }

    /// Closes the windows that have ended by `until`, and gives how many lines each held back, if any.
    pub fn take_held(&mut self, until: Instant) -> Vec<(Site, u64)> {
        let ended = self.0.extract_if(|_, window| window.ends_at <= until).map(|(_, window)| window);
        let full = ended.filter(|window| window.lines > LINES_A_WINDOW);
        full.map(|window| (window.site, window.lines - LINES_A_WINDOW)).collect()
    }
}

#[cfg(test)]
mod tests {
    use tracing::metadata::Kind;
    use tracing::{Callsite, callsite};

    use super::*;

    #[test]
    fn a_storm_is_counted_and_spares_other_places() {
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
