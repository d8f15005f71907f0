//! One monitor, and the task that sends its events.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use crate::metrics::Counters;
use crate::model::Stream;
use crate::protocols::monitor::{Definition, State};

pub struct Entry {
    pub id: u32,
    /// Locked throughout each change to the monitor, and while one consumer replaces another.
    pub sender: tokio::sync::Mutex<SenderTask>,
    state: Mutex<State>,
    counters: Arc<Counters>,
}

/// The task that sends a monitor's events, if one is running: a TCP consumer's, or the one that calls its endpoint.
#[derive(Default)]
pub struct SenderTask {
    pub is_deleted: bool,
    task: Option<(oneshot::Sender<StopReason>, JoinHandle<()>)>,
}

/// Tells a monitor's task to end.
pub type StopSignal = oneshot::Receiver<StopReason>;

#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum StopReason {
    #[error("another has taken its place")]
    Replaced,
    #[error("the monitor was changed")]
    Changed,
    #[error("the monitor was changed on another node")]
    ChangedElsewhere,
    #[error("the monitor was deleted")]
    Deleted,
    #[error("its user has changed in monitor.users")]
    UserChanged,
}

impl Entry {
    pub fn new(id: u32, definition: Definition, counters: Arc<Counters>) -> Self {
        let state = State { definition, ..State::default() };
        counters.monitors.by_status[state.status() as usize].add(1);
        Self { id, sender: Default::default(), state: state.into(), counters }
    }

    pub fn stream(&self) -> Stream {
        Stream::Monitor(self.id)
    }

    pub fn inspect<T>(&self, inspect: impl FnOnce(&State) -> T) -> T {
        inspect(&self.state.lock())
    }

    pub fn definition(&self) -> Definition {
        self.inspect(|state| state.definition.clone())
    }

    pub fn update(&self, change: impl FnOnce(&mut State)) {
        let (mut state, by_status) = (self.state.lock(), &self.counters.monitors.by_status);
        by_status[state.status() as usize].subtract(1);
        change(&mut state);
        by_status[state.status() as usize].add(1);
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.counters.monitors.by_status[self.state.get_mut().status() as usize].subtract(1);
    }
}

impl SenderTask {
    pub fn is_running(&self) -> bool {
        self.task.as_ref().is_some_and(|(_, task)| !task.is_finished())
    }

    /// Starts a task. Any earlier one must have been stopped.
    pub fn start<F: Future<Output = ()> + Send + 'static>(&mut self, task: impl FnOnce(StopSignal) -> F) {
        let (stopper, stop) = oneshot::channel();
        self.task = Some((stopper, tokio::spawn(task(stop))));
    }

    /// Stops the task, and returns once that has queued its last request to the store. So the next task starts
    /// where it left off.
    pub async fn stop(&mut self, reason: StopReason) {
        if let Some((stopper, task)) = self.task.take() {
            _ = stopper.send(reason);
            _ = task.await;
        }
    }
}
