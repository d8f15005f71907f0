//! A number with its unit.

use std::fmt;
use std::time::Duration;

use indicatif::HumanCount;
use serde::{Serialize, Serializer};

#[derive(Clone, Copy)]
pub enum Value {
    Count(u64),
    Bytes(f64),
    Time(Duration),
    Rate(f64),
    Ratio(f64),
    Cores(f64),
}

impl Value {
    pub fn number(self) -> f64 {
        match self {
            Self::Count(count) => count as f64,
            Self::Time(time) => time.as_secs_f64(),
            Self::Bytes(number) | Self::Rate(number) | Self::Ratio(number) | Self::Cores(number) => number,
        }
    }

    /// The unit of [`Self::number`], as the end of a key.
    pub fn suffix(self) -> &'static str {
        match self {
            Self::Count(_) | Self::Ratio(_) => "",
            Self::Bytes(_) => "_bytes",
            Self::Time(_) => "_seconds",
            Self::Rate(_) => "_per_second",
            Self::Cores(_) => "_cores",
        }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (number, whole) = (self.number(), HumanCount(self.number().abs().round() as u64));
        match self {
            Self::Count(_) => write!(out, "{whole}"),
            Self::Bytes(1e9..) => write!(out, "{:.1} GB", number / 1e9),
            Self::Bytes(1e6..) => write!(out, "{:.1} MB", number / 1e6),
            Self::Bytes(_) => write!(out, "{}{whole} B", if number < 0.0 { "-" } else { "" }),
            Self::Time(_) if number >= 1.0 => write!(out, "{number:.2} s"),
            Self::Time(_) if number >= 1e-3 => write!(out, "{:.1} ms", number * 1e3),
            Self::Time(_) => write!(out, "{:.1} µs", number * 1e6),
            Self::Rate(_) => write!(out, "{whole}/s"),
            Self::Ratio(_) if !number.is_finite() => write!(out, "-"),
            Self::Ratio(_) => write!(out, "{number:.2}"),
            Self::Cores(_) => write!(out, "{:.1}% of a core", number * 100.0),
        }
    }
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Count(count) => out.serialize_u64(*count),
            _ => out.serialize_f64(self.number()),
        }
    }
}
