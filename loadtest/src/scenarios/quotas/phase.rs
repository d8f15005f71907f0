//! What both fleets got in each phase, and whether that keeps the quotas' promises.

use std::time::Duration;

use anyhow::{Result, anyhow};

use crate::report::{Grid, Report, Step, Value};
use crate::tally::{Count, Counts, Latencies, LatencyKind};

/// What fleet A is doing.
#[derive(Clone, Copy, PartialEq)]
pub enum PhaseKind {
    Alone,
    /// Within its quotas. This shows how much of B's slowing is due to the load that A is entitled to.
    WithinQuotas,
    PastRate,
    /// At `max_stored` too, so that all is refused.
    Full,
    /// Idle again. This shows how far B's figures move by themselves.
    AloneAgain,
}

impl PhaseKind {
    fn key(self) -> &'static str {
        match self {
            Self::Alone => "alone",
            Self::WithinQuotas => "within_quotas",
            Self::PastRate => "past_rate",
            Self::Full => "full",
            Self::AloneAgain => "alone_again",
        }
    }

    pub fn label(self) -> &'static str {
        match self {
            Self::Alone => "B alone",
            Self::WithinQuotas => "A within quotas",
            Self::PastRate => "A past max_rate",
            Self::Full => "A at max_stored",
            Self::AloneAgain => "B alone again",
        }
    }
}

pub struct Phase {
    pub kind: PhaseKind,
    /// Until the last answer.
    pub time: Duration,
    /// `time` with the commands before and the wait after, so that it surely covers all that the server accepted.
    pub time_at_most: Duration,
    pub cores: Option<f64>,
    /// Fleet B's latencies.
    pub latencies: Latencies,
    /// The counts of B, of A, and of the devices that A has no room for.
    pub steady: Counts,
    pub greedy: Counts,
    pub surplus: Counts,
}

impl Phase {
    /// Fails if the quotas' promises were broken. Latency is not checked, since it depends on the host.
    pub fn check(&self, max_rate: u32, nodes: u8) -> Result<()> {
        let Self { steady, greedy, surplus, .. } = self;
        let (failed, accepted) = (steady[Count::Sent] - steady[Count::Accepted], greedy[Count::Accepted]);
        let otherwise = greedy[Count::Sent] - accepted - greedy[Count::Throttled];
        // A node allows a burst of one second, and sees the others' use about a second late.
        let seconds = self.time_at_most.as_secs_f64() + 2.0 * f64::from(nodes) - 1.0;
        let allowed = match self.kind {
            PhaseKind::Full => greedy[Count::Sent] / 100,
            _ => (f64::from(max_rate) * seconds).ceil() as u64,
        };
        let violation = if failed > 0 {
            format!("{failed} pushes to fleet B were not accepted")
        } else if steady[Count::Dropped] > 0 {
            format!("{} of fleet B's devices were dropped", steady[Count::Dropped])
        } else if otherwise > 0 {
            format!(
                "{otherwise} pushes to fleet A were neither accepted nor refused with 429 and Retry-After"
            )
        } else if accepted > allowed {
            format!("{accepted} pushes to fleet A were accepted, and its quotas allow {allowed}")
        } else if surplus[Count::Forbidden] < surplus[Count::Offered] {
            let others = surplus[Count::Offered] - surplus[Count::Forbidden];
            format!("{others} devices past fleet A's max_devices were not refused with 4403")
        } else {
            return Ok(());
        };
        Err(anyhow!("{violation}, with {}", self.kind.label()))
    }

    fn latency(&self, kind: LatencyKind, quantile: f64) -> Duration {
        let histogram = self.latencies.of(kind);
        Duration::from_micros(histogram.map_or(0, |histogram| histogram.value_at_quantile(quantile)))
    }

    fn step(&self) -> Step {
        Step::new(self.kind.key(), self.kind.label())
    }

    fn steady_step(&self) -> Step {
        let (mut step, counts) = (self.step(), self.steady);
        step.add("accepted", "Accepted", Value::Count(counts[Count::Accepted]));
        step.add(
            "refused",
            "Refused, or unanswered",
            Value::Count(counts[Count::Sent] - counts[Count::Accepted]),
        );
        for (latency_kind, key, label) in [
            (LatencyKind::Acceptance, "accept", "To accept"),
            (LatencyKind::Delivery, "deliver", "To deliver"),
        ] {
            for (name, quantile) in [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("max", 1.0)] {
                let time = Value::Time(self.latency(latency_kind, quantile));
                step.add(&format!("{key}_{name}"), &format!("{label}, {name}"), time);
            }
        }
        step.add("cpu", "The server's CPU, for both", Value::Cores(self.cores.unwrap_or_default()));
        step
    }

