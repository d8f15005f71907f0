//! What a store answers to a request.

use bytes::Bytes;

use super::Versions;
use super::fleet::{Claim, FleetCount, Listing, NameMatches, NameRecord};
use super::page::{HeldBack, Page};
use super::profile::{Contents, Profile};
use super::refusal::Refusal;
use super::stream::{Backlog, ItemPage};
use super::trace::Status;
use crate::mailbox::metadata::Metadata;
use crate::model::{Address, DeviceId, Enrolment, MessageId, Naming, Timestamp};

pub type Reply = Result<Answer, Refusal>;

#[derive(Debug)]
pub enum Answer {
    Done,
    Device(DeviceId),
    Page(Page),
    Released(HeldBack),
    Added(MessageId),
    /// The result for each app of a multicast, in order.
    Each(Vec<Result<MessageId, Refusal>>),
    Versions(Versions),
    Addresses(Vec<Address>),
    Members(Vec<DeviceId>),
    SenderKey(Bytes),
    Items(ItemPage),
    Backlog(Backlog),
    Metadata(Box<Metadata>),
    /// The time since which every node has made credentials with this node's secret. Only one node is given the time.
    Rotation(Option<Timestamp>),
    Contents(Box<Contents>),
    Profile(Box<Profile>),
    Records(Vec<(u128, Bytes)>),
    Enrolled(Enrolment, Option<Box<Naming>>),
    Claim(Box<Claim>),
    Name(Box<NameRecord>),
    Census(Vec<FleetCount>),
    Listing(Box<Listing>),
    Matches(Box<NameMatches>),
    Status(Box<Status>),
}
