//! Copies one store to another, using only the requests that every store supports.

use std::collections::HashSet;
use std::fmt;
use std::time::Duration;

use super::{Answer, BlockingClient, Contents, FleetRequest, Namespace, Refusal, Reply, Request};
use crate::model::{DeviceId, NameDigest, Stream};

/// The whole mailboxes of this many devices are in memory at once.
const DEVICES_AT_ONCE: usize = 256;

const FAN_OUTS_CHECK_EVERY: Duration = Duration::from_millis(100);

/// Each message is one line, with the cause and the cure. TO is the name of the command's argument.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum CopyError {
    #[error("TO is not empty; give a new directory, database or redis.prefix")]
    NotEmpty,
    #[error("cannot read a store: {cause}; mend that, empty TO, and copy again")]
    Read { refusal: Refusal, cause: String },
    #[error("cannot write to TO: {cause}; mend that, empty TO, and copy again")]
    Write { refusal: Refusal, cause: String },
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Copied {
    pub devices: usize,
    pub subscriptions: usize,
    pub messages: usize,
    pub items: usize,
}

impl fmt::Display for Copied {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { devices, subscriptions, messages, items } = self;
        write!(
            f,
            "{devices} devices, {subscriptions} subscriptions, {messages} messages, and {items} upstream messages and events"
        )
    }
}

/// Copies everything in `from` to `to`, which must be empty.
pub fn copy(from: &BlockingClient, to: &BlockingClient) -> Result<Copied, CopyError> {
    check_empty(to)?;
    // The metadata goes first, since every time that is copied after it is by the source's clock.
    if let Answer::Metadata(metadata) = read(from, Request::Metadata)? {
        write(to, [Request::SetMetadata { metadata, time: from.store.clock().now().time }])?;
    }
    // This first pass also waits for fan-outs, so that no mailbox is copied before a broadcast has reached it.
    let mut streams = HashSet::new();
    for_each_page(from, |contents| {
        streams.extend(contents.streams);
        Ok(())
    })?;

    let mut copied = Copied::default();
    for_each_page(from, |contents| {
        for devices in contents.devices.chunks(DEVICES_AT_ONCE) {
            copy_devices(from, to, devices, &mut copied)?;
        }
        Ok(())
    })?;
    // Names go after devices, since restoring a device writes a record for its name that lacks the name's codes.
    for_each_page(from, |contents| copy_names(from, to, &contents.names))?;
    for stream in streams {
        copied.items += copy_stream(from, to, stream)?;
    }
    write(to, unlisted_records(from)?)?;
    Ok(copied)
}

fn check_empty(client: &BlockingClient) -> Result<(), CopyError> {
    for_each_page(client, |Contents { devices, names, streams, .. }| {
        let is_empty = devices.is_empty() && names.is_empty() && streams.is_empty();
        if is_empty { Ok(()) } else { Err(CopyError::NotEmpty) }
    })?;
    if unlisted_records(client)?.is_empty() { Ok(()) } else { Err(CopyError::NotEmpty) }
}

fn copy_devices(
    from: &BlockingClient,
    to: &BlockingClient,
    devices: &[DeviceId],
    copied: &mut Copied,
) -> Result<(), CopyError> {
    let replies =
        from.request_all(devices.iter().map(|&device| Request::Inspect { device, page_bytes: usize::MAX }));
    let mut requests = Vec::new();
    for (&device, reply) in devices.iter().zip(replies) {
        if !matches!(reply, Err(Refusal::Unknown))
            && let Answer::Profile(profile) = check_read(from, reply)?
            && profile.is_stored
        {
            copied.devices += 1;
            copied.subscriptions += profile.subscriptions.len();
            copied.messages += profile.page.mail.len();
            requests.push(Request::Restore { device, profile });
        }
    }
    write(to, requests)
}

fn copy_names(from: &BlockingClient, to: &BlockingClient, names: &[NameDigest]) -> Result<(), CopyError> {
    let mut requests = Vec::new();
    for reply in from.request_all(names.iter().map(|&name| FleetRequest::ReadName { name }.into())) {
        if !matches!(reply, Err(Refusal::UnknownName))
            && let Answer::Name(record) = check_read(from, reply)?
        {
            requests.push(FleetRequest::RestoreName { record: *record }.into());
        }
    }
    write(to, requests)
}

/// Returns the number of items copied.
fn copy_stream(from: &BlockingClient, to: &BlockingClient, stream: Stream) -> Result<usize, CopyError> {
    let mut next = Some(0);
    let mut count = 0;
    while let Some(position) = next
        && let Answer::Items(run) = read(from, Request::Read { stream, from: position, limit: usize::MAX })?
    {
        next = run.more.then_some(run.next);
        count += run.items.len();
        write(to, run.items.into_iter().map(|(_, item)| Request::Append { stream, item }))?;
    }
    Ok(count)
}

/// Lists a store's contents a page at a time. If a broadcast is still fanning out, it waits and starts again
/// from the first page.
fn for_each_page(
    client: &BlockingClient,
    mut handle: impl FnMut(Contents) -> Result<(), CopyError>,
) -> Result<(), CopyError> {
    let mut from = None;
    loop {
        let Answer::Contents(mut contents) = read(client, Request::Contents { from: from.take() })? else {
            return Ok(());
        };
        if contents.is_fanning_out {
            std::thread::sleep(FAN_OUTS_CHECK_EVERY);
            continue;
        }
        from = contents.next.take();
        handle(*contents)?;
        if from.is_none() {
            return Ok(());
        }
    }
}

/// Returns the requests that restore what [`Contents`] does not list: broadcasts' versions, and the links' records.
fn unlisted_records(client: &BlockingClient) -> Result<Vec<Request>, CopyError> {
    let mut requests = Vec::new();
    if let Answer::Versions(versions) = read(client, Request::Versions)? {
        for (name, version) in versions {
            requests.push(Request::SetVersion { name, version: Some(version) });
        }
    }
    for namespace in [Namespace::Local, Namespace::Monitors] {
        let mut after = None;
        while let Answer::Records(records) = read(client, Request::Scan { namespace, after })?
            && let Some((last, _)) = records.last()
        {
            after = Some(*last);
            for (label, value) in records {
                requests.push(Request::Put { namespace, label, value: Some(value) });
            }
        }
    }
    Ok(requests)
}

fn read(client: &BlockingClient, request: Request) -> Result<Answer, CopyError> {
    check_read(client, client.request(request))
}

fn check_read(client: &BlockingClient, reply: Reply) -> Result<Answer, CopyError> {
    client.discard_notices();
    reply.map_err(|refusal| CopyError::Read { refusal, cause: client.explain(refusal) })
}

fn write(client: &BlockingClient, requests: impl IntoIterator<Item = Request>) -> Result<(), CopyError> {
    client.discard_notices();
    for reply in client.request_all(requests) {
        reply.map_err(|refusal| CopyError::Write { refusal, cause: client.explain(refusal) })?;
    }
    Ok(())
}
