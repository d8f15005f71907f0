//! A device's life cycle: signing in, setting its minimum urgency, and being reviewed and forgotten.

use super::device_record::{self, blank, load, load_even_if_forgotten, load_or_blank, save};
use super::events::emit;
use super::operation::{Operation, Step};
use super::records::{Device, Mailbox, Scope};
use super::removal::{self, ENTRIES_PER_REVIEW};
use super::request::{Answer, Attempts, HeldBack, Page, Refusal, Request, Selection, SleepState, WakeChange};
use super::touch::touch_interval;
use super::transaction::{Error, Transaction};
use super::{enrolment, pages, presence, subscriptions, wake_rounds};
use crate::model::{
    DeviceId, Event, EventDetail, EventKind, FleetId, MessageId, ServiceId, Services, Timestamp, Urgency,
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
    record.check_access()?;
    presence::enter(tx, device)?;
    // A nearly full store takes no new device, which then simply stays connected.
    let has_room = is_stored || tx.cx.capacity.check_outside_reserve().is_ok();
    let mut has_changed = record.sleep_state != SleepState::Awake
        || tx.time().since(record.seen_at) > touch_interval(*tx.cx.settings.limits.absence);
    if let WakeChange::Set(wake) = wake {
        let wake = if has_room { wake.as_deref().cloned() } else { None };
        has_changed |= record.wake != wake;
        record.wake = wake;
    }
    if ends_idleness && record.min_urgency_when_active.is_some() {
        record.set_min_urgency(record.requested_urgency(), false);
        has_changed = true;
    }
    wake_rounds::emit_end(tx, device, std::mem::take(&mut record.sleep_state), EventKind::WakeAnswered)?;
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

/// Records a sign-in that an outage has delayed, unless the device has since signed in on another node.
pub fn sign_in_late(tx: &mut Transaction, device: DeviceId, came_at: Timestamp) -> Result<(), Error> {
    if presence::has_moved_since(tx, device, came_at)? {
        return Ok(());
    }
    let nothing = Selection { through: MessageId::default(), ..Selection::of(Services::NONE, 0) };
    match sign_in(tx, device, &WakeChange::Keep, nothing, true) {
        Ok(_) => Ok(()),
        Err(Error::Refused(Refusal::AccessDenied(access_denial))) => {
            presence::close_here(tx, device, access_denial.close_reason());
            Ok(())
        }
        Err(error) => Err(error),
    }
}

pub fn fetch(tx: &mut Transaction, device: DeviceId, selection: Selection) -> Result<Page, Error> {
    let record = load(tx, device)?.unwrap_or_default();
    // The hint about a ban may have been lost on its way to this node.
    record.check_access()?;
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
    if let Some(access_denial) = record.enrolment.access_denial() {
        presence::close_here(tx, device, access_denial.close_reason());
        return Ok(());
    }
    if record.sleep_state != SleepState::Awake {
        emit(tx, device, EventKind::Awake, || EventDetail::None)?;
    }
    save(tx, device, &Device { seen_at: tx.time(), sleep_state: SleepState::Awake, ..record })
}

/// Records an event that a shard has observed.
pub fn record_event(tx: &mut Transaction, Event { device, kind, detail }: &Event) -> Result<(), Error> {
    // A sleeping device is not away, however its socket closed. Nor is one that has a newer socket on another node.
    if *kind == EventKind::Away
        && (load(tx, *device)?.is_some_and(|record| record.sleep_state != SleepState::Awake)
            || presence::is_elsewhere(tx, *device)?)
    {
        return Ok(());
    }
    emit(tx, *device, *kind, || detail.clone())
}

/// Applies `change` to the device's minimum urgency. If that lowers it, the answer says which mail was held back.
pub fn change_min_urgency(
    tx: &mut Transaction,
    device: DeviceId,
    change: impl FnOnce(&mut Device),
) -> Result<Answer, Error> {
    presence::check(tx, device)?;
    let (mut record, is_stored) = load_or_blank(tx, device)?;
    if !is_stored {
        tx.cx.capacity.check_outside_reserve()?;
    }
    let before = record.mailbox.min_urgency;
    let unless_idle = record.min_urgency_when_active;
    change(&mut record);
    if (record.mailbox.min_urgency, record.min_urgency_when_active) != (before, unless_idle) {
        save(tx, device, &record)?;
    }
    Ok(if record.mailbox.min_urgency < before {
        Answer::Released(HeldBack { through: presence::last_id(tx, device)?, below: before })
    } else {
        Answer::Done
    })
}

/// Drops a device's subscriptions and mail. A banned or superseded device keeps its record, so it stays refused.
pub fn forget(tx: &mut Transaction, device: DeviceId) -> Result<(), Error> {
    match load(tx, device)? {
        Some(mut record) if record.enrolment.access_denial().is_some() => {
            empty(tx, device, &mut record)?;
            save(tx, device, &record)
        }
        record => forget_whole(tx, device, record),
    }
}

/// Like [`forget`], but a fleet's device stays enrolled. Otherwise it could not sign in again, and a stolen device
/// could evade a ban.
pub fn unregister(tx: &mut Transaction, device: DeviceId) -> Result<(), Error> {
    let Some(mut record) = load(tx, device)?.filter(|record| record.enrolment.fleet != FleetId::ANONYMOUS)
    else {
        return forget(tx, device);
    };
    empty(tx, device, &mut record)?;
    record.set_min_urgency(Urgency::default(), false);
    save(tx, device, &Device { wake: None, sleep_state: SleepState::Awake, ..record })
}

fn forget_whole(tx: &mut Transaction, device: DeviceId, mut record: Option<Device>) -> Result<(), Error> {
    if let Some(record) = &mut record {
        empty(tx, device, record)?;
        enrolment::release_name(tx, device, record);
    }
    // The event takes the device's name from the record, so it must come before the record is removed.
    emit(tx, device, EventKind::Forgotten, || EventDetail::None)?;
    if let Some(record) = record {
        save_forgotten(tx, device, record.mailbox)?;
    }
    presence::remove_if_unused(tx, device)
}

/// Drops a device's subscriptions and mail. The caller must save the record.
fn empty(tx: &mut Transaction, device: DeviceId, record: &mut Device) -> Result<(), Error> {
    if !record.mailbox.is_empty() {
        removal::discard(tx, device, &mut record.mailbox, Scope::All, MessageId(0), &[])?;
    }
    for subscription in subscriptions::list(tx, device)? {
        subscriptions::remove(tx, device, record, &subscription)?;
    }
    Ok(())
}

/// Removes a forgotten device's record, unless it still has mail to clean up. Only a device with a record is reviewed.
fn save_forgotten(tx: &mut Transaction, device: DeviceId, mut mailbox: Mailbox) -> Result<(), Error> {
    let Some(cleanup) = &mut mailbox.cleanup else { return device_record::remove(tx, device) };
    cleanup.is_forgotten = true;
    mailbox.min_urgency = Urgency::default();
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
    save(tx, device, &Device { wake: None, sleep_state: SleepState::Awake, ..record })
}

/// Does a device's periodic work: removes some expired and dropped mail, wakes a sleeping device to check in, and
/// forgets a device that has been offline for too long.
pub fn review(tx: &mut Transaction, device: DeviceId, mut resumes_wake: bool) -> Result<(), Error> {
    let Some(mut record) = load_even_if_forgotten(tx, device)? else {
        return presence::remove_if_unused(tx, device);
    };
    if record.is_forgotten() {
        removal::clean(tx, device, &mut record, ENTRIES_PER_REVIEW)?;
        save_forgotten(tx, device, record.mailbox)?;
        return presence::remove_if_unused(tx, device);
    }
    if record.needs_emptying() {
        return forget(tx, device);
    }
    let absence = tx.cx.absence;
    let now = tx.time();
    let is_sleeper = record.sleep_state != SleepState::Awake;
    if !is_sleeper && absence.is_exceeded(record.seen_at, now) && presence::holder(tx, device)?.is_some() {
        // The device is connected, so its touches must have been lost.
        record.seen_at = now;
        save(tx, device, &record)?;
    }
    resumes_wake = resumes_wake && presence::may_wake(tx, device)?;
    let must_check_in = is_sleeper && absence.check_in_at(record.seen_at, record.check_ins) <= now;
    // A device cannot miss a check-in whose wake-up was never sent, as when its network is down.
    let is_new_check_in = must_check_in && !record.awaits_first_datagram();
    if is_new_check_in {
        record.check_ins.count = record.check_ins.count.saturating_add(1);
        record.sleep_state = SleepState::Waking(Attempts::default());
        resumes_wake = true;
    }
    if absence.is_exceeded(record.seen_at, now)
        && (!is_sleeper || is_new_check_in && record.check_ins.are_exhausted())
        && !record.is_exempt_from_absence()
    {
        return forget_whole(tx, device, Some(record));
    }
    // If `limits.absence` has been raised, a later check-in is not due yet. Move its deadline so that it comes up
    // again.
    let is_postponed = is_sleeper
        && record.check_ins.has_begun()
        && record.check_ins.last_at + absence.between_check_ins <= now;
    if must_check_in || is_postponed {
        record.check_ins.last_at = now;
        save(tx, device, &record)?;
    }
    removal::clean(tx, device, &mut record, ENTRIES_PER_REVIEW)?;
    if resumes_wake {
        wake_rounds::signal_owed(tx, device, &record)?;
    }
    Ok(())
}
