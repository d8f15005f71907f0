//! The steps in which a run signals its server.

use std::time::Duration;

use rustix::process::Signal;

use super::{Run, STALL};
use crate::clock;
use crate::probe::Probe;

impl Run<'_> {
    /// Sends SIGTERM, and returns how long the server took to exit. Any status but 0 fails the run.
    pub fn drain_server(&mut self) -> Result<Duration, String> {
        self.phase("draining the server");
        let began = clock::now();
        self.server.signal(Signal::TERM)?;
        let status = loop {
            let watched = self.watch(self.poll_every);
            // Its end is no error here.
            match self.server.exit_status() {
                Some(status) => break status,
                None => watched?,
            }
            if clock::now() > began + self.setup.timeout {
                return Err("the server did not stop; raise --timeout, or lower --spread".into());
            }
        };
        // The restart begins a new log.
        for text in self.server.complaints() {
            self.report.note(format!("The server logged, before its restart: {text}"));
        }
        if status.success() {
            Ok(clock::now() - began)
        } else {
            Err(format!("the drain ended with {status}"))
        }
    }

    /// Starts a server that has exited, on the same port and data.
    pub fn restart_server(&mut self) -> Result<(), String> {
        self.phase("restarting the server");
        if let Some(why) = self.server.crash()? {
            self.report.note(format!("The restart took several tries: {why}"));
        }
        self.probe = self.server.pid.map(Probe::attach).transpose()?;
        Ok(())
    }

    /// Changes the certificate so many `times`, each followed by a `pause`. Returns the longest that one took to
    /// reach new connections.
    pub fn renew_certificates(&mut self, times: u32, pause: Duration) -> Result<Duration, String> {
        self.phase("changing the certificate");
        let (authority, mut longest) = (self.server.authority()?, Duration::ZERO);
        for _ in 0..times {
            let (certificate, began) = (self.server.renew(&authority)?, clock::now());
            while !self.server.serves(&certificate, &authority)? {
                if clock::now() > began + STALL {
                    return Err("new connections still get the old certificate; see the server's log".into());
                }
                self.watch(self.poll_every)?;
            }
            longest = longest.max(clock::now() - began);
            self.hold(pause)?;
        }
        Ok(longest)
    }
}
