//! A sender that posts to one URL much faster than a slow disk can take, and ignores refusals.

use super::audit::Occurrence;
use super::client::Client;
use super::context::StepContext;
use super::random::every;

const CONNECTIONS: usize = 8;
const REQUESTS_PER_STEP: usize = 4;
const UNANSWERED_MAX: usize = 128;
const BODY_BYTES: usize = 1000;

/// Each message replaces the last, so the mailbox never fills, and yet each must be written.
const HEADERS: &str = "Content-Encoding: aes128gcm\r\nTTL: 1\r\nTopic: greedy\r\n";

pub struct Greedy {
    path: String,
    /// Each connection, with the number of its unanswered requests.
    connections: Vec<(Client, usize)>,
}

impl Greedy {
    pub fn new(path: String) -> Self {
        Self { path, connections: Vec::new() }
    }

    pub fn step(&mut self, context: &mut StepContext) {
        for (client, unanswered) in &mut self.connections {
            client.step(context);
            while let Some((status, body)) = client.response() {
                assert!(matches!(status, 201 | 503), "{status}: {body}");
                context.audit.count(Occurrence::GreedyRefused, (status == 503).into());
                *unanswered = unanswered.saturating_sub(1);
            }
        }
        // It also closes connections that still have unanswered requests.
        self.connections.retain(|(client, _)| !client.is_closed && !every(5.0));
        if self.connections.len() < CONNECTIONS {
            self.connections.push((Client::connect(context), 0));
        }
        let chosen = fastrand::usize(..self.connections.len());
        let (client, unanswered) = &mut self.connections[chosen];
        for _ in 0..REQUESTS_PER_STEP.min(UNANSWERED_MAX - *unanswered) {
            client.request("POST", &self.path, HEADERS, &"g".repeat(BODY_BYTES));
            *unanswered += 1;
        }
    }
}
