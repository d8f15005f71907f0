//! Makes what decides who may sign in of the settings, at a start and at each reload.

use std::sync::Arc;

use rustls::ServerConfig;

use crate::config::Settings;
use crate::model::FleetId;
use crate::store::{FleetTable, Fleets};
use crate::wire::tls::{self, Certificate, ClientAuthorities};

#[derive(Clone)]
pub struct Access {
    pub fleets: Arc<Fleets>,
    pub authorities: Arc<ClientAuthorities<FleetId>>,
    /// For `tls.listen`.
    pub tls: Option<Arc<ServerConfig>>,
}

impl Access {
    /// It changes nothing.
    pub fn prepare(
        settings: &Settings,
        table: &FleetTable,
        certificate: &Arc<Certificate>,
        replaces: Option<&Self>,
    ) -> Result<Self, String> {
        let authorities = read_authorities(settings)?;
        // A session that began while no certificate was asked for would be resumed without one.
        let replaces = replaces.filter(|old| authorities.is_empty() || !old.authorities.is_empty());
        let configure =
            |_| tls::device_config(certificate, &authorities, replaces.and_then(|old| old.tls.as_deref()));
        let tls = settings.tls.listen.map(configure).transpose()?;
        Ok(Self { fleets: table.prepare(settings)?, authorities: authorities.into(), tls })
    }
}

fn read_authorities(settings: &Settings) -> Result<ClientAuthorities<FleetId>, String> {
    let mut authorities = ClientAuthorities::default();
    for (index, fleet) in settings.fleets.iter().enumerate() {
        if let Some(path) = &fleet.client_ca {
            authorities.add(FleetId::of(&fleet.name), (&format!("fleets[{index}].client_ca"), path))?;
        }
    }
    Ok(authorities)
}
