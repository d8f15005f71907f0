//! The steps of scenarios whose devices belong to fleets.

use std::fmt::Debug;
use std::time::Duration;

use super::{Run, SAMPLE_EVERY};
use crate::api::Api;
use crate::options::Setup;
use crate::pool::{self, Cast, Group};
use crate::report::Value;
use crate::tally::Counts;
use crate::worker::xmpp;
use crate::{clock, enrolment};

/// Each look is a request that the server has to answer, beside the work that is being timed.
const LOOK_EVERY: Duration = Duration::from_millis(50);

impl Run<'_> {
    pub fn admin(&self) -> Result<Api, String> {
        self.server.admin()
    }

    pub fn gcm_sender(&self) -> Result<Api, String> {
        Ok(self.server.public()?.with_key(xmpp::API_KEY))
    }

    /// Gets a code for each device, if they are to be named.
    pub(super) fn issue_codes(&mut self) -> Result<(), String> {
        if !self.setup.named {
            return Ok(());
        }
        self.phase("issuing codes");
        let (admin, began, end) = (self.admin()?, clock::now(), self.setup.offset + self.setup.devices);
        for first in (self.setup.offset..end).step_by(enrolment::CODES_MAX as usize) {
            let codes = enrolment::issue_codes(&admin, first..end.min(first + enrolment::CODES_MAX))?;
            self.pool.deal_codes(first, &codes)?;
            self.keep_watch(began)?;
        }
        let rate = f64::from(self.setup.devices) / (clock::now() - began).as_secs_f64();
        self.report.add("codes", "Codes issued", Value::Rate(rate));
        Ok(())
    }

    /// Starts workers for more devices, whose numbers must be clear of the others'.
    pub fn add_group(&mut self, setup: &Setup, cast: Cast) -> Result<Group, String> {
        self.pool.add(setup, cast, &self.server.endpoint, pool::size(setup)?)
    }

    pub fn counts_of(&self, group: Group) -> Counts {
        self.pool.counts(group)
    }

    /// Goes between the requests of a series that `began` then, and does not otherwise wait.
    pub fn keep_watch(&mut self, began: Duration) -> Result<(), String> {
        if clock::now() > began + self.setup.timeout {
            return Err("a phase ran out of time; raise --timeout, or lighten the load".into());
        }
        if clock::now() >= self.sampled.time + SAMPLE_EVERY {
            self.watch(Duration::ZERO)?;
        }
        Ok(())
    }

    /// Waits until `look` finds just what is `expected`. Anything else that stays so for `--grace` fails the run.
    pub fn until_equal<T: Debug + PartialEq>(
        &mut self,
        subject: &str,
        expected: &T,
        look: impl Fn(&Self) -> Result<T, String>,
    ) -> Result<(), String> {
        let (began, mut found) = (clock::now(), look(self)?);
        let mut changed_at = began;
        while found != *expected {
            if clock::now() > (changed_at + self.setup.grace).min(began + self.setup.timeout) {
                return Err(format!("{subject} should be {expected:?}, and are {found:?}"));
            }
            self.watch(self.poll_every.max(LOOK_EVERY))?;
            let earlier = std::mem::replace(&mut found, look(self)?);
            if found != earlier {
                changed_at = clock::now();
            }
        }
        Ok(())
    }
}
