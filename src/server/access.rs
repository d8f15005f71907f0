//! Builds the fleets and their CA certificates, which decide who may sign in. A start and each reload do this.

use std::sync::Arc;

use rustls::ServerConfig;

use super::error::ServerError;
use crate::config::Settings;
use crate::model::FleetId;
use crate::store::{FleetTable, Fleets};
use crate::wire::tls::{self, Certificate, ClientAuthorities, Tickets};

pub struct Access {
    pub fleets: Arc<Fleets>,
    pub authorities: Arc<ClientAuthorities<FleetId>>,
}

impl Access {
    /// Builds them from the settings, without installing them.
    pub fn prepare(settings: &Settings, table: &FleetTable) -> Result<Self, ServerError> {
        let authorities = read_authorities(settings)?.into();
        let fleets = table.prepare(settings)?;
        Ok(Self { fleets, authorities })
    }

    /// Returns the TLS configuration for `tls.listen`, if that is set.
    pub fn tls_config(
        &self,
        settings: &Settings,
        certificate: &Arc<Certificate>,
        tickets: &Tickets,
    ) -> Result<Option<Arc<ServerConfig>>, ServerError> {
        let configure = |_| tls::device_config(certificate, &self.authorities, tickets);
        Ok(settings.tls.listen.map(configure).transpose()?)
    }
}

fn read_authorities(settings: &Settings) -> Result<ClientAuthorities<FleetId>, ServerError> {
    let mut authorities = ClientAuthorities::default();
    for (index, fleet) in settings.fleets.iter().enumerate() {
        if let Some(path) = &fleet.client_ca {
            authorities.add(FleetId::of(&fleet.name), (&format!("fleets[{index}].client_ca"), path))?;
        }
    }
    Ok(authorities)
}
