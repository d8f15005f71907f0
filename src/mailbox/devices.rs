//! A device's comings and goings: signing in, what it wants held back, and being forgotten.

use super::absence::touch_interval;
use super::cleanup::Scope;
use super::device_record::{self, blank, load, load_even_if_forgotten, load_or_blank, save};
use super::events::note;
use super::operation::{Operation, Step};
use super::records::{Device, Mailbox};
use super::removal::{self, ENTRIES_PER_REVIEW};
use super::request::{Answer, Attempts, Held, Page, Refusal, Request, Rest, Selection, WakeChange};
use super::transaction::{Error, Transaction};
use super::{enrolment, pages, presence, rounds, subscriptions};
use crate::model::{
    Detail, DeviceId, Event, FleetId, Kind, MessageId, ServiceId, Services, Timestamp, Urgency,
};

/// Answers with the first of these devices that is stored.
pub fn find(tx: &Transaction, devices: &[DeviceId]) -> Result<Step, Error> {
    for (index, device) in devices.iter().enumerate() {
        if !tx.cx.stripes.contains(&device.stripe()) {
            return Ok(Step::Forward(Operation::Request(Request::Find { devices: devices[index..].into() })));
        }
        if load(tx, *device)?.is_some() {
            return Ok(Step::Answer(Answer::Device(*device)));
        }
    }
    Err(Refusal::Unknown.into())
}

pub fn sign_in(
    tx: &mut Transaction,
    device: DeviceId,
    wake: &WakeChange,
    selection: Selection,
    ends_idleness: bool,
) -> Result<Page, Error> {
    let (mut record, is_stored) = load_or_blank(tx, device)?;
    enrolment::check(&record)?;
    presence::enter(tx, device)?;
    // A nearly full store takes no new device, which then simply stays connected.
    let has_room = is_stored || tx.cx.room.check_spare().is_ok();
    let mut has_changed = record.rest != Rest::Awake
        || tx.time().since(record.seen_at) > touch_interval(*tx.cx.settings.limits.absence);
    if let WakeChange::Set(wake) = wake {
        let wake = wake.as_deref().filter(|_| has_room).cloned();
        has_changed |= record.wake != wake;
        record.wake = wake;
    }
    if ends_idleness && record.wanted_unless_idle.is_some() {
        record.want(record.asked_for(), false);
        has_changed = true;
    }
    rounds::note_end(tx, device, std::mem::take(&mut record.rest), Kind::WakeAnswered)?;
    if is_stored && !record.mailbox.is_empty() {
        removal::clean_if_small(tx, device, &mut record)?;
        has_changed |= pages::skip_tombstones(tx, device, &mut record.mailbox)?;
    }
    let page = pages::page(tx, device, &record.mailbox, selection)?;
    if has_changed {
        record.seen_at = tx.time();
        save(tx, device, &record)?;
    }
    Ok(Page { wake: record.wake.map(Box::new), ..page })
}

pub fn sign_in_late(tx: &mut Transaction, device: DeviceId, came_at: Timestamp) -> Result<(), Error> {
    if !presence::has_moved_since(tx, device, came_at)? {
        let nothing = Selection { through: MessageId::default(), ..Selection::of(Services::NONE, 0) };
        match sign_in(tx, device, &WakeChange::Keep, nothing, true) {
            Err(Error::Refused(Refusal::Excluded(exclusion))) => {
                presence::close_here(tx, device, exclusion.close_reason())
            }
            outcome => _ = outcome?,
        }
    }
    Ok(())
}

pub fn fetch(tx: &mut Transaction, device: DeviceId, selection: Selection) -> Result<Page, Error> {
    let record = load(tx, device)?.unwrap_or_default();
    // Word of a ban may have been lost on its way to this node.
    enrolment::check(&record)?;
    presence::confirm(tx, device)?;
    pages::page(tx, device, &record.mailbox, selection)
}

pub fn touch(tx: &mut Transaction, device: DeviceId) -> Result<(), Error> {
    if presence::is_elsewhere(tx, device)? {
        presence::recheck(tx, device);
        return Ok(());
    }
    if presence::confirm(tx, device)? {
        presence::recheck(tx, device);
    }
    let Some(record) = load(tx, device)? else { return Ok(()) };
    if let Some(exclusion) = record.enrolment.exclusion() {
        presence::close_here(tx, device, exclusion.close_reason());
        return Ok(());
    }
    if record.rest != Rest::Awake {
        note(tx, device, Kind::Awake, || Detail::None)?;
    }
    save(tx, device, &Device { seen_at: tx.time(), rest: Rest::Awake, ..record })
}

/// Records what only a shard can know.
pub fn take_note(tx: &mut Transaction, Event { device, kind, detail }: &Event) -> Result<(), Error> {
    // However its socket came to close, a device that will be woken is not away, nor is one with a newer socket.
    if *kind == Kind::Away
        && (load(tx, *device)?.is_some_and(|record| record.rest != Rest::Awake)
            || presence::is_elsewhere(tx, *device)?)
    {
        return Ok(());
    }
    note(tx, *device, *kind, || detail.clone())
}

/// Changes which of a device's mail is held back.
pub fn change_wants(
    tx: &mut Transaction,
    device: DeviceId,
    change: impl FnOnce(&mut Device),
) -> Result<Answer, Error> {
    presence::check(tx, device)?;
    let (mut record, is_stored) = load_or_blank(tx, device)?;
    if !is_stored {
        tx.cx.room.check_spare()?;
    }
    let (before, unless_idle) = (record.mailbox.least_wanted, record.wanted_unless_idle);
    change(&mut record);
    if (record.mailbox.least_wanted, record.wanted_unless_idle) != (before, unless_idle) {
        save(tx, device, &record)?;
    }
    Ok(if record.mailbox.least_wanted < before {
        Answer::Released(Held { through: presence::last_id(tx, device)?, below: before })
    } else {
        Answer::Done
    })
}

