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
    /// Held through each change, and while a consumer takes its place.
    pub seat: tokio::sync::Mutex<Seat>,
    state: Mutex<State>,
    counters: Arc<Counters>,
}

#[derive(Default)]
pub struct Seat {
    pub is_deleted: bool,
    task: Option<(oneshot::Sender<&'static str>, JoinHandle<()>)>,
}

/// Tells a task to end, and why.
pub type Stop = oneshot::Receiver<&'static str>;

impl Entry {
    pub fn new(id: u32, definition: Definition, counters: Arc<Counters>) -> Self {
        let state = State { definition, ..State::default() };
        counters.monitors.by_status[state.status() as usize].add(1);
        Self { id, seat: Default::default(), state: state.into(), counters }
    }

    pub fn stream(&self) -> Stream {
        Stream::Monitor(self.id)
    }

    pub fn look<T>(&self, look: impl FnOnce(&State) -> T) -> T {
        look(&self.state.lock())
    }

    pub fn definition(&self) -> Definition {
        self.look(|state| state.definition.clone())
    }

    pub fn change(&self, change: impl FnOnce(&mut State)) {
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

impl Seat {
    pub fn is_filled(&self) -> bool {
        self.task.as_ref().is_some_and(|(_, task)| !task.is_finished())
    }

    /// It must be empty.
    pub fn fill<F: Future<Output = ()> + Send + 'static>(&mut self, task: impl FnOnce(Stop) -> F) {
        let (stopper, stop) = oneshot::channel();
        self.task = Some((stopper, tokio::spawn(task(stop))));
    }

    /// Returns once the task has queued its last request, so that the next one starts where it left off.
    pub async fn empty(&mut self, why: &'static str) {
        if let Some((stopper, task)) = self.task.take() {
            _ = stopper.send(why);
            _ = task.await;
        }
    }
}
