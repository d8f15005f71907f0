//! Pauses links during a handover, and shows when their work in progress has ended.

use tokio::sync::watch;

/// A switch that is off at first. Clones share their state.
#[derive(Clone, Default)]
pub struct Pause {
    is_on: watch::Sender<bool>,
    busy: watch::Sender<()>,
}

/// Marks work in progress. [`Pause::is_idle`] is false until this is dropped.
pub struct Busy {
    _counted: watch::Receiver<()>,
}

impl Pause {
    pub fn set(&self, is_on: bool) {
        self.is_on.send_replace(is_on);
    }

    pub fn is_on(&self) -> bool {
        *self.is_on.borrow()
    }

    pub async fn begun(&self) {
        _ = self.is_on.subscribe().wait_for(|is_on| *is_on).await;
    }

    pub async fn ended(&self) {
        _ = self.is_on.subscribe().wait_for(|is_on| !is_on).await;
    }

    pub fn busy(&self) -> Busy {
        Busy { _counted: self.busy.subscribe() }
    }

    pub fn is_idle(&self) -> bool {
        self.busy.receiver_count() == 0
    }
}
