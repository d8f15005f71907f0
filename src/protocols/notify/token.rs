//! The UAToken: a device's id, sealed with the server's secret.

use super::{Handling, Notify, Pending};
use crate::model::{DeviceId, Now, Purpose, Secrets};
use crate::protocols::Site;
use crate::protocols::access::{Admission, Applicant, Credentials, Decision};
use crate::protocols::protocol::Protocol;
use crate::store::Refusal;
use crate::wire::http::{Head, Response, Status};
use crate::wire::tls::Chain;

/// Answers `/token`. The id is random rather than of this shard: a provisioning script that fetches a
/// fleet's tokens over one connection would otherwise put the whole fleet on one shard.
pub fn issue(site: &Site, head: &Head, chain: Chain, now: Now) -> Handling {
    let (credentials, key) = (Credentials::read(site, head.path, chain, now), &site.settings.token_key);
    if let Some(access_denial) = Credentials::access_denial(credentials.as_deref(), site) {
        return Handling::Exclude(access_denial);
    }
    // An enrolment key, a code or a certificate takes the place of the token_key.
    if credentials.is_none() && !key.is_empty() && !key.authorizes(head.header("authorization")) {
        let response = Response::error(Status::UNAUTHORIZED, "Send the token_key as a bearer token");
        return Handling::Respond(response.header("WWW-Authenticate", "Bearer"));
    }
    let applicant = Applicant { device: DeviceId::random(), is_new: true, service: Some(Notify::NAME) };
    match Admission::begin(site, applicant, credentials) {
        // Nobody would get the token, so nobody is enrolled.
        Decision::Ask(..) if head.method == "HEAD" => Handling::Respond(token(site, applicant.device)),
        decision => respond(site, decision),
    }
}

/// Answers `/token` by the admission's decision, or passes its next request to the store.
pub fn respond(site: &Site, decision: Decision) -> Handling {
    match decision {
        Decision::Admit(device, _) => Handling::Respond(token(site, device)),
        Decision::Exclude(access_denial) => Handling::Exclude(access_denial),
        Decision::Ask(request, admission) => Handling::Ask(request, Pending::Token(admission)),
        Decision::TryLater(refusal) => {
            let cause = refusal.map_or(Secrets::INCOMPLETE, Refusal::cause);
            Handling::Respond(
                Response::error(Status::UNAVAILABLE, "Try again later").detail(cause).retry_later(),
            )
        }
    }
}

fn token(site: &Site, device: DeviceId) -> Response {
    let token = site.secrets.seal(Purpose::DeviceToken, &device.0);
    Response::new(Status::OK).header("Cache-Control", "no-store").body("text/plain", token.into_bytes())
}

/// The device that a UAToken names, if this server issued the token.
pub fn device_of(site: &Site, token: &str) -> Option<DeviceId> {
    site.secrets.open(Purpose::DeviceToken, token.trim())?.try_into().ok().map(DeviceId)
}
