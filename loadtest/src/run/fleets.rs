//! The steps of scenarios whose devices belong to fleets.

use std::fmt::Debug;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Result, bail};

use super::{Run, SAMPLE_EVERY};
use crate::api::Api;
use crate::control::{Command, OWN_API_KEY};
use crate::options::Setup;
use crate::pool::{self, Group, Workload};
use crate::report::Value;
use crate::tally::Counts;
use crate::{clock, enrolment};

/// Each poll is a request that the server has to answer, beside the work that is being timed.
const POLL_EVERY: Duration = Duration::from_millis(50);

impl Run<'_> {
    pub fn admin(&self) -> Result<Api> {
        self.server.admin()
    }

    pub fn gcm_sender(&self) -> Result<Api> {
        Ok(self.server.public()?.with_key(OWN_API_KEY))
    }

    /// Gets a code for each device under `--named`.
    pub(super) fn issue_codes_if_named(&mut self) -> Result<()> {
        if !self.setup.named {
            return Ok(());
        }
        self.phase("issuing codes");
        let (admin, began) = (self.admin()?, clock::now());
        let devices = self.setup.offset..self.setup.offset + self.setup.devices;
        self.issue_codes(&admin, enrolment::FLEET, enrolment::NAME_PREFIX, devices)?;
        let rate = f64::from(self.setup.devices) / (clock::now() - began).as_secs_f64();
        self.report.add("codes", "Codes issued", Value::Rate(rate));
        Ok(())
    }

    /// Gets codes for these devices, whose names start with `prefix`, and hands them to the workers.
    pub fn issue_codes(&mut self, admin: &Api, fleet: &str, prefix: &str, devices: Range<u32>) -> Result<()> {
        let began = clock::now();
        for first in devices.clone().step_by(enrolment::CODES_MAX as usize) {
            let batch = first..devices.end.min(first + enrolment::CODES_MAX);
            self.pool.assign_codes(first, &enrolment::issue_codes(admin, fleet, prefix, batch)?)?;
            self.poll_if_due(began)?;
        }
        Ok(())
    }

    /// Sends the workers a command that lists ids, and returns those.
    pub fn take_ids(&mut self, list: Command) -> Result<Vec<String>> {
        self.command(list)?;
        Ok(std::mem::take(&mut self.status.ids))
    }

    /// Starts workers for more devices, whose numbers must be clear of the others'.
    pub fn add_group(&mut self, setup: &Setup, workload: Workload) -> Result<Group> {
        self.pool.add(setup, workload, &self.server.endpoint, pool::size(setup)?)
    }

    pub fn counts_of(&self, group: Group) -> Counts {
        self.pool.counts(group)
    }

    /// Call this between the requests of a long series, to keep the timeline and `--timeout`. It does not sleep.
    pub fn poll_if_due(&mut self, began: Duration) -> Result<()> {
        if clock::now() > began + self.setup.timeout {
            bail!("a phase ran out of time; raise --timeout, or lighten the load");
        }
        if clock::now() >= self.sampled.time + SAMPLE_EVERY {
            self.sleep_and_poll(Duration::ZERO)?;
        }
        Ok(())
    }

    /// Waits until `read` returns what is `expected`. Any other value that does not change for `--grace` fails the run.
    pub fn until_equal<T: Debug + PartialEq>(
        &mut self,
        subject: &str,
        expected: &T,
        read: impl Fn(&Self) -> Result<T>,
    ) -> Result<()> {
        let (began, mut found) = (clock::now(), read(self)?);
        let mut changed_at = began;
        while found != *expected {
            if clock::now() > (changed_at + self.setup.grace).min(began + self.setup.timeout) {
                bail!("{subject} should be {expected:?}, and are {found:?}");
            }
            self.sleep_and_poll(self.poll_every.max(POLL_EVERY))?;
            let earlier = std::mem::replace(&mut found, read(self)?);
            if found != earlier {
                changed_at = clock::now();
            }
        }
        Ok(())
    }
}
