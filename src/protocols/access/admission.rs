//! Decides whether a device may sign in, and as a member of which fleet. It is the same for every dialect.
//!
//! ```text
//! own credential ── Present ──┬── a member ───────────────────────────────┬── admitted
//!                             └──┬── no key or code, on an open server ───┤
//! no credential ─────────────────┼── key ─────────────────────── Enrol ───┤
//!                                └── code, certificate ── ClaimName ── Enrol
//! ```

use super::Credentials;
use super::credentials::{Certificate, EnrolmentMethod};
use crate::model::{AccessDenial, DeviceId, Enrolment, FleetId, Naming, Proof};
use crate::protocols::Site;
use crate::protocols::channel::ChannelId;
use crate::store::{Answer, Fleet, FleetNumber, FleetRequest, Refusal, Reply, Request};

/// The device that wants to sign in.
#[derive(Clone, Copy)]
pub struct Applicant {
    pub device: DeviceId,
    /// Whether the device came with no credential, so that its id has only just been made.
    pub is_new: bool,
    /// The name of a bare connection's service. A channel has none, since it may use any.
    pub service: Option<&'static str>,
}

pub enum Decision {
    /// The device may sign in. A new device may be given an id other than the one that it applied with.
    Admit(DeviceId, FleetNumber),
    Exclude(AccessDenial),
    /// The store must be asked first. Its reply goes to [`Admission::resume`].
    Ask(Request, Box<Admission>),
    /// No decision is possible at present. The cause is the store's refusal or, with `None`, a secret that this
    /// node lacks.
    TryLater(Option<Refusal>),
}

/// An admission that waits for the store.
pub struct Admission {
    applicant: Applicant,
    credentials: Box<Credentials>,
    stage: Stage,
    /// The fleet that the device is in already, if it is only asking for a name there.
    member_of: Option<FleetId>,
}

/// The store request that an admission waits for.
#[derive(Clone, Copy)]
enum Stage {
    ReadingRecord,
    ClaimingName(FleetId),
    Enrolling,
}

/// Whether a device of this fleet may use a service, or for a channel any service.
pub fn check_service(fleet: &Fleet, service: Option<&str>) -> Result<(), AccessDenial> {
    let services = &fleet.settings.services;
    let is_allowed = service.map_or(!services.is_empty(), |service| services.includes(service));
    if is_allowed { Ok(()) } else { Err(AccessDenial::ServiceRefused) }
}

fn admit(applicant: Applicant, fleet: &Fleet) -> Decision {
    if !fleet.may_sign_in {
        return Decision::Exclude(AccessDenial::Anonymous);
    }
    match check_service(fleet, applicant.service) {
        Ok(()) => Decision::Admit(applicant.device, fleet.number),
        Err(access_denial) => Decision::Exclude(access_denial),
    }
}

impl Admission {
    pub fn begin(site: &Site, applicant: Applicant, credentials: Option<Box<Credentials>>) -> Decision {
        let anonymous = site.fleets.anonymous();
        if !site.fleets.requires_admission() || site.fleets.is_empty() && applicant.is_new {
            return admit(applicant, anonymous);
        }
        let admission = Box::new(Self {
            applicant,
            credentials: credentials.unwrap_or_default(),
            stage: Stage::ReadingRecord,
            member_of: None,
        });
        if applicant.is_new {
            return admission.try_enrol(site);
        }
        Decision::Ask(FleetRequest::Authenticate { device: applicant.device }.into(), admission)
    }

    /// Whether the pending request is this admission's first. An overloaded store serves later steps before those.
    pub fn is_beginning(&self) -> bool {
        match self.stage {
            Stage::ReadingRecord => true,
            Stage::ClaimingName(_) => self.applicant.is_new,
            Stage::Enrolling => {
                self.applicant.is_new && matches!(self.credentials.method, EnrolmentMethod::Key(..))
            }
        }
    }

