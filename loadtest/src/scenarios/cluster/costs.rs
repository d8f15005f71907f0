//! With no fault: the CPU that a push takes across nodes, and Redis's memory for a device and a message.

use crate::orders::{Extent, Operation, Pace};
use crate::redis::Redis;
use crate::report::Value;
use crate::run::{IN_FLIGHT, Run};
use crate::scenarios::push::{self, Push};
use crate::tally::Count;

/// Enough that a mailbox's own keys are a small part of each.
const WAITING_EACH: u32 = 5;

pub fn measure(run: &mut Run, redis: &Redis, push: &Push) -> Result<(), String> {
    let empty = redis.used_bytes()?;
    run.populate()?;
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
    weigh_mail(run, redis)
}

fn weigh_mail(run: &mut Run, redis: &Redis) -> Result<(), String> {
    super::send_away(run, 1.0)?;
    run.until_quiet()?;
    run.phase("pushing to absent devices");
    let before = redis.used_bytes()?;
    let span = run.apply(Operation::Push, Pace::InFlight(IN_FLIGHT), Extent::EachDevice(WAITING_EACH))?;
    let each = (redis.used_bytes()? - before) / span.counts[Count::Accepted].max(1) as f64;
    run.report.add("redis_per_message", "Redis's memory a waiting message", Value::Bytes(each));
    super::call_back(run)?;
    run.drain()
}
