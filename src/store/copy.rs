//! Copies one store to another, by the requests that every store answers.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crossbeam::channel::{Receiver, Sender, unbounded};

use super::{
    Answer, Contents, FleetRequest, Job, Metadata, Namespace, Notice, NoticeSink, Refusal, Reply, Request,
    Store, StoreContext, Ticket,
};
use crate::config::Settings;
use crate::model::{DeviceId, NameDigest, Stream};

/// Whole mailboxes are in memory for this many at once.
const DEVICES_AT_ONCE: usize = 256;

const FAN_OUTS_CHECK_EVERY: Duration = Duration::from_millis(100);

/// A store's only user, who waits for its replies.
pub struct Client {
    pub store: Box<dyn Store>,
    pub notices: Receiver<Notice>,
    replies: Receiver<(usize, Reply)>,
}

#[derive(Clone)]
struct Post(Sender<(usize, Reply)>, Sender<Notice>);

impl NoticeSink for Post {
    fn send(&mut self, notice: Notice) {
        match notice {
            Notice::Reply(Ticket::Link(index), reply) => _ = self.0.send((index, reply)),
            other => _ = self.1.send(other),
        }
    }

    fn flush(&mut self) {}
}

impl Client {
    pub fn open(
        settings: &Arc<Settings>,
        open: impl FnOnce(StoreContext) -> Result<Box<dyn Store>, String>,
    ) -> Result<Self, String> {
        let ((reply, replies), (notice, notices)) = (unbounded(), unbounded());
        let sink = Box::new(move || Box::new(Post(reply.clone(), notice.clone())) as Box<dyn NoticeSink>);
        let context = StoreContext::bare(settings.clone(), sink);
        Ok(Self { store: open(context)?, notices, replies })
    }

    pub fn ask(&self, request: Request) -> Reply {
        self.ask_all([request]).pop().unwrap_or(Err(Refusal::Unavailable))
    }

    /// They are all under way at once, and their replies are in order.
    pub fn ask_all(&self, requests: impl IntoIterator<Item = Request>) -> Vec<Reply> {
        let submit = |(index, request)| {
            self.store.jobs()[0].push_or_wait(Job::new(request, Some(Ticket::Link(index))))
        };
        let count = requests.into_iter().enumerate().map(submit).count();
        self.store.jobs()[0].notify();
        let mut replies = Vec::from_iter(self.replies.iter().take(count));
        replies.sort_by_key(|(index, _)| *index);
        replies.into_iter().map(|(_, reply)| reply).collect()
    }

    fn write(&self, requests: impl IntoIterator<Item = Request>) -> Result<(), String> {
        self.notices.try_iter().count();
        self.ask_all(requests).into_iter().try_for_each(|reply| reply.map(drop)).map_err(|refusal| {
            format!("cannot write to TO: {}; mend that, empty TO, and copy again", self.explain(refusal))
        })
    }

    fn read(&self, reply: Reply) -> Result<Answer, String> {
        self.notices.try_iter().count();
        reply.map_err(|refusal| {
            format!("cannot read a store: {}; mend that, empty TO, and copy again", self.explain(refusal))
        })
    }

    pub fn explain(&self, refusal: Refusal) -> String {
        self.store.trouble().unwrap_or(refusal.cause().into())
    }

    /// Hands over its contents a part at a time. An accepted broadcast is first let reach everyone, which
    /// starts the list again.
    fn list(&self, mut take: impl FnMut(Contents) -> Result<(), String>) -> Result<(), String> {
        let mut from = None;
        loop {
            let reply = self.ask(Request::Contents { from: from.take() });
            let Answer::Contents(mut contents) = self.read(reply)? else { return Ok(()) };
            if contents.is_fanning_out {
                std::thread::sleep(FAN_OUTS_CHECK_EVERY);
                continue;
            }
            from = contents.next.take();
            take(*contents)?;
            if from.is_none() {
                return Ok(());
            }
        }
    }

    pub fn metadata(&self) -> Result<Box<Metadata>, Refusal> {
        match self.ask(Request::Metadata)? {
            Answer::Metadata(metadata) => Ok(metadata),
            _ => Err(Refusal::Unavailable),
        }
    }

