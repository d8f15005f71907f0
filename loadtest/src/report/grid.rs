//! A grid: a table with a column for each step of a scenario, and the same figures in each column.

use serde::{Serialize, Serializer};

use super::{Figure, Value, figures_by_key};

pub struct Grid {
    pub key: &'static str,
    pub title: &'static str,
    /// All steps have the same figures, in the same order.
    pub steps: Vec<Step>,
}

pub struct Step {
    key: String,
    pub(super) label: String,
    pub(super) figures: Vec<Figure>,
}

impl Step {
    pub fn new(key: &str, label: &str) -> Self {
        Self { key: key.into(), label: label.into(), figures: Vec::new() }
    }

    pub fn add(&mut self, key: &str, label: &str, value: Value) {
        self.figures.push(Figure { key: key.into(), label: label.into(), value });
    }

    /// Each of its figures as a multiple of the same one in `base`.
    pub fn ratios_to(&self, base: &Self) -> Self {
        let mut ratios = Self::new("ratio", "ratio");
        for (figure, base) in self.figures.iter().zip(&base.figures) {
            ratios.add(&figure.key, &figure.label, Value::Ratio(figure.value.number() / base.value.number()));
        }
        ratios
    }
}

impl Serialize for Step {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        figures_by_key(&self.figures, out)
    }
}

impl Serialize for Grid {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_map(self.steps.iter().map(|step| (&step.key, step)))
    }
}

pub fn by_key<S: Serializer>(grids: &[Grid], out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(grids.iter().map(|grid| (grid.key, grid)))
}
