// Lays out a device's report.

import { deviceName } from "./name.js";
import { bytes, facts, finding, keyed, make, note, pill, scrolling, span, table, whole } from "./show.js";

/** @import { Part } from "./show.js" */

/**
 * @typedef {object} Report
 * @property {string} id
 * @property {string | null} [name]
 * @property {string | null} [fleet]
 * @property {boolean} [banned]
 * @property {number} time
 * @property {string} presence
 * @property {string} [node]
 * @property {{code: string, text: string}[]} findings
 * @property {string} [sought]
 * @property {string[]} [shared_by]
 * @property {{shard: number, dialect: string, state: string, services: string[], tls: boolean,
 *   may_sleep: boolean, quiet_ms: number, unsent_bytes: number}} [socket]
 * @property {number} [seen_at]
 * @property {number} [seen_lag_ms]
 * @property {{network: string, address: string, reachable: boolean, attempts_max: number, attempts?: number,
 *   last_attempt_at?: number}} [wake]
 * @property {string} min_urgency
 * @property {boolean} idle
 * @property {{alias: string, service: string, shared: boolean, apps: string[], waiting: number,
 *   full: boolean}[]} subscriptions
 * @property {number} waiting
 * @property {{id: string, state: string, subscription: string, app?: string, urgency: string, expires_at: number,
 *   bytes: number, preview?: string}[]} mail
 */

/** The server lists at most this many of the devices that share a URL. */
const SHARERS_MAX = 20;

/** The colour of each presence, finding and state of mail. Any that is not listed is shown as a warning. */
const TONES = new Map(
  Object.entries({
    good: ["connected", "nothing_waiting", "queued"],
    faint: ["asleep", "elsewhere", "message_gone"],
    bad: ["unknown", "forgotten", "banned", "unsubscribed", "outdated", "mailbox_full", "unreachable", "network_down"],
  }).flatMap(([tone, names]) => names.map((name) => [name, tone])),
);

/** @param {string} name */
const tone = (name) => TONES.get(name) ?? "warn";

/** @param {string} text */
const code = (text) => make("code", "", text);

/** @param {Report} report */
export const findings = (report) => report.findings.map(({ code, text }) => keyed(code, finding(tone(code), text)));

/** @type {(presence: string, banned?: boolean, isStale?: boolean) => Part[]} */
export function presencePills(presence, banned, isStale) {
  /** @param {string} state */
  const mark = (state) => (isStale ? pill("faint", `was ${state}`) : pill(tone(state), state));
  return banned && presence !== "banned" ? [mark(presence), " ", mark("banned")] : [mark(presence)];
}

/** @type {(report: Report, isStale: boolean) => Part[]} */
export const title = ({ id, name, presence, banned }, isStale) => [
  make("h2", "", name ? deviceName(name) : code(id)),
  ...presencePills(presence, banned, isStale),
];

/** @type {(ids: string[] | undefined, shown: string | undefined) => Part[]} */
export function sharers(ids, shown) {
  if (!ids) return [];
  const links = ids.map((id) =>
    keyed(id, Object.assign(make("a", "", code(id)), { href: `#${id}`, ariaCurrent: String(id === shown) })),
  );
  const extent = ids.length < SHARERS_MAX ? "These devices have that URL:" : "These devices have that URL, and maybe more:";
  return [note(extent), make("p", "sharers", ...links)];
}

/** @param {Report} report */
export function details(report) {
  if (report.presence === "unknown") return [];
  const columns = [presence(report), subscriptions(report)].map((parts) => make("div", "", ...parts));
  return [make("div", "columns", ...columns), make("div", "mail", ...mail(report))];
}

/** @type {(at: number, now: number, text: (span: string) => string) => HTMLElement} */
function moment(at, now, text) {
  return Object.assign(make("span", "", text(span(Math.abs(at - now)))), { title: new Date(at).toLocaleString() });
}

/**
 * The store records a connected device only at intervals, so it may have stayed for a while after `seen_at`.
 * @param {Report} report
 */
