//! What a repair tells the operator.

use std::fmt;
use std::ops::{Range, RangeInclusive};
use std::path::PathBuf;

use crate::mailbox::Key;
use crate::model::{DeviceId, Stream};
use crate::store::copy::Copied;

pub enum Finding {
    // Damage to files.
    FlippedBit {
        file: PathBuf,
        offset: u64,
    },
    /// The file's checksum is wrong, but every needed record in it was read.
    Harmless(PathBuf),
    Missing(PathBuf),
    Manifest(PathBuf),
    /// The lost records lie between the keys `after` and `before`, where those are known.
    Unreadable {
        file: PathBuf,
        bytes: Range<u64>,
        after: Option<Key>,
        before: Option<Key>,
    },
    Shortened(PathBuf),
    Frames {
        folder: PathBuf,
        thread: usize,
        frames: RangeInclusive<u64>,
    },
    Format,
    Secret,

    // Losses among the records.
    Device {
        device: DeviceId,
        is_rebuilt: bool,
        subscriptions: usize,
        messages: usize,
    },
    Stream {
        stream: Stream,
        items: u64,
    },
    FanOut,
    Metadata,
    Record(Key),
}

impl Finding {
    fn may_have_lost_records(&self) -> bool {
        !matches!(self, Self::FlippedBit { .. } | Self::Harmless(_) | Self::Format | Self::Secret)
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::FlippedBit { file, offset } => {
                write!(f, "{}: corrected a flipped bit at byte {offset}", file.display())
            }
            Self::Harmless(file) => {
                write!(f, "{}: damaged, but not in any record that is needed", file.display())
            }
            Self::Missing(file) => write!(f, "{}: missing, or cannot be opened", file.display()),
            Self::Manifest(folder) => write!(
                f,
                "{}: its manifest is missing or damaged, so every file in it was read, and none can be known to be missing",
                folder.display()
            ),
            Self::Unreadable { file, bytes, after, before } => {
                write!(f, "{}: cannot read bytes {} to {}", file.display(), bytes.start, bytes.end)?;
                match (after.map(KeyOwner), before.map(KeyOwner)) {
                    (Some(after), Some(before)) => {
                        write!(f, ", which held the records between {after} and {before}")
                    }
                    (Some(after), None) => write!(f, ", which held its records after {after}"),
                    (None, Some(before)) => write!(f, ", which held its records before {before}"),
                    (None, None) => Ok(()),
                }
            }
            Self::Shortened(store) => write!(
                f,
                "{}: the file watermark says that it had later writes, so the end of its *.jnl is lost",
                store.display()
            ),
            Self::Frames { folder, thread, frames } => write!(
                f,
                "{}/{thread}-*.jnl: cannot read frames {} to {}",
                folder.display(),
                frames.start(),
                frames.end()
            ),
            Self::Format => {
                write!(f, "the file format is missing or damaged; the store was read as this version's")
            }
            Self::Secret => write!(
                f,
                "the file secret is missing or damaged, and secrets is not set; push URLs and tokens need the same \
                 secret as before, so restore that file to the new directory or set secrets"
            ),
            Self::Device { device, is_rebuilt: true, subscriptions: 0, messages: 0 } => write!(
                f,
                "device {}: its record was rebuilt from its subscriptions and mail",
                hex::encode(device.0)
            ),
            Self::Device { device, subscriptions, messages, .. } => write!(
                f,
                "device {}: lost {subscriptions} subscriptions and {messages} messages",
                hex::encode(device.0)
            ),
            Self::Stream { stream: Stream::Monitor(id), items } => {
                write!(f, "monitor {id}: lost {items} events")
            }
            Self::Stream { stream: Stream::Upstream(sender), items } => {
                write!(f, "the sender with the tag {}: lost {items} upstream messages", hex::encode(sender.0))
            }
            Self::FanOut => write!(f, "a broadcast that had yet to reach some of its devices is lost"),
            Self::Metadata => write!(
                f,
                "the store's own record is lost, so its time starts again from the calendar and it takes any secret"
            ),
            Self::Record(key) => write!(f, "cannot decode {}", KeyOwner(*key)),
        }
    }
}

/// Displays whose record a key is. Addresses are left out, since push URLs are made from them.
struct KeyOwner(Key);

impl fmt::Display for KeyOwner {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self(key) = self;
        let device = hex::encode(key.part::<16>(1));
        match key.kind() {
            b'd' => write!(f, "device {device}"),
            b'm' | b'p' | b'c' | b'g' => write!(f, "mail of device {device}"),
            b's' => write!(f, "a subscription of device {device}"),
            b'a' | b'j' => write!(f, "a shared address"),
            b'b' | b'f' | b'h' | b'n' => write!(f, "a broadcast"),
            b'e' | b'x' => write!(f, "a stream"),
            b'l' | b'w' => write!(f, "a monitor's or a link's record"),
            _ => write!(f, "one of the store's own records"),
        }
    }
}

#[derive(Default)]
pub struct Summary {
    pub saved: Copied,
    pub findings: usize,
    /// Whether any part of the store was unreadable. Its records may still have been found elsewhere.
    pub has_unreadable: bool,
    /// This and `lost_messages` count only the losses that devices' records reveal.
    pub lost_subscriptions: usize,
    pub lost_messages: usize,
}

pub struct Report<'a> {
    pub summary: Summary,
    on_finding: &'a mut dyn FnMut(Finding),
}

impl<'a> Report<'a> {
    pub fn new(on_finding: &'a mut dyn FnMut(Finding)) -> Self {
        Self { summary: Summary::default(), on_finding }
    }

    pub fn add(&mut self, finding: Finding) {
        self.summary.findings += 1;
        self.summary.has_unreadable |= finding.may_have_lost_records();
        if let Finding::Device { subscriptions, messages, .. } = finding {
            self.summary.lost_subscriptions += subscriptions;
            self.summary.lost_messages += messages;
        }
        (self.on_finding)(finding);
    }
}
