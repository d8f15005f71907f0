// Turns the server's running totals into rates and percentiles, and keeps the latest.

/** @import { Counts, Histogram, Stats } from "./api.js" */

const KEPT_MS = 600_000;

/** Rates and percentiles are taken over about this long, so that they do not flicker. */
const WINDOW_MS = 3000;

/** Readings that are further apart, as after the server or the tab was paused, give no rate and no line. */
export const GAP_MS = 5000;

/** @param {Counts} counts */
export const total = (counts) => Object.values(counts).reduce((sum, count) => sum + count, 0);

/** A reading, with an earlier one of the same process to compare it with. */
export class Sample {
  /**
   * @param {Stats} now
   * @param {Stats} before
   */
  constructor(now, before) {
    this.now = now;
    this.before = before;
  }

  /**
   * The growth of a total per second. It is NaN for a first reading, and where a reload has zeroed the total.
   * @param {(stats: Stats) => number} count
   */
  rate(count) {
    const growth = count(this.now) - count(this.before);
    return growth < 0 ? NaN : (1000 * growth) / (this.now.time - this.before.time);
  }

  /**
   * A percentile in microseconds, interpolated within its bucket as in Prometheus. It is NaN if nothing happened.
   * @param {(stats: Stats) => Histogram} histogram
   * @param {number} fraction
   */
  percentile(histogram, fraction) {
    const { bounds_us: bounds, counts } = histogram(this.now);
    const recent = counts.map((count, bucket) => count - histogram(this.before).counts[bucket]);
    let rank = fraction * recent.reduce((sum, count) => sum + count);
    for (const [bucket, count] of recent.entries()) {
      if (count > 0 && rank <= count) {
        const low = bounds[bucket - 1] ?? 0;
        return low + (((bounds[bucket] ?? low) - low) * rank) / count;
      }
      rank -= count;
    }
    return NaN;
  }
}

/** @type {Sample[]} */
export const samples = [];

/** @param {Stats} now */
export function record(now) {
  // If the server's clock was set back, the history is out of order and is dropped.
  if (samples.some((old) => old.now.time >= now.time)) samples.length = 0;
  // A restart zeroes the totals, so only readings of the same process are compared.
  const run = samples
    .map((old) => old.now)
    .filter((old) => old.process?.started_at === now.process?.started_at && now.time - old.time <= GAP_MS);
  const before = run.find((old) => now.time - old.time <= WINDOW_MS * 1.1) ?? run.at(-1) ?? now;
  const sample = new Sample(now, before);
  samples.push(sample);
  while (now.time - samples[0].now.time > KEPT_MS) samples.shift();
  return sample;
}
