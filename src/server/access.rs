//! Makes what decides who may sign in of the settings, at a start and at each reload.

use std::sync::Arc;

use rustls::ServerConfig;

use crate::config::Settings;
use crate::model::FleetId;
use crate::store::{FleetTable, Fleets};
use crate::wire::tls::{self, Certificate, ClientAuthorities, Tickets};

pub struct Access {
    pub fleets: Arc<Fleets>,
    pub authorities: Arc<ClientAuthorities<FleetId>>,
}

impl Access {
    /// It changes nothing.
    pub fn prepare(settings: &Settings, table: &FleetTable) -> Result<Self, String> {
        Ok(Self { authorities: read_authorities(settings)?.into(), fleets: table.prepare(settings)? })
    }

    /// For `tls.listen`, if that is set.
    pub fn tls_config(
        &self,
        settings: &Settings,
        certificate: &Arc<Certificate>,
        tickets: &Tickets,
    ) -> Result<Option<Arc<ServerConfig>>, String> {
        let configure = |_| tls::device_config(certificate, &self.authorities, tickets);
        settings.tls.listen.map(configure).transpose()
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
