//! With no fault: the CPU that a push takes across nodes, and Redis's memory for a device and a message.

use anyhow::Result;

use crate::control::{Extent, Operation, Pace};
use crate::redis::Redis;
use crate::report::Value;
use crate::run::{IN_FLIGHT, Run};
use crate::scenarios::push::{self, Push};
use crate::tally::Count;

/// Messages for each absent device: enough that its mailbox's own keys are a small part of a message's memory.
const WAITING_EACH: u32 = 5;

pub fn measure(run: &mut Run, redis: &Redis, push: &Push) -> Result<()> {
    let empty = redis.used_bytes()?;
    run.join_and_measure_memory()?;
    let each = (redis.used_bytes()? - empty) / f64::from(run.setup.devices);
    run.report.add("redis_per_device", "Redis's memory a device", Value::Bytes(each));

    let (start, cpu_before) = (run.totals(), redis.cpu()?);
    push::measure(run, push.pace(), push.duration)?;
    let (cpu, pushes) = (redis.cpu()? - cpu_before, run.since(start).counts[Count::Accepted]);
    let Some(Value::Time(in_nodes)) = run.report.figure("cpu_per_push") else { return Ok(()) };
    let in_redis = cpu.div_f64(pushes as f64);
    run.report.add("redis_cpu_per_push", "Redis's CPU a push", Value::Time(in_redis));
    run.report.add("total_cpu_per_push", "CPU a push, nodes and Redis", Value::Time(in_nodes + in_redis));
    run.report
        .note("Memory and CPU are those of all the nodes together, and without Redis unless it is named.");
    measure_mail_memory(run, redis)
}

fn measure_mail_memory(run: &mut Run, redis: &Redis) -> Result<()> {
    super::send_away(run, 1.0)?;
    run.until_quiet()?;
    run.phase("pushing to absent devices");
    let before = redis.used_bytes()?;
    let span = run.apply(Operation::Push, Pace::InFlight(IN_FLIGHT), Extent::EachDevice(WAITING_EACH))?;
    let each = (redis.used_bytes()? - before) / span.counts[Count::Accepted].max(1) as f64;
    run.report.add("redis_per_message", "Redis's memory a waiting message", Value::Bytes(each));
    super::let_absent_return(run)?;
    run.drain()
}
