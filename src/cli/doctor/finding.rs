//! One line of the doctor's report: what the host has, what is needed, and what to do about it.

use std::fmt::{self, Display, Formatter};
use std::time::Duration;

use bytesize::ByteSize;

/// Hosts write "no limit" as one of several numbers near the top of 64 bits.
const UNLIMITED: usize = 1 << 62;

#[derive(Debug)]
pub struct Finding {
    pub name: &'static str,
    pub current: Value,
    pub needed: Value,
    pub verdict: Verdict,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value {
    Count(usize),
    Bytes(usize),
    /// Thousandths of a core.
    Millicores(usize),
    Time(Duration),
    TimeAtMost(Duration),
    Word(&'static str),
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Fine,
    /// Advice, which does not make the command fail.
    Note(String),
    /// The load does not fit until this fix is applied.
    Short(String),
}

impl Finding {
    /// Judges a limit that must reach `needed`. `current` is `None` if the host does not show it.
    pub fn at_least(
        name: &'static str,
        unit: fn(usize) -> Value,
        current: Option<usize>,
        needed: usize,
        fix: impl Into<String>,
    ) -> Self {
        let verdict = match current {
            Some(current) if current >= needed => Verdict::Fine,
            Some(_) => Verdict::Short(fix.into()),
            None => Verdict::Note("it cannot be read from here; in a container, check it on the host".into()),
        };
        Self { name, current: current.map_or(Value::Word("unknown"), unit), needed: unit(needed), verdict }
    }

    pub fn sysctl(key: &'static str, current: Option<usize>, needed: usize) -> Self {
        Self::at_least(key, Value::Count, current, needed, format!("sysctl -w {key}={needed}"))
    }

    /// Turns a shortage into a note.
    pub fn into_note(self) -> Self {
        match self.verdict {
            Verdict::Short(fix) => Self { verdict: Verdict::Note(fix), ..self },
            Verdict::Fine | Verdict::Note(_) => self,
        }
    }

    /// Turns a shortage into a note, unless the load depends on what is short.
    pub fn note_unless(self, is_required: bool) -> Self {
        if is_required { self } else { self.into_note() }
    }

    pub fn is_obstacle(&self) -> bool {
        matches!(self.verdict, Verdict::Short(_))
    }
}

impl Display for Value {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        match *self {
            Self::Count(UNLIMITED..) | Self::Bytes(UNLIMITED..) => out.pad("unlimited"),
            Self::Count(count) => out.pad(&grouped(count)),
            Self::Bytes(bytes) => out.pad(&ByteSize(bytes as u64).to_string()),
            Self::Millicores(millicores) => {
                out.pad(&format!("{:.2}", millicores.div_ceil(10) as f64 / 100.0))
            }
            Self::Time(time) => out.pad(&format!("{:.3} ms", time.as_secs_f64() * 1000.0)),
            Self::TimeAtMost(time) => out.pad(&format!("under {} ms", time.as_millis())),
            Self::Word(word) => out.pad(word),
        }
    }
}

/// A number with commas between its thousands.
pub fn grouped(number: usize) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}
