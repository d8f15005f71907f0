//! The checks that every command makes once its settings have been parsed.

use super::errors::{ValidationError, require_positive};
use super::{SHARDS_MAX, Settings, fleets, gcm, load_balancer, monitor, networks, peers, redis};

impl Settings {
    /// Checks the bounds that types cannot express, and the rules that span several settings.
    pub(super) fn validate(&self) -> Result<(), ValidationError> {
        let Self { limits, wakeup, tls, admin, .. } = self;
        let positive = [
            ("limits.payload", limits.payload.bytes() > 0),
            ("limits.webpush_payload", limits.webpush_payload.bytes() > 0),
            ("limits.http_head", limits.http_head.bytes() > 0),
            ("limits.http_headers", limits.http_headers > 0),
            ("limits.http_body", limits.http_body.bytes() > 0),
            ("limits.websocket_message", limits.websocket_message.bytes() > 0),
            ("limits.xmpp_stanza", limits.xmpp_stanza.bytes() > 0),
            ("limits.nesting", limits.nesting > 0),
            ("limits.request_timeout", !limits.request_timeout.is_zero()),
            ("limits.keep_alive", !limits.keep_alive.is_zero()),
            ("limits.sign_in_timeout", !limits.sign_in_timeout.is_zero()),
            ("limits.silence", !limits.silence.is_zero()),
            ("limits.ping_timeout", !limits.ping_timeout.is_zero()),
            ("limits.poll_wait", !limits.poll_wait.is_zero()),
            ("limits.send_timeout", !limits.send_timeout.is_zero()),
            ("limits.channel_unsent", limits.channel_unsent.bytes() > 0),
            ("limits.link_line", limits.link_line.bytes() > 0),
            ("channel.spool", self.channel.spool.bytes() > 0),
            ("channel.link_timeout", !self.channel.link_timeout.is_zero()),
            ("relay.backlog", self.relay.backlog.bytes() > 0),
            ("limits.subscription_messages", limits.subscription_messages > 0),
            ("limits.device_messages", limits.device_messages > 0),
            ("limits.upstream_messages", limits.upstream_messages > 0),
            ("limits.device_subscriptions", limits.device_subscriptions > 0),
            ("limits.store_size", limits.store_size.bytes() > 0),
            ("limits.absence", !limits.absence.is_zero()),
            ("limits.ttl", !limits.ttl.is_zero()),
            ("limits.buffer_memory", limits.buffer_memory.bytes() > 0),
            ("limits.store_queue", limits.store_queue.bytes() > 0),
            ("limits.store_timeout", !limits.store_timeout.is_zero()),
            ("upgrade.start_timeout", !self.upgrade.start_timeout.is_zero()),
            ("upgrade.pause_timeout", !self.upgrade.pause_timeout.is_zero()),
            ("wakeup.idle_close", !wakeup.idle_close.is_zero()),
            ("wakeup.retries", wakeup.retries.iter().all(|gap| !gap.is_zero())),
            ("wakeup.address_rate", wakeup.address_rate > 0),
            ("wakeup.network_rate", wakeup.network_rate > 0),
        ];
        require_positive(&positive)?;
        let at_most = [
            ("shards", usize::from(self.shards), usize::from(SHARDS_MAX)),
            ("threads", usize::from(self.threads), usize::from(SHARDS_MAX)),
            ("limits.http_headers", limits.http_headers, 4096),
            ("wakeup.retries", wakeup.retries.len(), 100),
        ];
        for (setting, value, max) in at_most {
            if value > max {
                return Err(ValidationError::TooMany { setting, value, max });
            }
        }
        if !(1024..=8192).contains(&self.notify.min_key_bits) {
            return Err(ValidationError::OutOfRange { setting: "notify.min_key_bits", min: 1024, max: 8192 });
        }
        if tls.listen.is_some() && !tls.has_certificate() {
            return Err(ValidationError::NeedsCertificate("tls.listen"));
        }
        if admin.listen.is_some_and(|address| !address.ip().is_loopback()) && admin.token.is_empty() {
            return Err(ValidationError::AdminNeedsToken);
        }
        peers::validate(self)?;
        load_balancer::validate(self)?;
        gcm::validate(self)?;
        fleets::validate(self)?;
        redis::validate(self)?;
        self.udp_push.validate()?;
        monitor::validate(self)?;
        networks::validate(&wakeup.networks)
    }
}
