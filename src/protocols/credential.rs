//! Names each kind of credential as the protocol that hands it out does.

use crate::model::Credential;

/// The credential's label in metrics.
pub fn credential_label(credential: Credential) -> &'static str {
    match credential {
        Credential::Token => "token",
        Credential::PushUrl => "push_url",
        Credential::RegistrationId => "registration_id",
        Credential::EncryptedId => "uaid",
        Credential::IdKey => "channel_key",
        Credential::EnrolmentCode => "enrolment_code",
    }
}
