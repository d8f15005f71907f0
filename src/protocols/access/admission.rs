//! Decides whether a device may sign in, and as a member of which fleet. It is the same for every dialect.
//!
//! ```text
//! own credential ── Present ──┬── a member ───────────────────────────────┬── admitted
//!                             └──┬── no offer, on an open server ─────────┤
//! no credential ─────────────────┼── key ─────────────────────── Enrol ───┤
//!                                └── code, certificate ── ClaimName ── Enrol
//! ```

use super::Pass;
use super::pass::Offer;
use crate::model::{DeviceId, Enrolment, Exclusion, FleetId, Naming, Proof};
use crate::protocols::Site;
use crate::protocols::channel::ChannelId;
use crate::store::{Answer, Fleet, FleetNumber, FleetRequest, Refusal, Reply, Request};

#[derive(Clone, Copy)]
pub struct Applicant {
    pub device: DeviceId,
    /// Whether it has come with no credential, so that its id has only just been made.
    pub is_new: bool,
    /// The name of a bare connection's service. A channel has none, since it may use any.
    pub service: Option<&'static str>,
}

pub enum Verdict {
    /// A new device may be given another id than the one that it applied with.
    Admit(DeviceId, FleetNumber),
    Exclude(Exclusion),
    /// The reply goes to [`Admission::resume`].
    Ask(Request, Box<Admission>),
    /// The store's state is the reason, or with none, a secret that this node lacks.
    TryLater(Option<Refusal>),
}

/// An admission that waits for the store.
pub struct Admission {
    applicant: Applicant,
    pass: Box<Pass>,
    stage: Stage,
    /// The fleet that it is in already, if it is only asking for a name there.
    member_of: Option<FleetId>,
}

#[derive(Clone, Copy)]
enum Stage {
    Presenting,
    Claiming(FleetId),
    Enrolling,
}

/// Whether a device of this fleet may use a service, or for a channel any service.
pub fn check_service(fleet: &Fleet, service: Option<&str>) -> Result<(), Exclusion> {
    let services = &fleet.settings.services;
    let is_allowed = service.map_or(!services.is_empty(), |service| services.includes(service));
    if is_allowed { Ok(()) } else { Err(Exclusion::ServiceRefused) }
}

fn admit(applicant: Applicant, fleet: &Fleet) -> Verdict {
    match check_service(fleet, applicant.service) {
        _ if !fleet.may_sign_in => Verdict::Exclude(Exclusion::Anonymous),
        Ok(()) => Verdict::Admit(applicant.device, fleet.number),
        Err(exclusion) => Verdict::Exclude(exclusion),
    }
}

impl Admission {
    pub fn begin(site: &Site, applicant: Applicant, pass: Option<Box<Pass>>) -> Verdict {
        let anonymous = site.fleets.anonymous();
        if !site.fleets.need_admission() || site.fleets.is_empty() && applicant.is_new {
            return admit(applicant, anonymous);
        }
        let admission = Box::new(Self {
            applicant,
            pass: pass.unwrap_or_default(),
            stage: Stage::Presenting,
            member_of: None,
        });
        if applicant.is_new {
            return admission.take_offer(site);
        }
        Verdict::Ask(FleetRequest::Present { device: applicant.device }.into(), admission)
    }

    /// Whether its request is the start of something, rather than its next step.
    pub fn is_beginning(&self) -> bool {
        match self.stage {
            Stage::Presenting => true,
            Stage::Claiming(_) => self.applicant.is_new,
            Stage::Enrolling => self.applicant.is_new && matches!(self.pass.offer, Offer::Key(..)),
        }
    }

    pub fn resume(mut self: Box<Self>, site: &Site, reply: Reply) -> Verdict {
        match (self.stage, reply) {
            (Stage::Presenting, Ok(Answer::Enrolled(enrolment, naming))) => {
                self.judge(site, enrolment, naming.as_deref())
            }
            (Stage::Claiming(fleet), Ok(Answer::Claim(claim))) => {
                self.applicant.device = claim.device;
                self.enrol(fleet, Some(claim.naming), claim.is_replacement)
            }
            (Stage::Enrolling, Ok(Answer::Enrolled(enrolment, _))) => self.admit_to(site, enrolment.fleet),
            // Its own credential is good, whatever is wrong with the code that it has come with.
            (Stage::Claiming(_), Err(_)) if let Some(fleet) = self.member_of => self.admit_to(site, fleet),
            (_, Err(Refusal::Excluded(exclusion))) => Verdict::Exclude(exclusion),
            (_, reply) => Verdict::TryLater(Some(reply.err().unwrap_or(Refusal::Unavailable))),
        }
    }

    /// Goes by a device's record. One whose fleet is no longer in the settings is in none.
    fn judge(
        mut self: Box<Self>,
        site: &Site,
        Enrolment { fleet, .. }: Enrolment,
        naming: Option<&Naming>,
    ) -> Verdict {
        if site.fleets.get(fleet).is_none() {
            return self.take_offer(site);
        }
        match (naming, &self.pass.certificate) {
            (Some(Naming { proof: Proof::Certificate, name }), certificate) => match certificate {
                Some(Ok((by, shown))) if *by == fleet && shown == name => self.admit_to(site, fleet),
                Some(_) => Verdict::Exclude(Exclusion::WrongCertificate),
                None => Verdict::Exclude(Exclusion::CertificateRequired),
            },
            (None, _) if matches!(self.pass.offer, Offer::Name(offered, _) if offered == fleet) => {
                self.member_of = Some(fleet);
                self.take_offer(site)
            }
            _ => self.admit_to(site, fleet),
        }
    }

    fn take_offer(mut self: Box<Self>, site: &Site) -> Verdict {
        let (fleet, claimant) = match self.pass.offer.clone() {
            Offer::Nothing => return admit(self.applicant, site.fleets.anonymous()),
            Offer::Wrong(exclusion) => return Verdict::Exclude(exclusion),
            Offer::Unreadable => return Verdict::TryLater(None),
            Offer::Key(fleet, key)
                if site.fleets.get(fleet).is_some_and(|own| own.settings.has_key(&key)) =>
            {
                (fleet, None)
            }
            Offer::Key(..) => return Verdict::Exclude(Exclusion::WrongKey),
            Offer::Name(fleet, claimant) => (fleet, Some(claimant)),
        };
        let allowed = site.fleets.get(fleet).ok_or(Exclusion::WrongKey);
        if let Err(exclusion) = allowed.and_then(|fleet| check_service(fleet, self.applicant.service)) {
            return Verdict::Exclude(exclusion);
        }
        let Some(by) = claimant else { return self.enrol(fleet, None, false) };
        let Applicant { mut device, is_new, .. } = self.applicant;
        if is_new {
            // The name's next claimant may be given this id too, and may be a channel.
            device = ChannelId::first_of(device).device();
        }
        self.stage = Stage::Claiming(fleet);
        let is_member = self.member_of.is_some();
        Verdict::Ask(FleetRequest::ClaimName { fleet, by, device, is_new, is_member }.into(), self)
    }

    fn enrol(mut self: Box<Self>, fleet: FleetId, naming: Option<Naming>, is_replacement: bool) -> Verdict {
        let Applicant { device, is_new, .. } = self.applicant;
        self.stage = Stage::Enrolling;
        Verdict::Ask(FleetRequest::Enrol { device, fleet, naming, is_new, is_replacement }.into(), self)
    }

    fn admit_to(&self, site: &Site, fleet: FleetId) -> Verdict {
        admit(self.applicant, site.fleets.get(fleet).unwrap_or(site.fleets.anonymous()))
    }
}
