//! Holds links back during a handover, and tells when they have come to rest.

use tokio::sync::watch;

/// It starts off. Its clones are the same pause.
#[derive(Clone, Default)]
pub struct Pause {
    is_on: watch::Sender<bool>,
    busy: watch::Sender<()>,
}

/// Work that a pause waits for, until this is dropped.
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

    pub fn is_at_rest(&self) -> bool {
        self.busy.receiver_count() == 0
    }
}
