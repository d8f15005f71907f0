//! More nodes beside the run's own server. Their settings are what makes a cluster of them.

use std::fs;

use anyhow::Result;

use super::{CERTIFICATE, Server, write_error};
use crate::control::Endpoint;
use crate::host;
use crate::options::Setup;
use crate::pool::Workload;

impl Server {
    /// Starts the other nodes that the workload asks for.
    pub fn add_nodes(mut self, setup: &Setup, workload: Workload) -> Result<Self> {
        if workload.nodes == 1 {
            return Ok(self);
        }
        let Some(first) = &self.own else { return Ok(self) };
        for _ in 1..workload.nodes {
            let Self { endpoint, own, .. } = Self::start_or_find(setup, workload)?;
            self.endpoint.others.push(endpoint.address);
            if let Some((ours, theirs)) = self.endpoint.xmpp.as_mut().zip(endpoint.xmpp) {
                ours.others.push(theirs.address);
            }
            self.others.extend(own);
        }
        // Each node has a certificate of its own, and the workers must trust them all.
        let certificates =
            self.others.iter().chain([first]).map(|own| host::read(own.launch.file(CERTIFICATE)));
        let roots = first.launch.file("roots.pem");
        fs::write(&roots, String::from_iter(certificates)).map_err(write_error)?;
        let Endpoint { tls, xmpp, .. } = &mut self.endpoint;
        for trust in tls.iter_mut().chain(xmpp.iter_mut().flat_map(|xmpp| &mut xmpp.tls)) {
            trust.roots = Some(roots.clone());
        }
        self.description = format!("{} nodes of {}", workload.nodes, self.description);
        Ok(self)
    }

    pub fn other_pids(&self) -> impl Iterator<Item = u32> {
        self.others.iter().map(|own| own.process.id())
    }

    /// Kills the last node without warning, for good.
    pub fn kill_node(&mut self) {
        self.others.pop();
    }
}