function lastSeen({ seen_at: seenAt, seen_lag_ms: lag, time }) {
  if (seenAt === undefined) return undefined;
  if (!lag) return moment(seenAt, time, (span) => `${span} ago`);
  const least = time - seenAt - lag;
  const range = moment(seenAt, time, (most) => (least > 0 ? `${span(least)} to ${most} ago` : `within the last ${most}`));
  return make("span", "", range, make("span", "faint", ` (the store's record lags by up to ${span(lag)})`));
}

/** @param {Report} report */
function presence(report) {
  const { id, name, fleet, socket, wake, node, time, presence, min_urgency: urgency, idle } = report;
  /** @param {number | undefined} at */
  const ago = (at) => at !== undefined && moment(at, time, (span) => `${span} ago`);
  const all = facts({
    Id: name ? code(id) : undefined,
    Fleet: fleet ?? undefined,
    Node: node,
    Socket: socket && `${socket.dialect}${socket.tls ? " over TLS" : ""}, ${socket.state}, on shard ${socket.shard}`,
    "Open services": socket && (socket.services.join(", ") || "none"),
    "Quiet for": socket && span(socket.quiet_ms),
    Unsent: socket && bytes(socket.unsent_bytes),
    "Last seen": presence !== "connected" && lastSeen(report),
    Wants: `${urgency === "very-low" ? "all mail" : `urgency ${urgency} and above`}${idle ? ", while it is idle" : ""}`,
    "Wake-up address": wake ? `${wake.address} in ${wake.network}${wake.reachable ? "" : ", out of reach"}` : "none",
    "Wake-ups sent": wake?.attempts !== undefined && `${wake.attempts} of ${wake.attempts_max}`,
    "Last wake-up": ago(wake?.last_attempt_at),
  });
  return [make("h3", "", "Presence"), all];
}

/** @type {(name: string, sought?: string) => HTMLElement} */
const marked = (name, sought) => make("span", "", code(name), ...(name === sought ? [" ", pill("faint", "this one")] : []));

/**
 * What was looked up comes first, or it could be a thousand rows down.
 * @type {<Item>(items: Item[], isSought: (item: Item) => boolean) => Item[]}
 */
const soughtFirst = (items, isSought) => [...items.filter(isSought), ...items.filter((item) => !isSought(item))];

/** @type {(name: string, count: number, headings: string[], rows: Part[][]) => HTMLElement[]} */
function listing(name, count, headings, rows) {
  const extent = rows.length < count ? ` ${whole(count)}, of which ${whole(rows.length)} shown` : ` ${whole(count)}`;
  const list = rows.length > 0 ? [scrolling(name, table(headings, rows))] : [];
  return [make("h3", "", name, make("span", "faint", extent)), ...list];
}

/** @param {Report} report */
function subscriptions({ subscriptions, sought }) {
  const rows = soughtFirst(subscriptions, ({ alias }) => alias === sought).map((one) => [
    marked(one.alias, sought),
    one.service === "gcm" ? (one.shared ? "gcm topic" : "gcm app") : one.service,
    make("span", "", whole(one.waiting), ...(one.full ? [" ", pill("bad", "full")] : [])),
    one.apps.length > 0 ? make("span", "free", one.apps.join(", ")) : "",
  ]);
  return listing("Subscriptions", rows.length, ["Alias", "Service", "Waiting", "Followed by"], rows);
}

/** @param {Report} report */
function mail({ mail, waiting, time, sought }) {
  const rows = soughtFirst(mail, ({ id }) => id === sought).map((one) => [
    marked(one.id, sought),
    pill(tone(one.state), one.state),
    one.app === undefined ? code(one.subscription) : make("span", "free", one.app),
    one.urgency,
    moment(one.expires_at, time, (span) => `in ${span}`),
    bytes(one.bytes),
    one.preview === undefined ? make("span", "faint", "encrypted") : make("code", "free", one.preview),
  ]);
  return listing("Waiting mail", waiting, ["Id", "State", "For", "Urgency", "Expires", "Size", "Payload"], rows);
}
