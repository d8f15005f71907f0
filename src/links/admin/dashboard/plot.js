// A line plot in SVG. Its legend has the latest figures, or those of a moment chosen by pointer or by keys.

import { GAP_MS, samples } from "./history.js";
import { clock, make, span } from "./show.js";
import { update } from "./update.js";

/** @import { Sample } from "./history.js" */

const MARGIN = { left: 54, right: 4, top: 10, bottom: 18 };

/** The time axis grows through these as the history does. */
const SPANS_MS = [30_000, 60_000, 120_000, 240_000, 600_000];

/** How many readings each key moves by. */
const STEPS = new Map(
  Object.entries({ ArrowLeft: -1, ArrowRight: 1, PageDown: -10, PageUp: 10, Home: -Infinity, End: Infinity }),
);

/** @type {(tag: string, attributes: Record<string, string | number>, text?: string) => SVGElement} */
function draw(tag, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, String(value)));
  element.textContent = text;
  return element;
}

/**
 * A round number above the peak, whose half is round too.
 * @type {(peak: number, base: number) => number}
 */
function ceiling(peak, base) {
  const wanted = Math.max(peak * 1.05, 2);
  const unit = base ** Math.floor(Math.log(wanted) / Math.log(base));
  const power = 10 ** Math.floor(Math.log10(wanted / unit));
  const fits = (/** @type {number} */ step) => step * power * unit >= wanted;
  return ([1.2, 1.6, 2, 3, 4, 6, 8].find(fits) ?? 10) * power * unit;
}

export class Plot {
  /**
   * @param {string} title
   * @param {(value: number) => string} format
   * @param {Record<string, (sample: Sample) => number>} series
   * @param {number} base The ratio between the format's units, such as 1024 for bytes.
   */
  constructor(title, format, series, base = 1000) {
    this.format = format;
    this.series = Object.entries(series);
    this.base = base;
    this.legend = make("div", "legend");
    this.moment = make("span", "faint");
    this.svg = draw("svg", { role: "slider", tabindex: 0, "aria-label": title, "aria-valuemin": 0 });
    this.element = make("div", "card plot", make("h2", "", title, this.moment), this.legend, this.svg);
    this.isStale = false;
    /** The reading in the legend, unless that is the latest. @type {Sample | undefined} */
    this.chosen = undefined;
    /** Where each reading is drawn. @type {number[]} */
    this.xs = [];
    this.svg.onpointerdown = this.svg.onpointermove = (event) => this.onPointer(event);
    // A finger leaves as soon as it is lifted, so its choice lasts until the plot loses the focus.
    this.svg.onpointerleave = (event) => event.pointerType === "mouse" && this.choose(undefined);
    this.svg.onpointercancel = this.svg.onblur = () => this.choose(undefined);
    this.svg.onkeydown = (event) => this.onKey(event);
    new ResizeObserver(() => this.update()).observe(this.svg);
  }

  /** @param {Sample | undefined} sample */
  choose(sample) {
    this.chosen = sample;
    this.update();
  }

  /** @param {PointerEvent} event */
  onPointer(event) {
    if (event.pointerType !== "mouse") this.svg.focus({ preventScroll: true });
    const pointer = event.clientX - this.svg.getBoundingClientRect().left;
    this.choose(samples[this.xs.findIndex((x) => x >= pointer)]);
  }

  /** @param {KeyboardEvent} event */
  onKey(event) {
    const step = STEPS.get(event.key);
    if (step === undefined || event.altKey || event.metaKey) return;
    event.preventDefault();
    const index = Math.max(0, this.shown() + step);
    this.choose(index < samples.length - 1 ? samples[index] : undefined);
  }

  /** The index of the reading in the legend. */
  shown() {
    return this.chosen ? Math.max(0, samples.indexOf(this.chosen)) : samples.length - 1;
  }

  /** @param {boolean} isStale */
  setStale(isStale) {
    if (isStale === this.isStale) return;
    this.isStale = isStale;
    this.update();
  }

  update() {
    const { width, height } = this.svg.getBoundingClientRect();
    if (samples.length === 0 || width === 0) return;
    const times = samples.map((sample) => sample.now.time);
    const end = times[times.length - 1];
    const across = SPANS_MS.find((ms) => ms >= end - times[0]) ?? Math.max(...SPANS_MS);
    const lines = this.series.map(([, read]) => samples.map(read));
    const top = ceiling(Math.max(0, ...lines.flat().filter(Number.isFinite)), this.base);
    const [right, floor] = [width - MARGIN.right, height - MARGIN.bottom];
    const xs = times.map((time) => right - ((end - time) / across) * (right - MARGIN.left));
    this.xs = xs;
    const y = (/** @type {number} */ value) => floor - (value / top) * (floor - MARGIN.top);

    const parts = [0, top / 2, top].flatMap((value) => [
      draw("line", { x1: MARGIN.left, x2: right, y1: y(value), y2: y(value) }),
      draw("text", { x: MARGIN.left - 6, y: y(value) + 4, "text-anchor": "end" }, value ? this.format(value) : "0"),
    ]);
    // The first series is drawn last, on top.
    for (const [index, values] of [...lines.entries()].reverse()) {
      for (const run of runs(times, values)) {
        const points = run.map((at) => `${xs[at].toFixed(1)},${y(values[at]).toFixed(1)}`);
        const d = `M${points[0]}L${points.join(" ")}`;
        if (index === 0) parts.push(draw("path", { class: "area series-0", d: `${d}V${floor}H${xs[run[0]]}Z` }));
        parts.push(draw("path", { class: `trace series-${index}`, d }));
      }
    }
    const shown = this.shown();
    const start = this.isStale ? clock(end - across) : `${span(across)} ago`;
    parts.push(draw("text", { x: MARGIN.left, y: height - 3 }, start));
    parts.push(draw("text", { x: right, y: height - 3, "text-anchor": "end" }, this.isStale ? clock(end) : "now"));
    if (this.chosen) parts.push(draw("line", { class: "cursor", x1: xs[shown], x2: xs[shown], y1: 0, y2: floor }));
    update(this.svg, ...parts);

    const figures = this.series.map(([name], index) => [name, this.format(lines[index][shown])]);
    const entries = figures.map(([name, figure], index) =>
      make("span", `series-${index}`, make("span", "faint", `${name} `), figure),
    );
    update(this.legend, ...entries);
    update(this.moment, this.chosen ? ` at ${clock(times[shown])}` : "");
    this.svg.ariaValueMax = String(times.length - 1);
    this.svg.ariaValueNow = String(shown);
    this.svg.ariaValueText = `${clock(times[shown])}: ${figures.map((pair) => pair.join(" ")).join(", ")}`;
  }
}

/**
 * The indexes of each unbroken stretch of a line.
 * @type {(times: number[], values: number[]) => number[][]}
 */
function runs(times, values) {
  /** @type {number[][]} */
  const all = [];
  for (const [at, value] of values.entries()) {
    if (!Number.isFinite(value)) continue;
    if (!Number.isFinite(values[at - 1]) || times[at] - times[at - 1] > GAP_MS) all.push([]);
    all[all.length - 1].push(at);
  }
  return all;
}
