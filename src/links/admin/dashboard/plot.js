// A line plot in SVG. Its legend has the latest figures, or those under the pointer.

import { samples } from "./history.js";
import { make, span } from "./show.js";

/** @import { Sample } from "./history.js" */

const MARGIN = { left: 54, right: 4, top: 10, bottom: 18 };

/** The time axis grows through these as the history does. */
const SPANS_MS = [30_000, 60_000, 120_000, 240_000, 600_000];

/** A line is broken where readings are further apart, as while the server or the tab was away. */
const GAP_MS = 5000;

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
   * @param {number} base Of the format's units.
   */
  constructor(title, format, series, base = 1000) {
    this.format = format;
    this.series = Object.entries(series);
    this.base = base;
    this.legend = make("div", "legend");
    this.svg = draw("svg", { role: "img", "aria-label": title });
    this.element = make("div", "card plot", make("h2", "", title), this.legend, this.svg);
    this.pointer = NaN;
    this.svg.onpointermove = this.svg.onpointerleave = (event) => {
      this.pointer = event.type === "pointermove" ? event.clientX - this.svg.getBoundingClientRect().left : NaN;
      this.update();
    };
    new ResizeObserver(() => this.update()).observe(this.svg);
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
    const pointed = xs.findIndex((x) => x >= this.pointer);
    const shown = pointed < 0 ? times.length - 1 : pointed;
    if (pointed >= 0) parts.push(draw("line", { class: "cursor", x1: xs[shown], x2: xs[shown], y1: 0, y2: floor }));
    const moment = pointed < 0 ? "now" : new Date(times[shown]).toLocaleTimeString();
    parts.push(draw("text", { x: MARGIN.left, y: height - 3 }, `${span(across)} ago`));
    parts.push(draw("text", { x: right, y: height - 3, "text-anchor": "end" }, moment));
    this.svg.replaceChildren(...parts);
    this.legend.replaceChildren(
      ...this.series.map(([name], index) =>
        make("span", `series-${index}`, make("span", "faint", `${name} `), this.format(lines[index][shown])),
      ),
    );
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
