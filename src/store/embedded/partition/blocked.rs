//! Operations that wait for records, each with the later ones of its subject in line behind it.

use std::collections::VecDeque;

use hashbrown::HashMap;

use super::messages::Work;
use crate::mailbox::{Key, Read, Subject};
use crate::store::embedded::cache::Fetched;

/// A read of more of a mailbox than this is a search, which may hold megabytes and remove thousands of records.
const SEARCH_ENTRIES_MIN: usize = 128;
const SEARCHES_MAX: usize = 4;

/// An operation and what has been fetched for it.
pub struct Attempt {
    pub work: Work,
    pub fetched: Fetched,
    /// How many checkpoints had been written when it first asked for records.
    generation: Option<u64>,
    may_search: bool,
}

impl From<Work> for Attempt {
    fn from(work: Work) -> Self {
        Self { work, fetched: Fetched::default(), generation: None, may_search: false }
    }
}

#[derive(Default)]
pub struct Blocked {
    by_subject: HashMap<Subject, (Attempt, VecDeque<Work>)>,
    count: usize,
    generation: u64,
    /// How many began to wait before the last checkpoint was written.
    stale: usize,
    searches: usize,
    /// Those whose search has yet to get its turn. They hold nothing that they have read.
    awaiting_search: VecDeque<Subject>,
}

impl Blocked {
    pub fn count(&self) -> usize {
        self.count
    }

    /// Gives the work back, unless it must wait its turn.
    pub fn join_line(&mut self, subject: Subject, work: Work) -> Option<Work> {
        let Some((_, line)) = self.by_subject.get_mut(&subject) else { return Some(work) };
        line.push_back(work);
        self.count += 1;
        None
    }

    /// Sets an operation aside, and says whether its `reads` are to be made now.
    pub fn insert(
        &mut self,
        subject: Subject,
        mut attempt: Attempt,
        line: VecDeque<Work>,
        reads: &[Read],
    ) -> bool {
        let is_search = |read: &Read| matches!(read, Read::Range { range, count } if range.start.is_a(Key::MAIL) && *count > SEARCH_ENTRIES_MIN);
        let may_read = attempt.may_search || !reads.iter().any(is_search);
        if may_read {
            self.stale += usize::from(*attempt.generation.get_or_insert(self.generation) < self.generation);
            self.searches += usize::from(attempt.may_search);
        } else {
            attempt = attempt.work.into();
            self.awaiting_search.push_back(subject);
        }
        self.count += 1 + line.len();
        self.by_subject.insert(subject, (attempt, line));
        may_read
    }

    pub fn remove(&mut self, subject: &Subject) -> Option<(Attempt, VecDeque<Work>)> {
        let (attempt, line) = self.by_subject.remove(subject)?;
        self.stale -= usize::from(attempt.generation.is_some_and(|generation| generation < self.generation));
        self.searches -= usize::from(attempt.may_search);
        self.count -= 1 + line.len();
        Some((attempt, line))
    }

    pub fn has_search(&self) -> bool {
        self.searches < SEARCHES_MAX && !self.awaiting_search.is_empty()
    }

    /// Takes out an operation whose turn it is to search.
    pub fn next_search(&mut self) -> Option<(Subject, Attempt, VecDeque<Work>)> {
        let subject = self.awaiting_search.pop_front_if(|_| self.searches < SEARCHES_MAX)?;
        let (attempt, line) = self.remove(&subject)?;
        Some((subject, Attempt { may_search: true, ..attempt }, line))
    }

    pub fn on_checkpoint(&mut self) {
        (self.generation, self.stale) =
            (self.generation + 1, self.by_subject.len() - self.awaiting_search.len());
    }

    /// Whether any may hold records that the last checkpoint has replaced in the tables.
    pub fn has_stale_reads(&self) -> bool {
        self.stale > 0
    }

    pub fn shrink(&mut self) {
        self.by_subject.shrink_to_fit();
    }

    /// In the order of their subjects, so that a simulation can be replayed.
    pub fn into_work(self) -> impl Iterator<Item = Work> {
        let mut all = Vec::from_iter(self.by_subject);
        all.sort_by_key(|(subject, _)| *subject);
        all.into_iter().flat_map(|(_, (attempt, line))| [attempt.work].into_iter().chain(line))
    }
}