    fn greedy_step(&self, max_rate: u32) -> Step {
        let (mut step, counts) = (self.step(), self.greedy);
        let rate = |count| counts[count] as f64 / self.time.as_secs_f64();
        step.add("offered", "Offered", Value::Rate(rate(Count::Sent)));
        step.add("accepted", "Accepted", Value::Rate(rate(Count::Accepted)));
        step.add(
            "accepted_to_quota",
            "  over max_rate",
            Value::Ratio(rate(Count::Accepted) / f64::from(max_rate)),
        );
        step.add(
            "refused",
            "Refused, or unanswered",
            Value::Count(counts[Count::Sent] - counts[Count::Accepted]),
        );
        step.add("throttled", "  with 429 and Retry-After", Value::Count(counts[Count::Throttled]));
        step.add("gone", "  as gone", Value::Count(counts[Count::Forgotten]));
        step.add("enrolments", "Enrolments past max_devices", Value::Count(self.surplus[Count::Offered]));
        step.add("forbidden", "  refused with 4403", Value::Count(self.surplus[Count::Forbidden]));
        step
    }
}

pub fn report(report: &mut Report, phases: &[Phase], max_rate: u32) {
    let is_alone = |phase: &&Phase| matches!(phase.kind, PhaseKind::Alone | PhaseKind::AloneAgain);
    let is_pressed = |phase: &&Phase| matches!(phase.kind, PhaseKind::PastRate | PhaseKind::Full);
    let steady = phases.iter().map(Phase::steady_step).collect();
    let greedy =
        phases.iter().filter(|phase| !is_alone(phase)).map(|phase| phase.greedy_step(max_rate)).collect();
    report.grids.push(Grid { key: "fleet_b", title: "Fleet B", steps: steady });
    report.grids.push(Grid { key: "fleet_a", title: "Fleet A", steps: greedy });

    for (name, quantile) in [("p50", 0.5), ("p99", 0.99)] {
        let latency = |phase: &Phase| phase.latency(LatencyKind::Delivery, quantile);
        let alone = Vec::from_iter(phases.iter().filter(is_alone).map(latency));
        if let Some(worst) = phases.iter().filter(is_pressed).map(latency).max() {
            let mean = alone.iter().sum::<Duration>().div_f64(alone.len() as f64);
            let label = format!("B's {name} to deliver with A at its quotas, over alone");
            report.add(&format!("slowdown_{name}"), &label, Value::Ratio(worst.div_duration_f64(mean)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Ten seconds at five times a `max_rate` of 100.
    fn check(kind: PhaseKind, change: impl FnOnce(&mut Phase)) -> Result<()> {
        let [mut steady, mut greedy, mut surplus] = [Counts::default(); 3];
        (steady[Count::Sent], steady[Count::Accepted]) = (50, 50);
        (greedy[Count::Sent], greedy[Count::Accepted], greedy[Count::Throttled]) = (5000, 1100, 3900);
        (surplus[Count::Offered], surplus[Count::Forbidden]) = (20, 20);
        let (time, latencies) = (Duration::from_secs(10), Latencies::default());
        let mut phase =
            Phase { kind, time, time_at_most: time, cores: None, latencies, steady, greedy, surplus };
        change(&mut phase);
        phase.check(100, 1)
    }

    #[test]
    fn a_fleet_may_have_its_rate_and_a_burst_but_no_more_and_nothing_when_full() {
        check(PhaseKind::PastRate, |_| {}).unwrap();
        let more = |phase: &mut Phase| {
            (phase.greedy[Count::Accepted], phase.greedy[Count::Throttled]) = (1200, 3800)
        };
        assert!(check(PhaseKind::PastRate, more).is_err_and(|why| why.to_string().contains("quotas allow")));
        assert!(check(PhaseKind::Full, |_| {}).is_err_and(|why| why.to_string().contains("quotas allow")));
    }

    #[test]
    fn a_refusal_of_the_other_fleet_or_of_the_wrong_kind_fails_the_run() {
        let violation = |change: fn(&mut Phase)| check(PhaseKind::PastRate, change).unwrap_err().to_string();
        assert!(violation(|phase| phase.steady[Count::Accepted] -= 1).contains("fleet B"));
        assert!(violation(|phase| phase.greedy[Count::Throttled] -= 1).contains("Retry-After"));
        assert!(violation(|phase| phase.surplus[Count::Forbidden] -= 1).contains("4403"));
    }
}