    pub fn resume(mut self: Box<Self>, site: &Site, reply: Reply) -> Decision {
        match (self.stage, reply) {
            (Stage::ReadingRecord, Ok(Answer::Enrolled(enrolment, naming))) => {
                self.check_record(site, enrolment, naming.as_deref())
            }
            (Stage::ClaimingName(fleet), Ok(Answer::Claim(claim))) => {
                self.applicant.device = claim.device;
                self.enrol(fleet, Some(claim.naming), claim.is_replacement)
            }
            (Stage::Enrolling, Ok(Answer::Enrolled(enrolment, _))) => self.admit_to(site, enrolment.fleet),
            // The device's own credential is valid, whatever is wrong with the code that it came with.
            (Stage::ClaimingName(_), Err(_)) if let Some(fleet) = self.member_of => {
                self.admit_to(site, fleet)
            }
            (_, Err(Refusal::AccessDenied(access_denial))) => Decision::Exclude(access_denial),
            (_, reply) => Decision::TryLater(Some(reply.err().unwrap_or(Refusal::Unavailable))),
        }
    }

    /// Decides by the device's stored record. A device whose fleet is not in the settings counts as in no fleet.
    fn check_record(
        mut self: Box<Self>,
        site: &Site,
        Enrolment { fleet, .. }: Enrolment,
        naming: Option<&Naming>,
    ) -> Decision {
        if site.fleets.get(fleet).is_none() {
            return self.try_enrol(site);
        }
        match (naming, &self.credentials.certificate) {
            (Some(Naming { proof: Proof::Certificate, name }), certificate) => match certificate {
                Certificate::Valid(issuer, shown) if *issuer == fleet && shown == name => {
                    self.admit_to(site, fleet)
                }
                Certificate::Absent => Decision::Exclude(AccessDenial::CertificateRequired),
                _ => Decision::Exclude(AccessDenial::WrongCertificate),
            },
            (None, _) if matches!(self.credentials.method, EnrolmentMethod::Name(offered, _) if offered == fleet) =>
            {
                self.member_of = Some(fleet);
                self.try_enrol(site)
            }
            _ => self.admit_to(site, fleet),
        }
    }

    /// Enrols the device by the key, code or certificate that it presented. With none, it is anonymous.
    fn try_enrol(mut self: Box<Self>, site: &Site) -> Decision {
        let (fleet, claimant) = match self.credentials.method.clone() {
            EnrolmentMethod::Anonymous => return admit(self.applicant, site.fleets.anonymous()),
            EnrolmentMethod::Invalid(access_denial) => return Decision::Exclude(access_denial),
            EnrolmentMethod::Unreadable => return Decision::TryLater(None),
            EnrolmentMethod::Key(fleet, key)
                if site.fleets.get(fleet).is_some_and(|own| own.settings.has_key(&key)) =>
            {
                (fleet, None)
            }
            EnrolmentMethod::Key(..) => return Decision::Exclude(AccessDenial::WrongKey),
            EnrolmentMethod::Name(fleet, claimant) => (fleet, Some(claimant)),
        };
        let allowed = site.fleets.get(fleet).ok_or(AccessDenial::WrongKey);
        if let Err(access_denial) = allowed.and_then(|fleet| check_service(fleet, self.applicant.service)) {
            return Decision::Exclude(access_denial);
        }
        let Some(by) = claimant else { return self.enrol(fleet, None, false) };
        let Applicant { mut device, is_new, .. } = self.applicant;
        if is_new {
            // The name's next claimant may be given this id too, and may be a channel.
            device = ChannelId::first_of(device).device();
        }
        self.stage = Stage::ClaimingName(fleet);
        let is_member = self.member_of.is_some();
        Decision::Ask(FleetRequest::ClaimName { fleet, by, device, is_new, is_member }.into(), self)
    }

    fn enrol(mut self: Box<Self>, fleet: FleetId, naming: Option<Naming>, is_replacement: bool) -> Decision {
        let Applicant { device, is_new, .. } = self.applicant;
        self.stage = Stage::Enrolling;
        Decision::Ask(FleetRequest::Enrol { device, fleet, naming, is_new, is_replacement }.into(), self)
    }

    fn admit_to(&self, site: &Site, fleet: FleetId) -> Decision {
        admit(self.applicant, site.fleets.get(fleet).unwrap_or(site.fleets.anonymous()))
    }
}
