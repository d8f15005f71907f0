//! The application servers that may send GCM messages, and how they connect.

use std::net::SocketAddr;

use super::errors::{SenderError, ValidationError};
use super::{Secret, Settings};

const ID_BYTES_MAX: usize = 64;

settings! {
    /// GCM's XMPP and HTTP interfaces.
    Gcm {
        /// The address and port for XMPP (the Cloud Connection Server), over TLS with `tls.cert` and `tls.key`. If
        /// unset, XMPP is off.
        xmpp_listen: Option<SocketAddr> = None,
        /// The maximum number of XMPP connections of one sender.
        connections: usize = 1_000,
        /// The maximum number of upstream messages and receipts that one XMPP connection may leave unacknowledged.
        window: usize = 100,
        /// The application servers that may send GCM messages. With none, no device can register for GCM.
        senders: Vec<Sender> = Vec::new(),
    }
}

settings! {
    /// One `[[gcm.senders]]` table.
    Sender {
        /// The sender id, which devices register with. It is also the XMPP user name.
        id: String = String::new(),
        /// Authentication of the sender: the key in HTTP's `Authorization: key=…`, and the XMPP password. Required.
        api_key: Secret = Secret::default(),
    }
}

pub(super) fn validate(Settings { gcm, tls, .. }: &Settings) -> Result<(), ValidationError> {
    for (index, Sender { id, api_key }) in gcm.senders.iter().enumerate() {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        let earlier = |is_same: &dyn Fn(&Sender) -> bool| gcm.senders[..index].iter().any(is_same);
        let error = if !(1..=ID_BYTES_MAX).contains(&id.len()) || !id.bytes().all(is_plain) {
            SenderError::MalformedId
        } else if api_key.is_empty() || !api_key.fits_in_header() {
            SenderError::MalformedApiKey
        } else if earlier(&|other| other.id == *id) {
            SenderError::DuplicateId
        } else if earlier(&|other| other.api_key.matches(api_key.expose())) {
            SenderError::DuplicateApiKey
        } else {
            continue;
        };
        return Err(ValidationError::Sender { index, error });
    }
    if gcm.connections == 0 {
        Err(ValidationError::Zero("gcm.connections"))
    } else if !(1..=1000).contains(&gcm.window) {
        Err(ValidationError::OutOfRange { setting: "gcm.window", min: 1, max: 1000 })
    } else if gcm.xmpp_listen.is_some() && !tls.has_certificate() {
        Err(ValidationError::NeedsCertificate("gcm.xmpp_listen"))
    } else {
        Ok(())
    }
}
