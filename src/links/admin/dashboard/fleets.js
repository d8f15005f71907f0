// The table of fleets: their devices by presence, and their use of their quotas.

import { call } from "./api.js";
import { listFleet, setFleets } from "./list.js";
import { Poller } from "./poller.js";
import { byId, bytes, make, outOfDate, pill, scrolling, table, whole } from "./show.js";
import { update } from "./update.js";

/**
 * @typedef {object} Fleet
 * @property {string} name
 * @property {number} devices
 * @property {number} connected
 * @property {number} asleep
 * @property {number} away
 * @property {number} banned
 * @property {number} stored_bytes
 * @property {number | null} max_devices
 * @property {number | null} max_stored
 * @property {number | null} max_rate
 */

const READ_EVERY_MS = 2000;

/** The fraction of a quota at which tuning/alerts.yml warns too. */
const NEAR_QUOTA = 0.85;

const HEADINGS = ["Fleet", "Devices", "Connected", "Asleep", "Away", "Banned", "Stored", "Rate limit"];

/** @type {Poller<{anonymous: boolean, fleets: Fleet[]}>} */
const poller = new Poller(() => call("GET", "fleets"), READ_EVERY_MS, show);

/** @param {boolean} isWatched */
export function watchFleets(isWatched) {
  if (isWatched) poller.poll();
  else poller.stop();
}

function show() {
  const { reading, error, isStale } = poller;
  if (!reading) return;
  const { anonymous, fleets } = reading;
  setFleets(fleets.map(({ name }) => name));
  byId("fleets").hidden = fleets.length === 0;
  byId("fleets").classList.toggle("stale", isStale);
  update(byId("fleets-access"), anonymous ? "Anonymous devices may sign in too" : "Only their devices may sign in");
  update(byId("fleets-warning"), ...(isStale ? [outOfDate(error)] : []));
  update(byId("fleets-table"), scrolling("Each fleet", table(HEADINGS, fleets.map(row))));
}

/** @param {Fleet} fleet */
function row(fleet) {
  return [
    Object.assign(make("button", "link", fleet.name), { value: fleet.name, title: "List its devices" }),
    usage(fleet.devices, fleet.max_devices, whole),
    ...[fleet.connected, fleet.asleep, fleet.away, fleet.banned].map(whole),
    usage(fleet.stored_bytes, fleet.max_stored, bytes),
    fleet.max_rate ? `${whole(fleet.max_rate)}/s` : make("span", "faint", "none"),
  ];
}

/** @type {(used: number, quota: number | null, format: (value: number) => string) => HTMLElement} */
function usage(used, quota, format) {
  const cell = make("span", "", format(used));
  if (!quota) return cell;
  cell.append(make("span", "faint", ` of ${format(quota)}`));
  if (used >= quota) cell.append(" ", pill("bad", "at quota"));
  else if (used > quota * NEAR_QUOTA) cell.append(" ", pill("warn", "near quota"));
  return cell;
}

byId("fleets-table").onclick = ({ target }) => {
  if (target instanceof HTMLButtonElement) listFleet(target.value);
};
