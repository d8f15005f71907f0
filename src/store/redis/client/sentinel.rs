//! Asks a Sentinel which server is the master.

use std::collections::HashMap;

use super::connection::Connection;
use super::error::ServerError;
use crate::config::Peer;

/// The master that one Sentinel names.
pub struct SentinelReport {
    /// Each failover raises the epoch, so a Sentinel that has missed one can be ignored.
    pub epoch: u64,
    pub master: Peer,
}

impl SentinelReport {
    pub async fn read(connection: &Connection, name: &str, is_tls: bool) -> Result<Self, ServerError> {
        let command = |what| redis::cmd("SENTINEL").arg(what).arg(name).take();
        let unknown =
            || ServerError::UnknownMasterName { server: connection.name.clone(), name: name.into() };
        // The epoch is read before the address, so that an old address is never paired with a new epoch.
        let fields = connection.query::<HashMap<String, String>>(&command("MASTER")).await;
        let address: Option<(String, u16)> = connection.query(&command("GET-MASTER-ADDR-BY-NAME")).await?;
        let (host, port) = address.ok_or_else(unknown)?;
        let epoch = fields?.get("config-epoch").and_then(|epoch| epoch.parse().ok()).unwrap_or(0);
        Ok(Self { epoch, master: Peer { host, port, is_tls } })
    }
}
