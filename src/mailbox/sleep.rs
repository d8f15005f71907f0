//! Puts a device to sleep, and counts the attempts to wake it.

use super::absence::CheckIns;
use super::device_record::{load, save};
use super::events::note;
use super::records::Device;
use super::removal::clean_if_small;
use super::request::{Attempts, Refusal, Rest, Wake};
use super::transaction::{Error, Signal, Transaction};
use super::{presence, rounds};
use crate::model::{Detail, DeviceId, Kind, Urgency};

pub fn sleep(tx: &mut Transaction, device: DeviceId) -> Result<(), Error> {
    presence::check(tx, device)?;
    let mut record = load(tx, device)?.filter(|record| record.wake.is_some()).ok_or(Refusal::Unknown)?;
    clean_if_small(tx, device, &mut record)?;
    if record.mailbox.has_wanted(Urgency::VeryLow) {
        return Err(Refusal::MailWaiting.into());
    }
    save(
        tx,
        device,
        &Device { seen_at: tx.time(), rest: Rest::Asleep, check_ins: CheckIns::default(), ..record },
    )?;
    note(tx, device, Kind::Asleep, || Detail::None)
}

pub fn wake(tx: &mut Transaction, device: DeviceId) -> Result<(), Error> {
    let Some(mut record) = load(tx, device)? else { return Ok(()) };
    let before = record.rest;
    rounds::start(tx, device, &mut record, Urgency::High)?;
    if record.rest == before { Ok(()) } else { save(tx, device, &record) }
}

pub fn claim_wake(tx: &mut Transaction, device: DeviceId, counts: bool) -> Result<(), Error> {
    let mut wake = Wake::Settled;
    if let Some(mut record) = load(tx, device)?
        && presence::may_wake(tx, device)?
    {
        clean_if_small(tx, device, &mut record)?;
        if let (Rest::Waking(sent), Some(address)) = (record.rest, &record.wake) {
            let attempts = Attempts { count: sent.count.saturating_add(1), last_at: tx.time() };
            wake = Wake::Claimed(address.clone().into(), attempts);
            if counts {
                count_datagram(tx, device, record, attempts)?;
            }
        }
    }
    tx.signal(Signal::Wake(device, wake));
    Ok(())
}

pub fn count_wake(tx: &mut Transaction, device: DeviceId, attempts: Attempts) -> Result<(), Error> {
    let Some(record) = load(tx, device)? else { return Ok(()) };
    if matches!(record.rest, Rest::Waking(sent) if sent.count.saturating_add(1) == attempts.count)
        && record.seen_at <= attempts.last_at
    {
        count_datagram(tx, device, record, attempts)?;
    } else if record.rest == Rest::Awake {
        // The device was quicker than the proxy's reply. Its sign-in knew of any earlier attempt.
        note(tx, device, Kind::WakeSent, || Detail::Attempts(attempts.count))?;
        if attempts.count == 1 {
            rounds::note_end(tx, device, Rest::Waking(attempts), Kind::WakeAnswered)?;
        }
    }
    Ok(())
}

fn count_datagram(
    tx: &mut Transaction,
    device: DeviceId,
    record: Device,
    attempts: Attempts,
) -> Result<(), Error> {
    rounds::note_datagram(tx, device, attempts)?;
    save(tx, device, &Device { rest: Rest::Waking(attempts), ..record })
}

/// By now new mail would start a new round, so a device that is put down as merely asleep loses nothing.
pub fn give_up(tx: &mut Transaction, device: DeviceId, attempts: Attempts) -> Result<(), Error> {
    let Some(record) = load(tx, device)?.filter(|record| record.rest == Rest::Waking(attempts)) else {
        return Ok(());
    };
    rounds::note_end(tx, device, record.rest, Kind::WakeGivenUp)?;
    save(tx, device, &Device { rest: Rest::Asleep, ..record })
}
