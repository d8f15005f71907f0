//! Lays the findings out as a table, with each fix under its line.

use std::fmt::{self, Display, Formatter};

use super::diagnosis::Diagnosis;
use super::finding::{Finding, Verdict, grouped};
use super::throughput::CpuEstimate;
use crate::io::uring::Descriptors;

pub struct Report<'a> {
    pub diagnosis: &'a Diagnosis<'a>,
    pub findings: &'a [Finding],
}

impl Display for Report<'_> {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let Self { diagnosis, findings } = *self;
        let (connections, rate) = (grouped(diagnosis.load.connections), diagnosis.load.rate_clause());
        let kind = if diagnosis.is_tls() { "TLS" } else { "plain" };
        let backend = diagnosis.ring_descriptors().map_or("epoll", Descriptors::backend_name);
        let shards = diagnosis.host.shards;
        let plural = if shards == 1 { "" } else { "s" };
        writeln!(
            out,
            "For {connections} {kind} connections{rate}, with {shards} shard{plural} on {backend}:\n"
        )?;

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

        let CpuEstimate { push_micros, ping_micros, ping_interval } = CpuEstimate::new(diagnosis.settings);
        let interval = humantime::format_duration(ping_interval);
        write!(
            out,
            "\nThe cores are an estimate: {ping_micros} µs to ping each connection every {interval}"
        )?;
        match diagnosis.load.rate {
            Some(_) => writeln!(out, ", and {push_micros} µs a push.")?,
            None => writeln!(out, ". Give --rate to add pushes.")?,
        }
        writeln!(
            out,
            "Open files and settings leave room for {} connections.",
            grouped(diagnosis.capacity())
        )?;
        if !findings.iter().any(Finding::is_obstacle) {
            writeln!(out, "Nothing stands in the way of {connections}.")?;
        }
        Ok(())
    }
}
