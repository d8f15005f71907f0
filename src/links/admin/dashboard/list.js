// The list of devices: its filters, and one page of it that is kept current.

import { call } from "./api.js";
import { deviceName } from "./name.js";
import { Poller } from "./poller.js";
import { presencePills } from "./report.js";
import { byId, keyed, make, outOfDate, scrolling, table, whole } from "./show.js";
import { update } from "./update.js";

/**
 * @typedef {object} Device
 * @property {string} id
 * @property {string | null} name
 * @property {string | null} fleet
 * @property {string} presence
 * @property {number | null} [seen_at]
 * @property {number} waiting
 * @property {boolean} banned
 */
/** @typedef {{devices: Device[], next: string | null}} Page */

const PAGE_ROWS = 50;

/** The most requests for one page. A filter that few devices pass could otherwise read the whole store. */
const REQUESTS_MAX = 50;

const READ_EVERY_MS = 3000;

/** A page that is slow to find is read again only after this many times as long. */
const PAUSE_FACTOR = 20;

const TYPING_PAUSE_MS = 250;

const HEADINGS = ["Device", "Fleet", "Presence", "Last seen", "Waiting"];

const panel = /** @type {HTMLDetailsElement} */ (byId("list"));
const form = /** @type {HTMLFormElement} */ (byId("list-filters"));
const nameField = /** @type {HTMLInputElement} */ (byId("list-name"));
const fleetField = /** @type {HTMLSelectElement} */ (byId("list-fleet"));
const presenceField = /** @type {HTMLSelectElement} */ (byId("list-presence"));

class Listing {
  /**
   * @param {Record<string, string>} filters
   * @param {string[]} cursors Where each page up to this one starts, since the server pages forwards only.
   */
  constructor(filters, cursors) {
    this.filters = filters;
    this.cursors = cursors;
    /** @type {Poller<Page>} */
    this.poller = new Poller(() => this.read(), READ_EVERY_MS, () => this.show());
  }

  /** The server's pages may be short or empty, so it can take several to fill one of ours. */
  async read() {
    const startedAt = performance.now();
    /** @type {Page} */
    const page = { devices: [], next: this.cursors.at(-1) ?? "" };
    for (let requests = 0; requests < REQUESTS_MAX && this === current; requests++) {
      const wanted = PAGE_ROWS - page.devices.length;
      if (page.next === null || wanted <= 0) break;
      const query = Object.entries({ ...this.filters, after: page.next, limit: String(wanted) });
      const { devices, next } = await call("GET", `devices?${new URLSearchParams(query.filter(([, value]) => value))}`);
      page.devices.push(...devices);
      page.next = next;
    }
    this.poller.everyMs = Math.max(READ_EVERY_MS, PAUSE_FACTOR * (performance.now() - startedAt));
    return page;
  }

  show() {
    const { reading: page, error, isStale } = this.poller;
    const isOutOfDate = page ? isStale : error !== undefined;
    // The rows of the last listing stay until there is an answer, so that the page does not jump.
    panel.classList.toggle("stale", isOutOfDate || !page);
    if (page || error) update(byId("list-table"), ...(page?.devices.length ? [this.layOut(page.devices)] : []));
    update(byId("list-warning"), ...(isOutOfDate ? [outOfDate(error)] : []));
    update(byId("list-extent"), page ? this.extent(page) : "Searching…");
    byId("list-previous").ariaDisabled = String(this.cursors.length === 0);
    byId("list-next").ariaDisabled = String(!page?.next);
  }

  /** @param {Device[]} devices */
  layOut(devices) {
    const ids = devices.map(({ id }) => id);
    // With a key of its own, another page is not scrolled as far as this one was.
    const key = JSON.stringify([this.filters, this.cursors.at(-1)]);
    return keyed(key, scrolling("Listed devices", table(HEADINGS, devices.map(row), ids)));
  }

  /** @param {Page} page */
  extent({ devices: { length }, next }) {
    const count = `${whole(length)} ${length === 1 ? "device" : "devices"}`;
    const number = this.cursors.length + 1;
    if (next && length < PAGE_ROWS) return `Page ${number}: ${count} so far. Next searches further.`;
    if (next || number > 1) return `Page ${number}: ${length > 0 ? count : "no more devices"}`;
    if (length > 0) return count;
    return Object.values(this.filters).some(Boolean) ? "No device matches." : "No device is stored.";
  }
}

/** @param {Device} device */
function row({ id, name, fleet, presence, seen_at: seenAt, waiting, banned }) {
  return [
    Object.assign(make("a", "", name ? deviceName(name) : make("code", "", id)), { href: `#${id}` }),
    fleet ? make("span", "free", fleet) : make("span", "faint", "none"),
    make("span", "", ...presencePills(presence, banned)),
    lastSeen(presence, seenAt),
    whole(waiting),
  ];
}

/**
 * The store records a connected device only at intervals, so one that is away may have left after `seenAt`.
 * @type {(presence: string, seenAt: Device["seen_at"]) => HTMLElement | string}
 */
function lastSeen(presence, seenAt) {
  if (presence === "connected") return "now";
  if (!seenAt) return "";
  const time = new Date(seenAt).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });
  return presence === "away" ? make("span", "", time, make("span", "faint", " or later")) : time;
}

/** @type {Listing | undefined} */
let current;

/** @type {ReturnType<typeof setTimeout> | undefined} */
let typingTimer;

/** @param {Listing | undefined} listing */
function open(listing) {
  clearTimeout(typingTimer);
  current?.poller.stop();
  current = listing;
  listing?.show();
  listing?.poller.poll();
}

function search() {
  // No name starts with a space, but a prefix may end with one.
  const name = nameField.value.trimStart();
  open(new Listing({ name, fleet: fleetField.value, presence: presenceField.value }, []));
}

/** The store is read only while the list can be seen. @param {boolean} isWatched */
export function watchList(isWatched) {
  if (!isWatched || !panel.open) open(undefined);
  else if (!current) search();
}

export const refreshList = () => current?.poller.poll();

/** @param {string} name @param {string} fleet */
function searchFor(name, fleet) {
  [nameField.value, fleetField.value, presenceField.value] = [name, fleet, ""];
  panel.open = true;
  search();
}

/** @param {string} name */
export const listName = (name) => searchFor(name, "");

/** @param {string} fleet */
export function listFleet(fleet) {
  searchFor("", fleet);
  nameField.focus();
}

/** Offers these fleets as filters. The list opens by itself once there is a fleet. @param {string[]} names */
export function setFleets(names) {
  const chosen = fleetField.value;
  if (fleetField.hidden && names.length > 0) panel.open = true;
  fleetField.hidden = names.length === 0;
  update(fleetField, ...["", ...names].map((name) => keyed(name, new Option(name || "Any fleet", name))));
  // Setting the value would disturb an open menu, so it is set only if it has changed.
  if (fleetField.value === chosen) return;
  fleetField.value = names.includes(chosen) ? chosen : "";
  if (current && !fleetField.value) search();
}

panel.ontoggle = () => watchList(true);
fleetField.onchange = presenceField.onchange = search;
nameField.oninput = () => {
  clearTimeout(typingTimer);
  typingTimer = setTimeout(search, TYPING_PAUSE_MS);
};
form.onsubmit = (event) => {
  event.preventDefault();
  search();
};
byId("list-previous").onclick = () => {
  if (current?.cursors.length) open(new Listing(current.filters, current.cursors.slice(0, -1)));
};
byId("list-next").onclick = () => {
  const next = current?.poller.reading?.next;
  if (current && next) open(new Listing(current.filters, [...current.cursors, next]));
};
