//! The UAToken: a device's id, sealed with the server's secret.

use super::{Handling, Notify, Pending};
use crate::model::{DeviceId, Now, Purpose, Secrets};
use crate::protocols::Site;
use crate::protocols::access::{Admission, Applicant, Pass, Verdict};
use crate::protocols::protocol::Protocol;
use crate::store::Refusal;
use crate::wire::http::{Head, Response, Status};
use crate::wire::tls::Chain;

/// Answers `/token`. The id is random rather than of this shard: a provisioning script that fetches a
/// fleet's tokens over one connection would otherwise put the whole fleet on one shard.
pub fn issue(site: &Site, head: &Head, chain: Chain, now: Now) -> Handling {
    let (pass, key) = (Pass::read(site, head.path, chain, now), &site.settings.token_key);
    if let Some(exclusion) = Pass::exclusion(pass.as_deref(), site) {
        return Handling::Exclude(exclusion);
    }
    // A key, a code or a certificate stands in for the token_key.
    if pass.is_none() && !key.is_empty() && !key.authorizes(head.header("authorization")) {
        let response = Response::error(Status::UNAUTHORIZED, "Send the token_key as a bearer token");
        return Handling::Respond(response.header("WWW-Authenticate", "Bearer"));
    }
    let applicant = Applicant { device: DeviceId::random(), is_new: true, service: Some(Notify::NAME) };
    match Admission::begin(site, applicant, pass) {
        // Nobody would get the token, so nobody is enrolled.
        Verdict::Ask(..) if head.method == "HEAD" => Handling::Respond(token(site, applicant.device)),
        verdict => conclude(site, verdict),
    }
}

pub fn conclude(site: &Site, verdict: Verdict) -> Handling {
    match verdict {
        Verdict::Admit(device, _) => Handling::Respond(token(site, device)),
        Verdict::Exclude(exclusion) => Handling::Exclude(exclusion),
        Verdict::Ask(request, admission) => Handling::Ask(request, Pending::Token(admission)),
        Verdict::TryLater(refusal) => {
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

pub fn device_of(site: &Site, token: &str) -> Option<DeviceId> {
    site.secrets.open(Purpose::DeviceToken, token.trim())?.try_into().ok().map(DeviceId)
}
