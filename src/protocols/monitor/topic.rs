//! Gives each kind of event its resource and its operation, and reads a `monTopic`, which selects by those.

use crate::model::{EventKind, EventKinds, Filter, Topic};

/// The limit on one monitor's topics, since the store's thread matches every event against each.
const TOPICS_MAX: usize = 64;

/// Digi Remote Manager's other resources. A client written for it may ask for them, and gets no events.
const UNSUPPORTED: [&str; 19] = [
    "Alarm",
    "AlarmStatus",
    "AlarmTemplate",
    "CLIEvent",
    "DataStream",
    "DeviceInterface",
    "DeviceMetaData",
    "DiaChannelDataFull",
    "FileData",
    "FileDataCore",
    "Job",
    "JobResult",
    "NetworkInterface",
    "Schedule",
    "Task",
    "XbeeAttributeCore",
    "XbeeAttributeDataCore",
    "XbeeCore",
    "XbeeEventDataCore",
];

#[derive(Debug, thiserror::Error)]
pub enum TopicError {
    #[error("list {TOPICS_MAX} topics at most")]
    TooMany,
    #[error("write a topic's one filter like DataPoint[U] or [operation=C,U]DataPoint")]
    BadFilter,
    #[error("{:?} is not a resource; use {}", .0, resources().join(", "))]
    UnknownResource(String),
    #[error("{0:?} is not an operation; use C, U or D")]
    UnknownOperation(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Insertion,
    Update,
    Deletion,
}

/// The start of an event's topic.
pub fn resource_of(kind: EventKind) -> &'static str {
    match kind {
        EventKind::Connected
        | EventKind::Asleep
        | EventKind::Awake
        | EventKind::Away
        | EventKind::Forgotten => "DeviceCore",
        EventKind::Data => "DataPoint",
        EventKind::Subscribed | EventKind::Unsubscribed => "Subscription",
        EventKind::Accepted
        | EventKind::Acknowledged
        | EventKind::Replaced
        | EventKind::Expired
        | EventKind::Withdrawn
        | EventKind::Discarded => "Message",
        EventKind::WakeSent | EventKind::WakeAnswered | EventKind::WakeGivenUp => "WakeUp",
    }
}

/// The resources that have events.
fn resources() -> Vec<&'static str> {
    let mut resources: Vec<_> = EventKind::ALL.iter().map(|kind| resource_of(*kind)).collect();
    resources.dedup();
    resources
}

pub fn operation_of(kind: EventKind) -> Operation {
    match kind {
        EventKind::Connected
        | EventKind::Asleep
        | EventKind::Awake
        | EventKind::Away
        | EventKind::WakeAnswered
        | EventKind::WakeGivenUp => Operation::Update,
        EventKind::Forgotten
        | EventKind::Unsubscribed
        | EventKind::Acknowledged
        | EventKind::Replaced
        | EventKind::Expired
        | EventKind::Withdrawn
        | EventKind::Discarded => Operation::Deletion,
        EventKind::Data | EventKind::Subscribed | EventKind::Accepted | EventKind::WakeSent => {
            Operation::Insertion
        }
    }
}

/// Reads a list like `DeviceCore,DataPoint/5d1f[U],[operation=C,D]Message`.
pub fn parse(text: &str) -> Result<Filter, TopicError> {
    let mut is_bracketed = false;
    let topics = text.split(|character| {
        is_bracketed = character == '[' || is_bracketed && character != ']';
        character == ',' && !is_bracketed
    });
    let topics = topics.take(TOPICS_MAX + 1).map(read_topic).collect::<Result<Vec<_>, _>>()?;
    if topics.len() > TOPICS_MAX {
        return Err(TopicError::TooMany);
    }
    Ok(Filter(topics))
}

fn read_topic(text: &str) -> Result<Topic, TopicError> {
    let (path, operations) = match text.split_once('[').map(|(before, rest)| (before, rest.split_once(']'))) {
        Some((before, Some((inside, after)))) => ([before.trim(), after.trim()].concat(), Some(inside)),
        _ => (text.trim().into(), None),
    };
    if path.contains(['[', ']']) {
        return Err(TopicError::BadFilter);
    }
    let operations = operations.map(read_operations).transpose()?;
    let (resource, prefix) = path.split_once('/').unwrap_or((&path, ""));
    if !resources().iter().chain(&UNSUPPORTED).any(|name| name.eq_ignore_ascii_case(resource)) {
        return Err(TopicError::UnknownResource(resource.into()));
    }
    // Digi's own example expects insertions from `DataPoint[U]`.
    let is_wanted = |kind: EventKind, wanted: &Vec<Operation>| {
        wanted.contains(&operation_of(kind)) || kind == EventKind::Data && wanted.contains(&Operation::Update)
    };
    let kinds = EventKinds::such_that(|kind| {
        resource_of(kind).eq_ignore_ascii_case(resource)
            && operations.as_ref().is_none_or(|wanted| is_wanted(kind, wanted))
    });
    // A device id matches in either case, but a service's name is case-sensitive.
    let (id, service) = prefix.split_at(prefix.find('/').unwrap_or(prefix.len()));
    let service = if kinds.includes(EventKind::Data) { service } else { service.trim_end_matches('/') };
    Ok(Topic { kinds, prefix: id.to_ascii_lowercase() + service })
}

