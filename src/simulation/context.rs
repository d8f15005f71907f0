//! What a simulated client can see of the world during a step, and the trace of a single seed.

use std::fmt;
use std::sync::LazyLock;
use std::time::Duration;

use super::audit::Audit;
use super::node::Node;
use super::random::seeds;

pub struct StepContext<'a> {
    pub now: Duration,
    pub injects_faults: bool,
    pub nodes: &'a [Node],
    pub audit: &'a mut Audit,
}

impl StepContext<'_> {
    /// Picks a ready node at random, as a load balancer would.
    pub fn choose_node(&self) -> &Node {
        let ready = Vec::from_iter(self.nodes.iter().filter(|node| node.store.is_open()));
        fastrand::choice(ready).unwrap_or(&self.nodes[0])
    }

    pub fn trace(&self, what: fmt::Arguments) {
        trace(self.now, what);
    }
}

/// Prints a line with the simulated time, if only one seed is being run.
pub fn trace(now: Duration, what: fmt::Arguments) {
    static IS_ONE_SEED: LazyLock<bool> = LazyLock::new(|| seeds().count() == 1);
    if *IS_ONE_SEED {
        println!("{now:.2?} {what}");
    }
}
