//! The plain HTTP ports of the run's own nodes, as their logs name them.

use anyhow::{Context, Result, anyhow};

use super::{OwnProcess, Server};
use crate::api::Api;

const ADMIN: &str = "admin on http://";
const PUBLIC: &str = "listening on http://";

impl Server {
    /// The first node's admin port.
    pub fn admin(&self) -> Result<Api> {
        port(self.own.as_ref(), ADMIN)
    }

    /// The first node's port for senders. It has a plain one even if devices use TLS.
    pub fn public(&self) -> Result<Api> {
        port(self.own.as_ref(), PUBLIC)
    }

    /// Asks each node, as a load balancer would. The error is the first answer to `/readyz` that is not 200.
    pub fn check_readiness(&self) -> Result<()> {
        for own in self.own.iter().chain(&self.others) {
            let answer = port(Some(own), ADMIN)?.call("GET", "/readyz", "");
            answer.map_err(|why| anyhow!("a node was not ready: {why}"))?;
        }
        Ok(())
    }
}

fn port(own: Option<&OwnProcess>, words: &str) -> Result<Api> {
    let log = own.context("only the run's own server can be asked; leave out --target")?.launch.log();
    let address = log.lines().find_map(|line| line.split_once(words)?.1.trim().parse().ok());
    address
        .map(Api::new)
        .ok_or_else(|| anyhow!("the server did not log {words:?}; give --server a rouse binary"))
}
