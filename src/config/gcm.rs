//! The application servers that may send GCM messages, and how they connect.

use std::net::SocketAddr;

use super::{Secret, Settings};

const ID_BYTES_MAX: usize = 64;

settings! {
    /// GCM's XMPP and HTTP interfaces.
    Gcm {
        /// The Cloud Connection Server, behind TLS with `tls.cert` and `tls.key`. Off until set.
        xmpp_listen: Option<SocketAddr> = None,
        /// XMPP connections of one sender.
        connections: usize = 1_000,
        /// Upstream messages and receipts that one connection may leave unacknowledged.
        window: usize = 100,
        /// Who may send. With none, no device can register.
        senders: Vec<Sender> = Vec::new(),
    }
}

settings! {
    /// One `[[gcm.senders]]` table.
    Sender {
        /// What devices register with, and the user name of XMPP.
        id: String = String::new(),
        /// HTTP's `Authorization: key=…`, and the password of XMPP. Required.
        api_key: Secret = Secret::default(),
    }
}

pub(super) fn validate(Settings { gcm, tls, .. }: &Settings) -> Result<(), String> {
    for (index, Sender { id, api_key }) in gcm.senders.iter().enumerate() {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        let earlier = |is_same: &dyn Fn(&Sender) -> bool| gcm.senders[..index].iter().any(is_same);
        let fault = if !(1..=ID_BYTES_MAX).contains(&id.len()) || !id.bytes().all(is_plain) {
            "id must be 1 to 64 letters, digits, dots, dashes or underscores, with no @ part"
        } else if api_key.is_empty() || !api_key.expose().bytes().all(|byte| byte.is_ascii_graphic()) {
            "api_key must be ASCII with no spaces; make one with `openssl rand -hex 32`"
        } else if earlier(&|other| other.id == *id) {
            "id is an earlier sender's too; remove one"
        } else if earlier(&|other| other.api_key.matches(api_key.expose())) {
            "api_key is an earlier sender's too; HTTP tells senders apart by it, so give each its own"
        } else {
            continue;
        };
        return Err(format!("gcm.senders[{index}].{fault}"));
    }
    if gcm.connections == 0 {
        Err("gcm.connections must be more than 0".into())
    } else if !(1..=1000).contains(&gcm.window) {
        Err("gcm.window must be from 1 to 1000".into())
    } else if gcm.xmpp_listen.is_some() && (tls.cert.is_none() || tls.key.is_none()) {
        Err("gcm.xmpp_listen needs a certificate: set tls.cert and tls.key to its PEM files".into())
    } else {
        Ok(())
    }
}
