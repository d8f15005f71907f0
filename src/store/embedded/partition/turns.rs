//! Decides whose turn it is at something that there is too little of, and when newcomers are better refused.
//!
//! Classes share the turns by weight, and within a class each subject gets one in a round. So a client with much to
//! ask of one device or address delays nobody else by more than one operation.

use std::collections::VecDeque;
use std::time::Duration;

use crate::mailbox::Subject;
use crate::model::Tick;
use crate::store::Class::{self, Background, Device, Sender};

const SCHEDULE: [Class; 7] = [Device, Sender, Device, Background, Device, Sender, Device];

/// The count of recent turns halves this often.
const HALF_LIFE: Duration = Duration::from_secs(1);

/// A class is behind until it has refused nobody for this long.
const BEHIND_FOR: Duration = Duration::from_secs(2);

/// So many may always wait, since a pause of the disk in a quiet store says nothing of its pace.
pub const WAITING_MIN: usize = 16;

/// While both wait, one turn in this many is a newcomer's. The rest finish what has been let in.
const NEWCOMERS_TURN_EVERY: usize = 4;

/// Subjects, each with the time at which it began to wait.
type Subjects = VecDeque<(Subject, Tick)>;

#[derive(Default)]
struct Queue {
    newcomers: Subjects,
    admitted: Subjects,
    pops: usize,
    /// Between one and two seconds' worth.
    recent_turns: usize,
    behind_until: Tick,
}

impl Queue {
    fn count(&self) -> usize {
        self.newcomers.len() + self.admitted.len()
    }

    fn pop(&mut self) -> Option<Subject> {
        self.pops = (self.pops + 1) % NEWCOMERS_TURN_EVERY;
        let [first, second] = if self.pops == 0 {
            [&mut self.newcomers, &mut self.admitted]
        } else {
            [&mut self.admitted, &mut self.newcomers]
        };
        first.pop_front().or_else(|| second.pop_front()).map(|(subject, _)| subject)
    }
}

pub struct Turns {
    queues: [Queue; 3],
    /// A class is behind once one of it has waited this long.
    delay_max: Duration,
    step: usize,
    halve_at: Tick,
}

impl Turns {
    pub fn new(delay_max: Duration) -> Self {
        Self { queues: Default::default(), delay_max, step: 0, halve_at: Tick::default() }
    }

    pub fn count(&self, class: Class) -> usize {
        self.queues[class as usize].count()
    }

    pub fn push(&mut self, (subject, class): (Subject, Class), is_new: bool, now: Tick) {
        let queue = &mut self.queues[class as usize];
        if is_new { &mut queue.newcomers } else { &mut queue.admitted }.push_back((subject, now));
    }

    /// For one that has had a turn, and needs another to finish.
    pub fn push_front(&mut self, (subject, class): (Subject, Class), now: Tick) {
        self.queues[class as usize].admitted.push_front((subject, now));
    }

    /// The next of those whose class `is_eligible`.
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

    /// Counts a turn towards the class's pace, whether or not it had to be waited for.
    pub fn note_turn(&mut self, class: Class) {
        self.queues[class as usize].recent_turns += 1;
    }

    /// Whether a newcomer is to be refused. A class that is behind keeps about a second's work waiting, so that the
    /// disk is never idle and yet all who are let in are answered while they still listen.
    pub fn refuses(&mut self, class: Class, now: Tick) -> bool {
        let queue = &mut self.queues[class as usize];
        let fronts = [queue.newcomers.front(), queue.admitted.front()];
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
            for subjects in [&mut queue.admitted, &mut queue.newcomers] {
                subjects.retain(|(subject, _)| keeps((*subject, class)));
            }
        }
    }

    pub fn on_tick(&mut self, now: Tick) {
        if now >= self.halve_at {
            self.halve_at = Tick::containing(now.start() + HALF_LIFE);
            self.queues.iter_mut().for_each(|queue| queue.recent_turns /= 2);
        }
    }

    pub fn shrink(&mut self) {
        for queue in &mut self.queues {
            queue.newcomers.shrink_to_fit();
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
        let mut turns = Turns::new(Duration::from_secs(1));
        for class in Class::ALL {
            (0..100).for_each(|number| turns.push((device(number), class), true, Tick(0)));
        }
        (0..70).for_each(|_| _ = turns.pop(|_| true));
        assert_eq!(Class::ALL.map(|class| 100 - turns.count(class)), [40, 20, 10]);
    }

    #[test]
    fn what_has_been_let_in_goes_ahead_of_most_newcomers() {
        let mut turns = Turns::new(Duration::from_secs(1));
        (0..8).for_each(|number| turns.push((device(number), Device), number < 4, Tick(0)));
        let order = Vec::from_iter(std::iter::from_fn(|| turns.pop(|_| true)).map(|(subject, _)| subject));
        assert_eq!(order, [4, 5, 6, 0, 7, 1, 2, 3].map(device));
    }

    #[test]
    fn newcomers_are_refused_only_behind_a_long_wait_and_more_than_a_second_of_work() {
        let mut turns = Turns::new(Duration::from_secs(1));
        (0..100).for_each(|_| turns.note_turn(Sender));
        (0..60).for_each(|number| turns.push((device(number), Sender), true, Tick(0)));
        assert!(!turns.refuses(Sender, Tick(5)), "a burst is no overload");
        assert!(turns.refuses(Sender, Tick(15)));
        assert!(!turns.refuses(Device, Tick(15)), "each class is judged apart");
        (0..20).for_each(|_| _ = turns.pop(|_| true));
        assert!(!turns.refuses(Sender, Tick(16)), "the queue is kept filled");
    }
}
