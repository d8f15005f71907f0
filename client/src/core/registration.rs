//! Registers every subscription again on each connection, since the server may have forgotten the device meanwhile.

use std::io;
use std::net::Ipv4Addr;
use std::time::Duration;

use serde_json::{Value, json};

use super::Core;
use super::connection::{Call, Connection};
use super::disconnect::{Disconnect, FAILURES_FOR_OVERLOAD};
use crate::{Error, Event, GCM, NOTIFY, Network, WEBPUSH};

impl Core {
    pub(super) fn register_all(&mut self, connection: &mut Connection) {
        let (config, state) = (&self.config, &self.state);
        if let Some((sender, app)) = &config.gcm {
            connection.call(GCM, "register", app, json!({"sender": sender, "category": app}));
        }
        if state.uatoken.is_some() || config.sleep.is_some() || !config.applications.is_empty() {
            let mut data = state.uatoken.as_ref().map_or(json!({}), |uatoken| json!({"uatoken": uatoken}));
            // A port that is bound on IPv4 hears nothing at an IPv6 address.
            if let Some((address, network)) = &config.sleep
                && !(address.ip() == Ipv4Addr::UNSPECIFIED && connection.local.is_ipv6())
            {
                let ip = if address.ip().is_unspecified() { connection.local } else { address.ip() };
                data["interface"] = json!({"ip": ip, "port": address.port()});
                data["mobilenetwork"] = match network {
                    Network::Mobile(mcc, mnc) => json!({"mcc": mcc, "mnc": mnc}),
                    Network::Named(netid) => json!({"netid": netid}),
                };
            }
            connection.call(NOTIFY, "registerUA", NOTIFY, json!({"data": data}));
        }
        for (pbkbase64, watoken) in &config.applications {
            let watoken = watoken.as_ref().unwrap_or(&state.watoken);
            let frame = json!({"data": {"watoken": watoken, "pbkbase64": pbkbase64}});
            connection.call(NOTIFY, "registerWA", watoken, frame);
        }
        if !config.channels.is_empty() {
            connection.call(WEBPUSH, "hello", WEBPUSH, json!({"use_webpush": true}));
        }
        for (channel_id, key) in &config.channels {
            connection.call(WEBPUSH, "register", channel_id, json!({"channelID": channel_id, "key": key}));
        }
        self.emit_connected_if_done(connection);
    }

    pub(super) fn on_reply(
        &mut self,
        connection: &mut Connection,
        frame: &Value,
        now: Duration,
    ) -> Result<(), Disconnect> {
        // A frame that does not answer the oldest request is ignored.
        let Some(call) = connection.calls.pop_front_if(|call| frame["messageType"] == call.message_type)
        else {
            return Ok(());
        };
        let status = frame["statusCode"].as_u64().or(frame["status"].as_u64());
        let reason =
            self.config.sanitize(frame["reason"].as_str().or(frame["error"].as_str()).unwrap_or("no reason"));
        match status.ok_or(Disconnect::protocol_error("a reply with no status"))? {
            200 => self.on_success(connection, &call, frame, now)?,
            401 if connection.signed_in_at.is_none() => {
                return Err(Disconnect::Halted(Error::IdentityRejected));
            }
            400..500 if connection.signed_in_at.is_some() => self.reject(&call.name, &reason),
            _ => return Err(Disconnect::Lost(io::Error::other(reason), FAILURES_FOR_OVERLOAD / 2)),
        }
        self.emit_connected_if_done(connection);
        Ok(())
    }

    fn on_success(
        &mut self,
        connection: &mut Connection,
        call: &Call,
        frame: &Value,
        now: Duration,
    ) -> Result<(), Disconnect> {
        let field = match (call.service, call.message_type) {
            (GCM, "register") => "registration_id",
            (NOTIFY, "registerWA") => "url",
            (WEBPUSH, "register") => "pushEndpoint",
            (NOTIFY, "registerUA") => {
                connection.may_sleep = frame["pushMode"] == "udp" && self.config.sleep.is_some();
                if connection.signed_in_at.is_none() {
                    self.on_signed_in(connection, now);
                }
                return Ok(());
            }
            (GCM, "unsubscribe") => {
                self.state.topics.retain(|topic| *topic != call.name);
                self.is_unsaved = true;
                return Ok(());
            }
            _ => return Ok(()),
        };
        let address =
            frame[field].as_str().ok_or(Disconnect::protocol_error("a registration with no address"))?;
        let service = call.service;
        // Several applications may share one WAToken and differ only by their keys, so their URLs tell them apart.
        let key = if service == NOTIFY { address } else { &call.name };
        if self.mark_reported(service, key, address) {
            self.emit(Event::Registered { service, name: call.name.clone(), address: address.into() });
        }
        if service == GCM {
            connection.registration_id = Some(address.into());
            self.sync_topics(connection, address);
        }
        Ok(())
    }

    /// Subscribes to the configured topics, and unsubscribes from saved ones that are not configured. A topic is
    /// saved before it is requested, so that it can be unsubscribed later even if no reply arrives.
    fn sync_topics(&mut self, connection: &mut Connection, registration_id: &str) {
        for topic in &self.config.topics {
            if !self.state.topics.contains(topic) {
                self.state.topics.push(topic.clone());
                self.is_unsaved = true;
            }
        }
        for topic in &self.state.topics {
            let message_type = if self.config.topics.contains(topic) { "subscribe" } else { "unsubscribe" };
            connection.call(
                GCM,
                message_type,
                topic,
                json!({"registration_id": registration_id, "topic": topic}),
            );
        }
    }

    pub(super) fn on_call_refused(&mut self, connection: &mut Connection, reason: &str) {
        if let Some(call) = connection.calls.pop_front() {
            self.reject(&call.name, reason);
            self.emit_connected_if_done(connection);
        }
    }

    pub(super) fn reject(&mut self, name: &str, reason: &str) {
        self.emit(Event::Rejected { name: name.into(), reason: self.config.sanitize(reason) });
    }

    fn emit_connected_if_done(&mut self, connection: &Connection) {
        if connection.calls.is_empty() {
            self.emit(Event::Connected { may_sleep: connection.may_sleep });
        }
    }
}
