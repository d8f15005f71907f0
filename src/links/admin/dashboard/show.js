// Builds elements and formats figures. Every string becomes a text node, so none can be markup.

/** @typedef {Node | string} Part */

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} className
 * @param {Part[]} parts
 */
export function make(tag, className, ...parts) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...parts);
  return element;
}

/** @param {Part[]} parts */
export const note = (...parts) => make("p", "faint", ...parts);

/** @type {(tone: string, text: string) => HTMLElement} */
export const pill = (tone, text) => make("span", `pill ${tone}`, words(text));

/** @type {(tone: string, text: string) => HTMLElement} */
export const finding = (tone, text) => make("p", `finding ${tone}`, make("span", "", text));

/** @param {Error | undefined} error The error of the latest attempt to read, unless that is still under way. */
export const outOfDate = (error) =>
  finding("bad", `Out of date: ${error?.message ?? "the server has not answered yet"}. Trying again…`);

/**
 * Gives the element a key, so that `update` keeps track of it when its neighbours come and go.
 * @type {<Kind extends HTMLElement>(key: string, element: Kind) => Kind}
 */
export function keyed(key, element) {
  element.dataset.key = key;
  return element;
}

/**
 * A row's key is its entry in `keys`, or else its first cell.
 * Each cell carries its heading too, which a narrow screen shows beside it.
 * @type {(headings: string[], rows: Part[][], keys?: string[]) => HTMLElement}
 */
export function table(headings, rows, keys) {
  const head = make("tr", "", ...headings.map((heading) => make("th", "", heading)));
  const body = rows.map((row, index) => {
    const cells = row.map((cell, column) => keyed(headings[column], make("td", "", cell)));
    return keyed(keys?.[index] ?? cells[0].textContent ?? "", make("tr", "", ...cells));
  });
  return make("table", "", make("thead", "", head), make("tbody", "", ...body));
}

/** A box that the keyboard can scroll. @type {(name: string, content: Part) => HTMLElement} */
export const scrolling = (name, content) =>
  Object.assign(make("div", "scroll", content), { tabIndex: 0, role: "group", ariaLabel: name });

/**
 * A list of names and values. An entry with no value is left out.
 * @param {Record<string, Part | false | undefined>} all
 */
export function facts(all) {
  const pairs = Object.entries(all).map(([name, value]) =>
    value ? [keyed(name, make("dt", "", name)), keyed(name, make("dd", "", value))] : [],
  );
  return make("dl", "", ...pairs.flat());
}

/** @param {string} cause */
export const sentence = (cause) => `${cause.replace(/^./, (first) => first.toUpperCase())}.`;

/** @param {number} time */
export const clock = (time) => new Date(time).toLocaleTimeString();

/** @param {string} label */
export const words = (label) => label.replaceAll("_", " ");

/**
 * Makes a formatter that gives three significant digits, in the largest unit that fits.
 * @type {(units: [number, string][]) => (value: number) => string}
 */
const scaled = (units) => (value) => {
  const [size, unit] = units.find(([size]) => value >= size * 0.9995) ?? units[units.length - 1];
  const figure = value / size;
  return Number.isFinite(value) ? `${figure >= 100 ? Math.round(figure) : Number(figure.toPrecision(3))}${unit}` : "–";
};

const brief = scaled([[1e9, "G"], [1e6, "M"], [1e3, "k"], [1, ""]]);

/** @param {number} value */
export const rate = (value) => brief(Math.round(value * 10) / 10);
export const bytes = scaled([[2 ** 40, " TiB"], [2 ** 30, " GiB"], [2 ** 20, " MiB"], [2 ** 10, " KiB"], [1, " B"]]);
export const latency = scaled([[1e6, " s"], [1e3, " ms"], [1, " µs"]]);

/** @param {number} value */
export const whole = (value) => value.toLocaleString("en");

/** @param {number} fraction */
export const percent = (fraction) => (Number.isFinite(fraction) ? `${Math.round(fraction * 100)}%` : "–");

/** @param {number} ms */
export function span(ms) {
  const seconds = Math.max(0, Math.round(ms / 1000));
  /** @type {[number, string][]} */
  const units = [[86_400, "d"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.round(seconds / size)} ${unit}`;
}
