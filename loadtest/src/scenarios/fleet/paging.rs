//! Follows a list of devices from page to page, timing each, and checks that it has just the right devices.

use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use serde::Deserialize;

use super::state::Presence;
use crate::api::{self, Api, Timed};
use crate::run::Run;
use crate::{clock, enrolment};

/// The most rows that the server gives in a page.
pub const ROWS_MAX: u32 = 1000;

/// A device in a list. The list of a message's waiting devices has only the first two fields.
#[derive(Debug, Deserialize)]
pub struct Row {
    pub id: String,
    pub name: String,
    pub fleet: Option<String>,
    pub presence: Option<Presence>,
    pub waiting: Option<u64>,
    pub banned: Option<bool>,
}

#[derive(Deserialize)]
struct Page {
    devices: Vec<Row>,
    next: Option<String>,
}

pub struct Listing<'a> {
    pub api: &'a Api,
    /// The list's path. It must have a query, to which the paging parameters are added.
    pub path: String,
    pub page_rows: u32,
    /// The numbers of the devices that it should have, in ascending order.
    pub expected: Vec<u32>,
    pub is_by_name: bool,
}

pub struct Pass {
    /// The time that each page took.
    pub pages: Vec<Duration>,
    pub rows: usize,
}

impl Pass {
    pub fn time(&self) -> Duration {
        self.pages.iter().sum()
    }

    pub fn worst_page(&self) -> Duration {
        self.pages.iter().copied().max().unwrap_or_default()
    }
}

impl Listing<'_> {
    /// Reads until the list ends or has given `rows_max`. `is_right` judges each row, given its device's number.
    pub fn read(
        &self,
        run: &mut Run,
        rows_max: usize,
        mut is_right: impl FnMut(u32, &Row) -> bool,
    ) -> Result<Pass> {
        let (mut checklist, mut pages) = (Checklist::new(&self.expected, self.is_by_name), Vec::new());
        let (mut after, began) = (String::new(), clock::now());
        let wrong = |why: anyhow::Error| anyhow!("GET {} {why}", self.path);
        while checklist.rows < rows_max {
            let path = format!("{}&limit={}{after}", self.path, self.page_rows);
            let Timed { body: Page { devices, next }, time } = self.api.json("GET", &path, "")?;
            pages.push(time);
            if devices.len() > self.page_rows as usize {
                return Err(wrong(anyhow!("gave {} rows in a page of {}", devices.len(), self.page_rows)));
            }
            for row in &devices {
                if !is_right(checklist.mark_seen(&row.name).map_err(wrong)?, row) {
                    return Err(wrong(anyhow!("gave a wrong row: {row:?}")));
                }
            }
            let Some(next) = next else {
                checklist.finish().map_err(wrong)?;
                break;
            };
            let next = format!("&after={}", api::escape(&next));
            if std::mem::replace(&mut after, next) == after {
                return Err(wrong(anyhow!("gave the same `next` twice")));
            }
            run.poll_if_due(began)?;
        }
        Ok(Pass { pages, rows: checklist.rows })
    }
}

struct Checklist<'a> {
    expected: &'a [u32],
    is_ordered: bool,
    seen: Vec<bool>,
    rows: usize,
}

impl<'a> Checklist<'a> {
    fn new(expected: &'a [u32], is_ordered: bool) -> Self {
        Self { expected, is_ordered, seen: vec![false; expected.len()], rows: 0 }
    }

    /// Returns the device's number.
    fn mark_seen(&mut self, name: &str) -> Result<u32> {
        let place = enrolment::number(name).and_then(|device| self.expected.binary_search(&device).ok());
        let place = place.ok_or_else(|| anyhow!("gave {name}, which does not belong there"))?;
        if std::mem::replace(&mut self.seen[place], true) {
            bail!("gave {name} twice");
        } else if self.is_ordered && place != self.rows {
            bail!("gave {name} before {}", enrolment::name(self.expected[self.rows]));
        }
        self.rows += 1;
        Ok(self.expected[place])
    }

    fn finish(&self) -> Result<()> {
        let Some(place) = self.seen.iter().position(|seen| !seen) else { return Ok(()) };
        let missing = enrolment::name(self.expected[place]);
        Err(anyhow!("gave {} of {} devices, and not {missing}", self.rows, self.expected.len()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The failure's text, if there is one.
    fn failure(listed: &[u32], is_ordered: bool) -> Option<String> {
        let mut checklist = Checklist::new(&[3, 5, 8], is_ordered);
        let marked =
            listed.iter().try_for_each(|device| checklist.mark_seen(&enrolment::name(*device)).map(drop));
        marked.and_then(|()| checklist.finish()).err().map(|error| error.to_string())
    }

    #[test]
    fn a_list_must_have_each_expected_device_once_and_no_other() {
        assert_eq!(failure(&[8, 3, 5], false), None);
        for (listed, cause) in [(&[3, 5][..], "2 of 3"), (&[3, 5, 5, 8], "twice"), (&[3, 4, 5, 8], "belong")]
        {
            assert!(failure(listed, false).is_some_and(|why| why.contains(cause)), "{listed:?}");
        }
    }

    #[test]
    fn a_list_by_name_must_be_in_order() {
        assert_eq!(failure(&[3, 5, 8], true), None);
        assert!(failure(&[3, 8, 5], true).is_some_and(|why| why.contains("before")));
    }
}
