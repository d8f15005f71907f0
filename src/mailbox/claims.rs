//! Assigns each item of a sender's stream to one node of a cluster, since every node may have a reader.
//!
//! A node holds the items that it has read until it removes them, releases them, or dies. A monitor's stream has
//! one reader in the whole cluster, so it needs no claims. Nor does any stream outside a cluster.

use std::collections::BTreeSet;

use super::cluster::Membership;
use super::key::Key;
use super::records::Claims;
use super::request::ItemPage;
use super::signal::Signal;
use super::streams;
use super::transaction::{Error, Transaction};
use crate::model::{Item, Position, Stream};

/// The most released items that one read looks at.
const RELEASED_PER_READ: usize = 256;

/// Returns `None` for a stream that needs no claims.
fn load<'a>(tx: &Transaction<'a>, stream: Stream) -> Result<Option<(&'a Membership, Claims)>, Error> {
    let (Some(cluster), Stream::Upstream(_)) = (tx.cx.cluster, stream) else { return Ok(None) };
    Ok(Some((cluster.nodes, tx.get(Key::CLAIMS.stream(stream))?.unwrap_or_default())))
}

fn save(tx: &mut Transaction, stream: Stream, mut claims: Claims) -> Result<(), Error> {
    claims.held.retain(|_, positions| !positions.is_empty());
    tx.set(Key::CLAIMS.stream(stream), (claims.frontier > 0).then_some(&claims))
}

/// Reads items and claims them for this node. A read `from` 0 also returns the items that the node already holds.
pub fn read(tx: &mut Transaction, stream: Stream, from: Position, limit: usize) -> Result<ItemPage, Error> {
    let Some((nodes, mut claims)) = load(tx, stream)? else { return streams::read(tx, stream, from, limit) };
    for (node, positions) in &mut claims.held {
        if nodes.is_dead(*node) || *node == nodes.own && from == 0 {
            claims.released.append(positions);
        }
    }

    let mut items = Vec::new();
    let released = std::iter::from_fn(|| claims.released.pop_first());
    tx.for_each(released.take(limit.min(RELEASED_PER_READ)), |tx, position| {
        let item = tx.get::<Item>(Key::ITEMS.stream(stream).position(position))?;
        if let Some(item) = item
            && item.expires_at > tx.time()
        {
            items.push((position, item));
        }
        Ok(())
    })?;
    let mut more = true;
    if claims.released.is_empty() {
        let unclaimed = streams::read(tx, stream, claims.frontier, limit - items.len())?;
        (claims.frontier, more) = (unclaimed.next, unclaimed.more);
        items.extend(unclaimed.items);
    }

    claims.held.entry(nodes.own).or_default().extend(items.iter().map(|(position, _)| position));
    save(tx, stream, claims)?;
    // The claims decide what is read next, so the reader needs no position to resume from.
    Ok(ItemPage { items, next: Position::MAX, more })
}

/// Removes items that this node holds or that are released. An item that another node holds is left alone.
pub fn remove(tx: &mut Transaction, stream: Stream, positions: &[Position]) -> Result<(), Error> {
    let Some((nodes, mut claims)) = load(tx, stream)? else { return streams::remove(tx, stream, positions) };
    let mut own = take_held(&mut claims, nodes, positions);
    for position in positions {
        if claims.released.remove(position) {
            own.insert(*position);
        }
    }
    streams::remove(tx, stream, &Vec::from_iter(own))?;
    save(tx, stream, claims)
}

/// Gives up this node's claims on these items, so that any node can read them.
pub fn release(tx: &mut Transaction, stream: Stream, positions: &[Position]) -> Result<(), Error> {
    let Some((nodes, mut claims)) = load(tx, stream)? else { return Ok(()) };
    let mut own = take_held(&mut claims, nodes, positions);
    claims.released.append(&mut own);
    tx.signal(Signal::Appended(stream));
    save(tx, stream, claims)
}

/// Removes these positions from this node's claims, and returns the ones that it held.
fn take_held(claims: &mut Claims, nodes: &Membership, positions: &[Position]) -> BTreeSet<Position> {
    let held = claims.held.entry(nodes.own).or_default();
    positions.iter().copied().filter(|position| held.remove(position)).collect()
}