    /// What is in no list: broadcasts' versions, and the links' records.
    fn settings(&self) -> Result<Vec<Request>, String> {
        let mut requests = Vec::new();
        if let Answer::Versions(versions) = self.read(self.ask(Request::Versions))? {
            requests.extend(
                versions
                    .into_iter()
                    .map(|(name, version)| Request::SetVersion { name, version: Some(version) }),
            );
        }
        for namespace in [Namespace::Local, Namespace::Monitors] {
            let mut after = None;
            while let Answer::Records(records) = self.read(self.ask(Request::Scan { namespace, after }))?
                && let Some((last, _)) = records.last()
            {
                after = Some(*last);
                requests.extend(records.into_iter().map(|(label, value)| Request::Put {
                    namespace,
                    label,
                    value: Some(value),
                }));
            }
        }
        Ok(requests)
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.store.close();
    }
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

/// The error is one line, with the cause and the cure.
pub fn copy(from: &Client, to: &Client) -> Result<Copied, String> {
    let expect_empty = |is_empty: bool| {
        is_empty
            .then_some(())
            .ok_or("TO is not empty; give a new directory, database or redis.prefix".to_owned())
    };
    to.list(|contents| {
        expect_empty(contents.devices.is_empty() && contents.names.is_empty() && contents.streams.is_empty())
    })?;
    expect_empty(to.settings()?.is_empty())?;
    // First, since every time that follows is by FROM's clock.
    if let Answer::Metadata(metadata) = from.read(from.ask(Request::Metadata))? {
        to.write([Request::SetMetadata { metadata, time: from.store.clock().now().time }])?;
    }
    // Once through first, so that no mailbox is copied while a fan-out has yet to reach it.
    let mut streams = HashSet::new();
    from.list(|contents| {
        streams.extend(contents.streams);
        Ok(())
    })?;

    let mut copied = Copied::default();
    from.list(|contents| {
        contents
            .devices
            .chunks(DEVICES_AT_ONCE)
            .try_for_each(|devices| copy_devices(from, to, devices, &mut copied))
    })?;
    // After the devices, each of which makes a record for its name that lacks the name's codes.
    from.list(|contents| copy_names(from, to, &contents.names))?;
    for stream in streams {
        copied.items += copy_stream(from, to, stream)?;
    }
    to.write(from.settings()?).map(|()| copied)
}

fn copy_devices(from: &Client, to: &Client, devices: &[DeviceId], copied: &mut Copied) -> Result<(), String> {
    let replies =
        from.ask_all(devices.iter().map(|&device| Request::Inspect { device, page_bytes: usize::MAX }));
    let mut requests = Vec::new();
    for (&device, reply) in
        devices.iter().zip(replies).filter(|(_, reply)| !matches!(reply, Err(Refusal::Unknown)))
    {
        if let Answer::Profile(profile) = from.read(reply)?
            && profile.is_stored
        {
            copied.devices += 1;
            copied.subscriptions += profile.subscriptions.len();
            copied.messages += profile.page.mail.len();
            requests.push(Request::Restore { device, profile });
        }
    }
    to.write(requests)
}

fn copy_names(from: &Client, to: &Client, names: &[NameDigest]) -> Result<(), String> {
    let mut requests = Vec::new();
    for reply in from.ask_all(names.iter().map(|&name| FleetRequest::ReadName { name }.into())) {
        if !matches!(reply, Err(Refusal::UnknownName))
            && let Answer::Name(record) = from.read(reply)?
        {
            requests.push(FleetRequest::RestoreName { record: *record }.into());
        }
    }
    to.write(requests)
}

fn copy_stream(from: &Client, to: &Client, stream: Stream) -> Result<usize, String> {
    let (mut next, mut count) = (Some(0), 0);
    while let Some(position) = next
        && let Answer::Run(run) =
            from.read(from.ask(Request::Read { stream, from: position, most: usize::MAX }))?
    {
        (next, count) = (run.more.then_some(run.next), count + run.items.len());
        to.write(run.items.into_iter().map(|(_, item)| Request::Append { stream, item }))?;
    }
    Ok(count)
}
