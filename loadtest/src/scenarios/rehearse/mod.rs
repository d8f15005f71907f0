//! `rehearse`: a fleet's whole path on an operator's running server, from enrolment to a topic that wakes sleepers.
//!
//! The server may have real devices, so the run has a topic and names of its own. One trial device goes through
//! every step first, so that a wrong setting is found before thousands have enrolled.

mod cleanup;
mod diagnosis;
mod options;
mod secrets;
mod steps;
mod target;

use anyhow::Result;

pub use self::options::Rehearse;
use self::steps::Rehearsal;
use self::target::{Enrolment, Target};
use crate::control::{Dialect, GcmNames};
use crate::options::Setup;
use crate::pool::Workload;
use crate::report::Report;
use crate::run::Run;

impl Rehearse {
    pub fn execute(&self) -> Result<Report> {
        let name = format!("loadtest-{:012x}", fastrand::u64(..1 << 48));
        let target = Target::check(self, &name)?;
        let setup = Setup {
            gcm: GcmNames { sender: self.sender.clone(), topic: name.clone() },
            enrolment_key: match &target.enrolment {
                Enrolment::Key(key) => Some(key.clone()),
                Enrolment::Codes { .. } => None,
            },
            wake_network: target.wake_network.clone(),
            ..self.setup.clone()
        };
        let mut workload = Workload { dialect: Dialect::Gcm, ..Workload::recipients(&setup, self.mail) };
        workload.behaviour.follows_topic = true;
        workload.behaviour.topic_may_be_forbidden = true;
        workload.behaviour.is_quiet_sleeper = true;
        workload.behaviour.sleeps = self.sleepers() > 0;

        let mut rehearsal = Rehearsal::new(self, &target, &name);
        let mut report = Run::execute("rehearse", &setup, workload, |run| {
            let outcome = rehearsal.drive(run);
            let removal = cleanup::remove_devices(run, target.admin.as_ref(), &name);
            outcome.and(removal)
        })?;
        report.audit = report.audit - rehearsal.excluded_counts();
        Ok(report)
    }
}