/// A device that is refused at sign-in keeps the record that says so.
pub fn forget(tx: &mut Transaction, device: DeviceId) -> Result<(), Error> {
    match load(tx, device)? {
        Some(mut record) if record.enrolment.exclusion().is_some() => {
            empty(tx, device, &mut record)?;
            save(tx, device, &record)
        }
        record => forget_whole(tx, device, record),
    }
}

/// A member of a fleet stays one. Otherwise it could not sign in again, and a stolen one could hide from a ban.
pub fn unregister(tx: &mut Transaction, device: DeviceId) -> Result<(), Error> {
    let Some(mut record) = load(tx, device)?.filter(|record| record.enrolment.fleet != FleetId::ANONYMOUS)
    else {
        return forget(tx, device);
    };
    empty(tx, device, &mut record)?;
    record.want(Urgency::default(), false);
    save(tx, device, &Device { wake: None, rest: Rest::Awake, ..record })
}

fn forget_whole(tx: &mut Transaction, device: DeviceId, mut record: Option<Device>) -> Result<(), Error> {
    if let Some(record) = &mut record {
        empty(tx, device, record)?;
        enrolment::release_name(tx, device, record);
    }
    // While its record still has its name.
    note(tx, device, Kind::Forgotten, || Detail::None)?;
    if let Some(record) = record {
        save_forgotten(tx, device, record.mailbox)?;
    }
    presence::remove_if_unused(tx, device)
}

/// Drops its subscriptions and its mail. The record is the caller's to save.
fn empty(tx: &mut Transaction, device: DeviceId, record: &mut Device) -> Result<(), Error> {
    if !record.mailbox.is_empty() {
        removal::discard(tx, device, &mut record.mailbox, Scope::All, MessageId(0), &[])?;
    }
    for subscription in subscriptions::list(tx, device)? {
        subscriptions::remove(tx, device, record, &subscription)?;
    }
    Ok(())
}

/// A forgotten device keeps a record for as long as it has mail to remove, since only a record is reviewed.
fn save_forgotten(tx: &mut Transaction, device: DeviceId, mut mailbox: Mailbox) -> Result<(), Error> {
    let Some(cleanup) = &mut mailbox.cleanup else { return device_record::remove(tx, device) };
    cleanup.is_forgotten = true;
    mailbox.least_wanted = Urgency::default();
    let record = Device { mailbox, ..blank(tx) };
    save(tx, device, &record)
}

pub fn drop_service(tx: &mut Transaction, device: DeviceId, service: ServiceId) -> Result<(), Error> {
    let Some(mut record) = load(tx, device)? else { return Ok(()) };
    let ended = subscriptions::list_of_service(tx, device, service)?;
    let addresses = Vec::from_iter(ended.iter().map(|subscription| subscription.address));
    let with_mail = ended.iter().filter(|subscription| record.mailbox.count_for(&subscription.address) > 0);
    if let Some(after) = with_mail.map(|subscription| subscription.joined_at).min() {
        removal::discard(tx, device, &mut record.mailbox, Scope::Service(service), after, &addresses)?;
    }
    for subscription in &ended {
        subscriptions::remove(tx, device, &mut record, subscription)?;
    }
    save(tx, device, &Device { wake: None, rest: Rest::Awake, ..record })
}

/// Removes some expired and dropped mail, has a sleeper check in, and forgets a device that has been away for too long.
pub fn review(tx: &mut Transaction, device: DeviceId, mut announces: bool) -> Result<(), Error> {
    let Some(mut record) = load_even_if_forgotten(tx, device)? else {
        return presence::remove_if_unused(tx, device);
    };
    if record.is_forgotten() {
        removal::clean(tx, device, &mut record, ENTRIES_PER_REVIEW)?;
        save_forgotten(tx, device, record.mailbox)?;
        return presence::remove_if_unused(tx, device);
    }
    if record.awaits_emptying() {
        return forget(tx, device);
    }
    let (absence, now, is_sleeper) = (tx.cx.absence, tx.time(), record.rest != Rest::Awake);
    if !is_sleeper && absence.is_exceeded(record.seen_at, now) && presence::holder(tx, device)?.is_some() {
        // It is connected, and its touches have been lost.
        record.seen_at = now;
        save(tx, device, &record)?;
    }
    announces = announces && presence::may_wake(tx, device)?;
    let must_check_in = is_sleeper && absence.check_in_at(record.seen_at, record.check_ins) <= now;
    // It cannot answer a wake-up that was never sent, as while its network is down.
    let is_new_check_in = must_check_in && !record.awaits_first_datagram();
    if is_new_check_in {
        record.check_ins.count = record.check_ins.count.saturating_add(1);
        record.rest = Rest::Waking(Attempts::default());
        announces = true;
    }
    if absence.is_exceeded(record.seen_at, now)
        && (!is_sleeper || is_new_check_in && record.check_ins.are_spent())
        && !record.outlasts_absence()
    {
        return forget_whole(tx, device, Some(record));
    }
    // A later check-in is not yet due if `limits.absence` has been raised. It must still come up again.
    let is_put_off = is_sleeper
        && record.check_ins.has_begun()
        && record.check_ins.last_at + absence.between_check_ins <= now;
    if must_check_in || is_put_off {
        record.check_ins.last_at = now;
        save(tx, device, &record)?;
    }
    removal::clean(tx, device, &mut record, ENTRIES_PER_REVIEW)?;
    if announces {
        rounds::announce(tx, device, &record)?;
    }
    Ok(())
}