fn read_operations(text: &str) -> Result<Vec<Operation>, TopicError> {
    let letters =
        text.split_once('=').filter(|(key, _)| key.trim() == "operation").map_or(text, |(_, rest)| rest);
    let read = |letter: &str| match letter.trim() {
        "C" | "c" => Ok(Operation::Insertion),
        "U" | "u" => Ok(Operation::Update),
        "D" | "d" => Ok(Operation::Deletion),
        other => Err(TopicError::UnknownOperation(other.into())),
    };
    letters.split(',').map(read).collect()
}

#[cfg(test)]
mod tests {
    use std::cell::OnceCell;

    use proptest::prelude::*;

    use super::*;
    use crate::model::{DeviceId, Event, EventDetail};

    const ID: &str = "abababab-abab-abab-abab-abababababab";

    /// The kinds of event that the filter for `topics` lets through.
    fn admitted(topics: &str) -> Vec<EventKind> {
        let filter = parse(topics).unwrap();
        let admits = |kind: &EventKind| {
            let detail =
                if *kind == EventKind::Data { EventDetail::data("CHAT", "") } else { EventDetail::None };
            let admits = filter
                .matches(&Event { device: DeviceId([0xab; 16]), kind: *kind, detail }, &OnceCell::new());
            assert!(!admits || filter.kinds().includes(*kind));
            admits
        };
        EventKind::ALL.iter().copied().filter(admits).collect()
    }

    #[test]
    fn operations_are_written_before_or_after_the_resource() {
        assert_eq!(admitted("Subscription"), [EventKind::Subscribed, EventKind::Unsubscribed]);
        assert_eq!(admitted("DeviceCore[D], Message[C]"), [EventKind::Forgotten, EventKind::Accepted]);
        assert_eq!(
            admitted("[operation=C,U]Subscription,[operation=D]DeviceCore"),
            [EventKind::Forgotten, EventKind::Subscribed]
        );
        assert_eq!(admitted("DataPoint[U],Subscription[U],XbeeCore,FileData/x"), [EventKind::Data]);
        assert_eq!(admitted("DataPoint[D]"), []);
    }

    #[test]
    fn a_subtopic_is_a_prefix() {
        for topic in ["DataPoint/", "DataPoint/ABAB[C]", "DataPoint[C]/abab", &format!("DataPoint/{ID}/CHAT")]
        {
            assert_eq!(admitted(topic), [EventKind::Data], "{topic}");
        }
        assert_eq!(admitted(&format!("Message[C]/{ID}/")), [EventKind::Accepted]);
        assert_eq!(admitted(&format!("DeviceCore/ac,DataPoint/{ID}/chat,Message/{ID}/CHAT")), []);
    }

    #[test]
    fn a_mistake_is_explained() {
        for (topics, says) in [
            ("Devices", "use DeviceCore, DataPoint, Subscription, Message, WakeUp"),
            ("DeviceCore,", "\"\" is not a resource"),
            ("DeviceCore[X]", "not an operation"),
            ("[group=a]DeviceCore", "not an operation"),
            ("DeviceCore[U", "one filter"),
            ("[C]Message[D]", "one filter"),
            (&["Message"; TOPICS_MAX + 1].join(","), "64 topics"),
        ] {
            let error = parse(topics).unwrap_err().to_string();
            assert!(error.contains(says), "{topics}: {error}");
        }
    }

    proptest! {
        #[test]
        fn a_list_admits_what_its_topics_do(
            topics in prop::collection::vec(
                r"(\[operation=[CUD],[CUD]\])?(Message|DataPoint|WakeUp|Job)(/a[ab]?)?", 1..6,
            ),
        ) {
            let is_admitted = |kind: &&EventKind| topics.iter().any(|topic| admitted(topic).contains(kind));
            let expected: Vec<_> = EventKind::ALL.iter().filter(is_admitted).copied().collect();
            prop_assert_eq!(admitted(&topics.join(",")), expected);
        }

        #[test]
        fn any_text_is_read_or_refused_in_one_line(text in r"(Message|operation|[\[\],/=CUé \n]){0,12}") {
            prop_assert!(!parse(&text).is_err_and(|error| error.to_string().contains('\n')));
        }
    }
}
