//! Lays the findings out as a table, with each fix under its line.

use std::fmt::{self, Display, Formatter};

use bytesize::ByteSize;

use super::diagnosis::Case;
use super::finding::{Finding, Value, Verdict};
use crate::io::uring::Descriptors;

/// Hosts write "no limit" as one of several numbers near the top of 64 bits.
const UNLIMITED: usize = 1 << 62;

pub struct Report<'a>(pub &'a Case<'a>, pub &'a [Finding]);

impl Display for Report<'_> {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let Self(case, findings) = *self;
        let (connections, shards) = (grouped(case.connections), case.host.shards);
        let kind = if case.is_tls() { "TLS" } else { "plain" };
        let backend = case.ring_descriptors().map_or("epoll", Descriptors::backend_name);
        let plural = if shards == 1 { "" } else { "s" };
        writeln!(out, "For {connections} {kind} connections, with {shards} shard{plural} on {backend}:\n")?;
        writeln!(out, "{:33}{:>14}{:>14}", "", "current", "needed")?;
        for Finding { name, current, needed, verdict } in findings {
            let (label, advice) = match verdict {
                Verdict::Fine => ("ok", None),
                Verdict::Note(note) => ("note", Some(note.clone())),
                Verdict::Short(fix) => ("SHORT", Some(format!("fix: {fix}"))),
            };
            writeln!(out, "{label:7}{name:26}{current:>14}{needed:>14}")?;
            if let Some(advice) = advice {
                writeln!(out, "{:9}{advice}", "")?;
            }
        }
        writeln!(out, "\nOpen files and settings leave room for {} connections.", grouped(case.room()))?;
        if !findings.iter().any(Finding::is_obstacle) {
            writeln!(out, "Nothing stands in the way of {connections}.")?;
        }
        Ok(())
    }
}

impl Display for Value {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        match *self {
            Self::Count(UNLIMITED..) | Self::Bytes(UNLIMITED..) => out.pad("unlimited"),
            Self::Count(count) => out.pad(&grouped(count)),
            Self::Bytes(bytes) => out.pad(&ByteSize(bytes as u64).to_string()),
            Self::Word(word) => out.pad(word),
        }
    }
}

/// With commas between thousands.
pub fn grouped(number: usize) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}
