//! Fair scheduling for a scarce resource, such as room to write or a reader thread, and admission control for new work.
//!
//! Classes share the turns by weight, and within a class each subject gets one turn a round. So a client with many
//! requests for one device or address delays others by at most one operation.

use std::collections::VecDeque;
use std::time::Duration;

use crate::mailbox::Subject;
use crate::model::Tick;
use crate::store::Class::{self, Background, Device, Sender};

const SCHEDULE: [Class; 7] = [Device, Sender, Device, Background, Device, Sender, Device];

/// The count of recent turns halves this often.
const HALF_LIFE: Duration = Duration::from_secs(1);

/// A class counts as behind until it has refused nothing for this long.
const BEHIND_FOR: Duration = Duration::from_secs(2);

/// This many may always wait, since a disk pause in a quiet store says nothing about its throughput.
pub const WAITING_MIN: usize = 16;

/// While both kinds wait, one turn in this many goes to new work. The rest finish work that was already admitted.
const NEW_WORK_TURN_EVERY: usize = 4;

/// Subjects, each with the time at which it began to wait.
type Subjects = VecDeque<(Subject, Tick)>;

#[derive(Default)]
struct ClassQueue {
    new_work: Subjects,
    admitted: Subjects,
    pops: usize,
    /// The turns of the last one to two seconds.
    recent_turns: usize,
    behind_until: Tick,
}

impl ClassQueue {
    fn count(&self) -> usize {
        self.new_work.len() + self.admitted.len()
    }

    fn pop(&mut self) -> Option<Subject> {
        self.pops = (self.pops + 1) % NEW_WORK_TURN_EVERY;
        let [first, second] = if self.pops == 0 {
            [&mut self.new_work, &mut self.admitted]
        } else {
            [&mut self.admitted, &mut self.new_work]
        };
        first.pop_front().or_else(|| second.pop_front()).map(|(subject, _)| subject)
    }
}

pub struct Scheduler {
    queues: [ClassQueue; 3],
    /// A class is behind once one of its subjects has waited this long.
    delay_max: Duration,
    step: usize,
    halve_at: Tick,
}

impl Scheduler {
    pub fn new(delay_max: Duration) -> Self {
        Self { queues: Default::default(), delay_max, step: 0, halve_at: Tick::default() }
    }

    pub fn count(&self, class: Class) -> usize {
        self.queues[class as usize].count()
    }

    pub fn push(&mut self, (subject, class): (Subject, Class), is_new: bool, now: Tick) {
        let queue = &mut self.queues[class as usize];
        let subjects = if is_new { &mut queue.new_work } else { &mut queue.admitted };
        subjects.push_back((subject, now));
    }

    /// Queues a subject that has had a turn, and needs another to finish.
    pub fn push_front(&mut self, (subject, class): (Subject, Class), now: Tick) {
        self.queues[class as usize].admitted.push_front((subject, now));
    }

    /// Returns the next subject among the classes for which `is_eligible` is true.
    pub fn pop(&mut self, is_eligible: impl Fn(Class) -> bool) -> Option<(Subject, Class)> {
        for _ in SCHEDULE {
            let class = SCHEDULE[self.step];
            self.step = (self.step + 1) % SCHEDULE.len();
            if self.count(class) > 0 && is_eligible(class) {
                return self.queues[class as usize].pop().map(|subject| (subject, class));
            }
        }
        None
    }

    /// Counts a turn towards the class's throughput, whether or not the work had to wait for it.
    pub fn note_turn(&mut self, class: Class) {
        self.queues[class as usize].recent_turns += 1;
    }

    /// Whether new work should be refused. A class that is behind keeps about a second's work waiting, so that the disk
    /// is never idle and yet all admitted work is answered before its client times out.
    pub fn refuses(&mut self, class: Class, now: Tick) -> bool {
        let queue = &mut self.queues[class as usize];
        let fronts = [queue.new_work.front(), queue.admitted.front()];
        let Some(oldest) = fronts.into_iter().flatten().map(|(_, since)| *since).min() else { return false };
        let is_behind = now < queue.behind_until || now >= oldest + self.delay_max;
        let refuses = is_behind && queue.count() >= (queue.recent_turns / 2).max(WAITING_MIN);
        if refuses {
            queue.behind_until = now + BEHIND_FOR;
        }
        refuses
    }

    pub fn retain(&mut self, mut keeps: impl FnMut((Subject, Class)) -> bool) {
        for (class, queue) in Class::ALL.into_iter().zip(&mut self.queues) {
            for subjects in [&mut queue.admitted, &mut queue.new_work] {
                subjects.retain(|(subject, _)| keeps((*subject, class)));
            }
        }
    }

    pub fn on_tick(&mut self, now: Tick) {
        if now >= self.halve_at {
            self.halve_at = Tick::containing(now.start() + HALF_LIFE);
            for queue in &mut self.queues {
                queue.recent_turns /= 2;
            }
        }
    }

    pub fn shrink(&mut self) {
        for queue in &mut self.queues {
            queue.new_work.shrink_to_fit();
            queue.admitted.shrink_to_fit();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::DeviceId;

    fn device(number: u8) -> Subject {
        Subject::Device(DeviceId([number; 16]))
    }

    #[test]
    fn devices_get_most_turns_and_no_class_starves() {
        let mut scheduler = Scheduler::new(Duration::from_secs(1));
        for class in Class::ALL {
            for number in 0..100 {
                scheduler.push((device(number), class), true, Tick(0));
            }
        }
        for _ in 0..70 {
            scheduler.pop(|_| true);
        }
        assert_eq!(Class::ALL.map(|class| 100 - scheduler.count(class)), [40, 20, 10]);
    }

    #[test]
    fn admitted_work_goes_ahead_of_most_new_work() {
        let mut scheduler = Scheduler::new(Duration::from_secs(1));
        for number in 0..8 {
            scheduler.push((device(number), Device), number < 4, Tick(0));
        }
        let order =
            Vec::from_iter(std::iter::from_fn(|| scheduler.pop(|_| true)).map(|(subject, _)| subject));
        assert_eq!(order, [4, 5, 6, 0, 7, 1, 2, 3].map(device));
    }

    #[test]
    fn new_work_is_refused_only_after_a_long_wait_and_with_a_second_of_work_queued() {
        let mut scheduler = Scheduler::new(Duration::from_secs(1));
        for _ in 0..100 {
            scheduler.note_turn(Sender);
        }
        for number in 0..60 {
            scheduler.push((device(number), Sender), true, Tick(0));
        }
        assert!(!scheduler.refuses(Sender, Tick(5)), "a burst is no overload");
        assert!(scheduler.refuses(Sender, Tick(15)));
        assert!(!scheduler.refuses(Device, Tick(15)), "each class is judged apart");
        for _ in 0..20 {
            scheduler.pop(|_| true);
        }
        assert!(!scheduler.refuses(Sender, Tick(16)), "the queue is kept filled");
    }
}
