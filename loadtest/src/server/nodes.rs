//! More nodes beside the run's own server. Their settings are what makes a cluster of them.

use std::fs;

use super::{CERTIFICATE, Server, unwritable};
use crate::host;
use crate::options::Setup;
use crate::orders::Endpoint;
use crate::pool::Cast;

impl Server {
    /// Starts as many more as the cast asks for.
    pub fn grow(mut self, setup: &Setup, cast: Cast) -> Result<Self, String> {
        let Some(first) = self.own.as_ref().filter(|_| cast.nodes > 1) else { return Ok(self) };
        for _ in 1..cast.nodes {
            let Self { endpoint, own, .. } = Self::obtain(setup, cast)?;
            self.endpoint.others.push(endpoint.address);
            if let Some((ours, theirs)) = self.endpoint.xmpp.as_mut().zip(endpoint.xmpp) {
                ours.others.push(theirs.address);
            }
            self.others.extend(own);
        }
        // Each has a certificate of its own.
        let certificates =
            self.others.iter().chain([first]).map(|own| host::read(own.launch.file(CERTIFICATE)));
        let roots = first.launch.file("roots.pem");
        fs::write(&roots, String::from_iter(certificates)).map_err(unwritable)?;
        let Endpoint { tls, xmpp, .. } = &mut self.endpoint;
        for trust in tls.iter_mut().chain(xmpp.iter_mut().flat_map(|xmpp| &mut xmpp.tls)) {
            trust.roots = Some(roots.clone());
        }
        self.description = format!("{} nodes of {}", cast.nodes, self.description);
        Ok(self)
    }

    pub fn other_pids(&self) -> impl Iterator<Item = u32> {
        self.others.iter().map(|own| own.process.id())
    }

    /// Kills the last one without warning, for good.
    pub fn kill_node(&mut self) {
        self.others.pop();
    }
}
