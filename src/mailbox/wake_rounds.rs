//! Starts and ends rounds of wake-ups, and reports them to monitors. A round is a first datagram and its retries.
//!
//! The caller of each function must save the device's record.

use super::events::emit;
use super::presence;
use super::records::Device;
use super::request::{Attempts, SleepState, Wake};
use super::signal::Signal;
use super::transaction::{Error, Transaction};
use crate::config::Wakeup;
use crate::model::{DeviceId, EventDetail, EventKind, Urgency};

/// Starts a round for new mail. Mail that arrives soon after a datagram joins that round, unless it was the last retry.
pub fn start(
    tx: &mut Transaction,
    device: DeviceId,
    record: &mut Device,
    urgency: Urgency,
) -> Result<(), Error> {
    let Wakeup { retries, idle_close, .. } = &tx.cx.settings.wakeup;
    let starts = match record.sleep_state {
        SleepState::Awake => false,
        SleepState::Asleep => true,
        SleepState::Waking(sent) if !retries.is_empty() && usize::from(sent.count) > retries.len() => true,
        SleepState::Waking(sent) => {
            sent.count > 0 && tx.time().since(sent.last_at) >= **retries.first().unwrap_or(idle_close)
        }
    };
    if starts && urgency >= Urgency::WAKES.max(record.mailbox.min_urgency) {
        record.sleep_state = SleepState::Waking(Attempts::default());
        signal_owed(tx, device, record)?;
    }
    Ok(())
}

/// Tells the scheduler that a wake-up is owed, if one is.
pub fn signal_owed(tx: &mut Transaction, device: DeviceId, record: &Device) -> Result<(), Error> {
    if let (SleepState::Waking(attempts), Some(address)) = (record.sleep_state, &record.wake) {
        presence::take_over_round(tx, device)?;
        schedule_giving_up(tx, device, attempts);
        tx.signal(Signal::Wake(device, Wake::Owed(address.clone().into(), attempts)));
    }
    Ok(())
}

pub fn on_datagram_sent(tx: &mut Transaction, device: DeviceId, attempts: Attempts) -> Result<(), Error> {
    schedule_giving_up(tx, device, attempts);
    emit(tx, device, EventKind::WakeSent, || EventDetail::Attempts(attempts.count))
}

/// Emits the event `end` for a round, if one was under way and had sent a datagram.
pub fn emit_end(
    tx: &mut Transaction,
    device: DeviceId,
    sleep_state: SleepState,
    end: EventKind,
) -> Result<(), Error> {
    match sleep_state {
        SleepState::Waking(Attempts { count: count @ 1.., .. }) => {
            emit(tx, device, end, || EventDetail::Attempts(count))
        }
        _ => Ok(()),
    }
}

/// Ends a round if the mail that it was for has gone. A round for a check-in needs no mail, and goes on.
pub fn end_if_no_mail(tx: &mut Transaction, device: DeviceId, record: &mut Device) -> Result<(), Error> {
    let is_owed_check_in = record.check_ins.count > 0 && record.awaits_first_datagram();
    if matches!(record.sleep_state, SleepState::Waking(_))
        && !is_owed_check_in
        && !record.mailbox.has_deliverable(Urgency::WAKES)
    {
        emit_end(
            tx,
            device,
            std::mem::replace(&mut record.sleep_state, SleepState::Asleep),
            EventKind::WakeGivenUp,
        )?;
    }
    Ok(())
}

/// After the last retry, schedules the event that the round was given up, if a monitor wants it. The device has as
/// long to answer the last datagram as the first.
fn schedule_giving_up(tx: &mut Transaction, device: DeviceId, attempts: Attempts) {
    let Wakeup { retries, idle_close, .. } = &tx.cx.settings.wakeup;
    if tx.monitors().kinds().includes(EventKind::WakeGivenUp) && usize::from(attempts.count) > retries.len() {
        let deadline = attempts.last_at + **retries.first().unwrap_or(idle_close);
        tx.signal(Signal::GiveUpAt(deadline, device, attempts));
    }
}
