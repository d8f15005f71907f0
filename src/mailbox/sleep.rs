//! Puts a device to sleep, and counts the attempts to wake it.

use super::absence::CheckIns;
use super::device_record::{load, save};
use super::events::emit;
use super::records::Device;
use super::removal::clean_if_small;
use super::request::{Attempts, Refusal, SleepState, Wake};
use super::signal::Signal;
use super::transaction::{Error, Transaction};
use super::{presence, wake_rounds};
use crate::model::{DeviceId, EventDetail, EventKind, Urgency};

pub fn sleep(tx: &mut Transaction, device: DeviceId) -> Result<(), Error> {
    presence::check(tx, device)?;
    let mut record = load(tx, device)?.filter(|record| record.wake.is_some()).ok_or(Refusal::Unknown)?;
    clean_if_small(tx, device, &mut record)?;
    if record.mailbox.has_deliverable(Urgency::VeryLow) {
        return Err(Refusal::MailWaiting.into());
    }
    let asleep = Device {
        seen_at: tx.time(),
        sleep_state: SleepState::Asleep,
        check_ins: CheckIns::default(),
        ..record
    };
    save(tx, device, &asleep)?;
    emit(tx, device, EventKind::Asleep, || EventDetail::None)
}

pub fn wake(tx: &mut Transaction, device: DeviceId) -> Result<(), Error> {
    let Some(mut record) = load(tx, device)? else { return Ok(()) };
    let before = record.sleep_state;
    wake_rounds::start(tx, device, &mut record, Urgency::High)?;
    if record.sleep_state == before { Ok(()) } else { save(tx, device, &record) }
}

pub fn claim_wake(tx: &mut Transaction, device: DeviceId, counts: bool) -> Result<(), Error> {
    let mut wake = Wake::Settled;
    if let Some(mut record) = load(tx, device)?
        && presence::may_wake(tx, device)?
    {
        clean_if_small(tx, device, &mut record)?;
        if let (SleepState::Waking(sent), Some(address)) = (record.sleep_state, &record.wake) {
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
    if matches!(record.sleep_state, SleepState::Waking(sent) if sent.count.saturating_add(1) == attempts.count)
        && record.seen_at <= attempts.last_at
    {
        count_datagram(tx, device, record, attempts)?;
    } else if record.sleep_state == SleepState::Awake {
        // The device reconnected before the proxy replied. Its sign-in has already reported any earlier attempt.
        emit(tx, device, EventKind::WakeSent, || EventDetail::Attempts(attempts.count))?;
        if attempts.count == 1 {
            wake_rounds::emit_end(tx, device, SleepState::Waking(attempts), EventKind::WakeAnswered)?;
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
    wake_rounds::on_datagram_sent(tx, device, attempts)?;
    save(tx, device, &Device { sleep_state: SleepState::Waking(attempts), ..record })
}

/// Ends an unanswered round. By now new mail would start a new round anyway, so the device loses nothing.
pub fn give_up(tx: &mut Transaction, device: DeviceId, attempts: Attempts) -> Result<(), Error> {
    let Some(record) = load(tx, device)?.filter(|record| record.sleep_state == SleepState::Waking(attempts))
    else {
        return Ok(());
    };
    wake_rounds::emit_end(tx, device, record.sleep_state, EventKind::WakeGivenUp)?;
    save(tx, device, &Device { sleep_state: SleepState::Asleep, ..record })
}
