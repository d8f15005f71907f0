//! Broadcasts: names that a browser follows in order to hear when their version changes. They carry no
//! payload and use no mailbox, since a device says at each hello which versions it has.

use crate::protocols::Frames;
use crate::protocols::dialect::Following;
use crate::store::{VERSIONS_MAX, Versions};
use crate::wire::json::{Object, Value};

/// The versions that a device says it has.
pub struct Claimed(Vec<(String, String)>);

impl Claimed {
    /// More names than can exist, with room for some that do not.
    const NAMES_MAX: usize = 2 * VERSIONS_MAX;

    /// Longer than any name or version, so a claim that is cut to this still matches none. Claims are held outside
    /// `limits.buffer_memory` while the store is asked.
    const TEXT_BYTES_MAX: usize = 160;

    pub fn read(broadcasts: Value) -> Self {
        let cut = |text: &str| text[..text.floor_char_boundary(Self::TEXT_BYTES_MAX)].to_owned();
        let claims = broadcasts.members().take(Self::NAMES_MAX);
        Self(
            claims
                .map(|(name, version)| (cut(name), cut(&version.text_or_number().unwrap_or_default())))
                .collect(),
        )
    }
}

/// One shard's copy of the versions. A name keeps its place for as long as it exists.
#[derive(Default)]
pub struct Broadcasts(Vec<Place>);

struct Place {
    name: String,
    /// `None` once it has been deleted.
    version: Option<String>,
}

impl Broadcasts {
    /// Returns the places whose followers must be told.
    pub fn update(&mut self, versions: &Versions) -> Vec<usize> {
        let mut changed = Vec::new();
        for (index, place) in self.0.iter_mut().enumerate() {
            let version = versions.get(&place.name);
            if version.is_some() && version != place.version.as_ref() {
                changed.push(index);
            }
            place.version = version.cloned();
        }
        for (name, version) in versions {
            if self.0.iter().all(|place| place.name != *name) {
                let new = Place { name: name.clone(), version: Some(version.clone()) };
                // A deleted name's place is taken last, since its followers would hear of the new name.
                if self.0.len() < VERSIONS_MAX {
                    self.0.push(new);
                } else if let Some(place) = self.0.iter_mut().find(|place| place.version.is_none()) {
                    *place = new;
                }
            }
        }
        changed
    }

    /// Each place's name and version.
    pub fn places(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
        self.0.iter().map(|place| (&*place.name, place.version.as_deref()))
    }

    /// The place and version here of a name that has followers in another process. One that has been deleted is given
    /// a place if there is room, since it may come back.
    pub fn place_of(&mut self, name: &str) -> Option<(usize, Option<&str>)> {
        if self.0.len() < VERSIONS_MAX && self.0.iter().all(|place| place.name != name) {
            self.0.push(Place { name: name.into(), version: None });
        }
        let place = self.0.iter().position(|place| place.name == name)?;
        Some((place, self.0[place].version.as_deref()))
    }

    /// Has a device follow the names that exist, and says whether any of its claims is out of date.
    pub(super) fn follow(&self, claimed: &Claimed, following: &mut Following) -> bool {
        let mut is_behind = false;
        for (name, version) in &claimed.0 {
            let found = self.find(name).inspect(|(place, _)| following.add(*place));
            is_behind |= found.is_none_or(|(_, current)| current != version);
        }
        is_behind
    }

    /// Writes the versions that differ from a device's, and the names that do not exist.
    pub(super) fn write_differences(&self, claimed: &Claimed, broadcasts: &mut Object) {
        let mut unknown = Vec::new();
        for (name, version) in &claimed.0 {
            match self.find(name) {
                Some((_, current)) if current != version => _ = broadcasts.entry(name, current),
                Some(_) => {}
                None => unknown.push(name),
            }
        }
        if !unknown.is_empty() {
            broadcasts.object("errors", |errors| {
                unknown.iter().for_each(|name| _ = errors.entry(name, "Broadcast not found"))
            });
        }
    }

    /// Tells one follower of a place's version.
    pub fn announce(&self, place: usize, out: &mut Frames) {
        if let Some(Place { name, version: Some(version) }) = self.0.get(place) {
            write_frame(out, |broadcasts| _ = broadcasts.entry(name, version));
        }
    }

    fn find(&self, name: &str) -> Option<(usize, &String)> {
        let place = self.0.iter().position(|place| place.name == name)?;
        Some((place, self.0[place].version.as_ref()?))
    }
}

pub(super) fn write_frame(out: &mut Frames, broadcasts: impl FnOnce(&mut Object)) {
    out.json(|frame| _ = frame.text("messageType", "broadcast").object("broadcasts", broadcasts));
}
