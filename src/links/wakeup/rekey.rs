//! Wakes the channel devices that have slept since before the secret was rotated, so that each gets a new key while
//! its old one is still valid. The server cannot replace the credentials of other dialects.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{MissedTickBehavior, interval, sleep};

use crate::config::Settings;
use crate::links::store_client::StoreClient;
use crate::metrics::Counters;
use crate::model::{DeviceId, Timestamp};
use crate::protocols::channel::ChannelId;
use crate::store::{Answer, Refusal, Request, SleepState};

/// These wake-ups use at most `wakeup.network_rate` divided by this, so that they do not delay wake-ups for mail.
const RATE_DIVISOR: u32 = 100;

/// How often to check whether the rotation has reached every node.
const POLL_INTERVAL: Duration = Duration::from_secs(2);

/// The bounds on the pause between passes over the store. Each pause is four times the last.
const PAUSE_MIN: Duration = Duration::from_secs(10);
const PAUSE_MAX: Duration = Duration::from_secs(86_400);

/// Returns once no sleeper is left with an old key.
pub async fn rekey_sleepers(settings: Arc<Settings>, store: StoreClient, counters: Arc<Counters>) {
    let has_retired_secrets = settings.secrets.len() > 1;
    if !has_retired_secrets {
        return;
    }
    let gap = Duration::from_secs(RATE_DIVISOR.into()) / settings.wakeup.network_rate.max(RATE_DIVISOR);
    let mut pause = PAUSE_MIN;
    loop {
        let Ok(Answer::Rotation(Some(rotated_at))) = store.request(Request::Rotation).await else {
            counters.sleepers_to_rekey.set(0);
            sleep(POLL_INTERVAL).await;
            continue;
        };
        if let Ok(count) = wake_all(&store, rotated_at, gap, &counters).await {
            counters.sleepers_to_rekey.set(count);
            if count == 0 {
                return;
            }
            tracing::info!("woke the sleeping devices whose key is from a retired secret: {count}");
        }
        sleep(pause).await;
        pause = PAUSE_MAX.min(4 * pause);
    }
}

/// Wakes each device that may have an old key, one every `gap`, and returns their number.
async fn wake_all(
    store: &StoreClient,
    rotated_at: Timestamp,
    gap: Duration,
    counters: &Counters,
) -> Result<usize, Refusal> {
    let (mut from, mut count, mut ticks) = (None, 0, interval(gap));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        let Answer::Contents(contents) = store.request(Request::Contents { from }).await? else {
            return Ok(count);
        };
        for device in contents.devices.into_iter().filter(|device| ChannelId::may_be(*device)) {
            if has_slept_since(store, device, rotated_at).await? {
                ticks.tick().await;
                store.send(Request::Wake { device }).await;
                count += 1;
                counters.sleepers_to_rekey.set(count.max(counters.sleepers_to_rekey.get() as usize));
            }
        }
        from = contents.next;
        if from.is_none() {
            return Ok(count);
        }
    }
}

async fn has_slept_since(store: &StoreClient, device: DeviceId, time: Timestamp) -> Result<bool, Refusal> {
    match store.request(Request::Inspect { device, page_bytes: 0 }).await {
        Ok(Answer::Profile(profile)) => {
            Ok(profile.sleep_state != SleepState::Awake && profile.seen_at < time)
        }
        Ok(_) | Err(Refusal::Unknown) => Ok(false),
        Err(refusal) => Err(refusal),
    }
}
