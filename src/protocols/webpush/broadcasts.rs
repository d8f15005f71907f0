//! Broadcasts: names that a browser follows in order to hear when their version changes. They carry no
//! payload and use no mailbox, since a device says at each hello which versions it has.

use crate::protocols::Frames;
use crate::protocols::dialect::Following;
use crate::store::{VERSIONS_MAX, Versions};
use crate::wire::json::{Object, Value};

/// The versions that a device says it has.
pub struct DeviceVersions(Vec<(String, String)>);

impl DeviceVersions {
    /// Enough for every name that can exist, and as many that do not.
    const NAMES_MAX: usize = 2 * VERSIONS_MAX;

    /// A device's text is cut to this, since it is held outside `limits.buffer_memory` while the store is asked.
    /// It is longer than any name or version, so text that was cut still matches none.
    const TEXT_BYTES_MAX: usize = 160;

    pub fn read(broadcasts: Value) -> Self {
        let cut = |text: &str| text[..text.floor_char_boundary(Self::TEXT_BYTES_MAX)].to_owned();
        let versions = broadcasts.members().take(Self::NAMES_MAX);
        Self(
            versions
                .map(|(name, version)| (cut(name), cut(&version.text_or_number().unwrap_or_default())))
                .collect(),
        )
    }
}

/// One shard's copy of the versions. A name keeps its index for as long as it exists.
#[derive(Default)]
pub struct Broadcasts(Vec<Entry>);

struct Entry {
    name: String,
    /// `None` once the broadcast has been deleted.
    version: Option<String>,
}

impl Broadcasts {
    /// Takes the store's latest versions. Returns the indices of the broadcasts whose followers must be told.
    pub fn update(&mut self, versions: &Versions) -> Vec<usize> {
        let mut changed = Vec::new();
        for (index, entry) in self.0.iter_mut().enumerate() {
            let version = versions.get(&entry.name);
            if version.is_some() && version != entry.version.as_ref() {
                changed.push(index);
            }
            entry.version = version.cloned();
        }
        for (name, version) in versions {
            if self.0.iter().all(|entry| entry.name != *name) {
                let new = Entry { name: name.clone(), version: Some(version.clone()) };
                // A deleted name's entry is reused last, since its followers would be sent the new name's versions.
                if self.0.len() < VERSIONS_MAX {
                    self.0.push(new);
                } else if let Some(entry) = self.0.iter_mut().find(|entry| entry.version.is_none()) {
                    *entry = new;
                }
            }
        }
        changed
    }

    /// Each broadcast's name and version, in the order of their indices.
    pub fn entries(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
        self.0.iter().map(|entry| (&*entry.name, entry.version.as_deref()))
    }

    /// The index and version here of a name whose followers come from another process in a handover. A deleted
    /// name is given an entry if there is room, since it may come back.
    pub fn index_of(&mut self, name: &str) -> Option<(usize, Option<&str>)> {
        if self.0.len() < VERSIONS_MAX && self.0.iter().all(|entry| entry.name != name) {
            self.0.push(Entry { name: name.into(), version: None });
        }
        let index = self.0.iter().position(|entry| entry.name == name)?;
        Some((index, self.0[index].version.as_deref()))
    }

    /// Makes a device follow those of its names that exist. Returns whether any is unknown or has another version.
    pub(super) fn follow(&self, device_versions: &DeviceVersions, following: &mut Following) -> bool {
        let mut is_behind = false;
        for (name, version) in &device_versions.0 {
            match self.find(name) {
                Some((index, current)) => {
                    following.add(index);
                    is_behind |= current != version;
                }
                None => is_behind = true,
            }
        }
        is_behind
    }

    /// Writes the versions that differ from a device's, and the names that do not exist.
    pub(super) fn write_differences(&self, device_versions: &DeviceVersions, broadcasts: &mut Object) {
        let mut unknown = Vec::new();
        for (name, version) in &device_versions.0 {
            match self.find(name) {
                Some((_, current)) if current != version => {
                    broadcasts.entry(name, current);
                }
                Some(_) => {}
                None => unknown.push(name),
            }
        }
        if !unknown.is_empty() {
            broadcasts.object("errors", |errors| {
                for name in unknown {
                    errors.entry(name, "Broadcast not found");
                }
            });
        }
    }

    /// Sends one follower the version of the broadcast at `index`.
    pub fn write_version(&self, index: usize, out: &mut Frames) {
        if let Some(Entry { name, version: Some(version) }) = self.0.get(index) {
            write_frame(out, |broadcasts| {
                broadcasts.entry(name, version);
            });
        }
    }

    fn find(&self, name: &str) -> Option<(usize, &String)> {
        let index = self.0.iter().position(|entry| entry.name == name)?;
        Some((index, self.0[index].version.as_ref()?))
    }
}

pub(super) fn write_frame(out: &mut Frames, broadcasts: impl FnOnce(&mut Object)) {
    out.json(|frame| {
        frame.text("messageType", "broadcast").object("broadcasts", broadcasts);
    });
}
