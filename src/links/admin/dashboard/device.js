// The device look-up.

import { call } from "./api.js";
import { byId, bytes, facts, make, note, pill, span, table, whole } from "./show.js";

/** @import { Part } from "./show.js" */

/**
 * @typedef {object} Report
 * @property {string} id
 * @property {number} time
 * @property {string} presence
 * @property {string} [node]
 * @property {{code: string, text: string}[]} findings
 * @property {string} [sought]
 * @property {string[]} [shared_by]
 * @property {{shard: number, dialect: string, state: string, services: string[], tls: boolean,
 *   may_sleep: boolean, quiet_ms: number, unsent_bytes: number}} [socket]
 * @property {number} [seen_at]
 * @property {{network: string, address: string, reachable: boolean, attempts_max: number, attempts?: number,
 *   last_attempt_at?: number}} [wake]
 * @property {string} min_urgency
 * @property {boolean} idle
 * @property {{alias: string, service: string, shared: boolean, apps: string[]}[]} subscriptions
 * @property {number} waiting
 * @property {{id: string, state: string, subscription: string, app?: string, urgency: string, expires_at: number,
 *   bytes: number, preview?: string}[]} mail
 */

/** Of presences, findings and the states of mail. Any other is a warning. */
const TONES = new Map(
  Object.entries({
    good: ["connected", "nothing_waiting", "queued"],
    faint: ["asleep", "elsewhere", "message_gone"],
    bad: ["unknown", "forgotten", "unsubscribed", "outdated", "mailbox_full", "unreachable", "network_down"],
  }).flatMap(([tone, names]) => names.map((name) => [name, tone])),
);

/** @param {string} name */
const tone = (name) => TONES.get(name) ?? "warn";

/** @param {string} text */
const code = (text) => make("code", "", text);

const panel = byId("device");

/** Numbers the requests, so that a slow answer cannot take the place of a later one. */
let turn = 0;

/**
 * @param {string} clue
 * @param {string} [news] What has just been done to the device.
 */
export async function lookUp(clue, news) {
  const own = ++turn;
  /** @type {Report | Error} */
  const report = await call("POST", "lookup", clue).catch((error) => error);
  if (own !== turn) return;
  const told = news ? [finding("good", news)] : [];
  if (report instanceof Error) {
    const cause = report.message.replace(/^./, (first) => first.toUpperCase());
    open(undefined, heading([make("h2", "", "Look-up")], []), ...told, finding(news ? "faint" : "bad", `${cause}.`));
  } else {
    const findings = report.findings.map(({ code, text }) => finding(tone(code), text));
    const columns = make("div", "columns", make("div", "", ...presence(report)), make("div", "", ...subscriptions(report)));
    const details = report.presence === "unknown" ? [] : [columns, ...mail(report)];
    open(report.id, title(report, clue), ...told, ...findings, ...sharers(report), ...details);
  }
}

/**
 * The address names the device, so that it can be passed on. It never has the clue, which may be a secret.
 * @param {string | undefined} id
 * @param {Part[]} parts
 */
function open(id, ...parts) {
  history.replaceState(null, "", id ? `#${id}` : location.pathname);
  panel.replaceChildren(...parts);
  panel.hidden = parts.length === 0;
}

export function close() {
  turn++;
  open(undefined);
}

/** @type {(tone: string, text: string) => HTMLElement} */
const finding = (tone, text) => make("p", `finding ${tone}`, make("span", "", text));

/** @type {(text: string, onclick: () => void, className?: string) => HTMLButtonElement} */
const button = (text, onclick, className = "") => Object.assign(make("button", className, text), { onclick });

/** @type {(parts: Part[], buttons: Part[]) => HTMLElement} */
const heading = (parts, buttons) =>
  make("div", "row", ...parts, make("div", "actions", ...buttons, button("Close", close)));

/** @type {(report: Report, clue: string) => HTMLElement} */
function title({ id, presence, waiting, subscriptions, shared_by: isShared }, clue) {
  /** @type {(method: string, path: string, news: string) => void} */
  const act = (method, path, news) => {
    call(method, `devices/${id}${path}`).then(
      // A shared URL may lead to another device by now.
      () => lookUp(isShared ? id : clue, news),
      (error) => panel.firstChild?.after(finding("bad", `That failed: ${error.message}.`)),
    );
  };
  const loss = `Subscriptions: ${subscriptions.length}\nWaiting messages: ${waiting}`;
  const disconnect = button("Disconnect", () => act("POST", "/disconnect", "Disconnected. It is free to connect again."));
  const forget = button(
    "Forget…",
    () => confirm(`Forget ${id}? These go with it, for good.\n\n${loss}`) && act("DELETE", "", "Forgotten."),
    "bad",
  );
  disconnect.disabled = presence !== "connected";
  forget.disabled = presence === "unknown";
  const name = [make("h2", "", code(id)), pill(tone(presence), presence)];
  return heading(name, [button("Refresh", () => lookUp(clue)), disconnect, forget]);
}

/** @param {Report} report */
function sharers({ shared_by: ids }) {
  if (!ids) return [];
  const links = ids.map((id) => Object.assign(make("a", "", code(id)), { href: `#${id}` }));
  return [note("Several devices share that URL. This is the first of these, and there may be more:"), make("p", "sharers", ...links)];
}

/** @type {(at: number, now: number, text: (span: string) => string) => HTMLElement} */
function moment(at, now, text) {
  return Object.assign(make("span", "", text(span(Math.abs(at - now)))), { title: new Date(at).toLocaleString() });
}

/** @param {Report} report */
function presence({ socket, wake, node, seen_at: seenAt, time, presence, min_urgency: urgency, idle }) {
  /** @param {number | undefined} at */
  const ago = (at) => at !== undefined && moment(at, time, (span) => `${span} ago`);
  const all = facts({
    Node: node,
    Socket: socket && `${socket.dialect}${socket.tls ? " over TLS" : ""}, ${socket.state}, on shard ${socket.shard}`,
    "Open services": socket && (socket.services.join(", ") || "none"),
    "Quiet for": socket && span(socket.quiet_ms),
    Unsent: socket && bytes(socket.unsent_bytes),
    "Last seen": presence !== "connected" && ago(seenAt),
    Wants: `${urgency === "very-low" ? "all mail" : `urgency ${urgency} and above`}${idle ? ", while it is idle" : ""}`,
    "Wake-up address": wake ? `${wake.address} in ${wake.network}${wake.reachable ? "" : ", out of reach"}` : "none",
    "Wake-ups sent": wake?.attempts !== undefined && `${wake.attempts} of ${wake.attempts_max}`,
    "Last wake-up": ago(wake?.last_attempt_at),
  });
  return [make("h3", "", "Presence"), all];
}

/** @type {(name: string, sought?: string) => HTMLElement} */
const marked = (name, sought) => make("span", "", code(name), ...(name === sought ? [" ", pill("faint", "this one")] : []));

/** @type {(name: string, count: number, headings: string[], rows: Part[][]) => HTMLElement[]} */
function listing(name, count, headings, rows) {
  const extent = rows.length < count ? ` ${whole(count)}, of which the oldest ${whole(rows.length)}` : ` ${whole(count)}`;
  const list = rows.length > 0 ? [make("div", "scroll", table(headings, rows))] : [];
  return [make("h3", "", name, make("span", "faint", extent)), ...list];
}

/** @param {Report} report */
function subscriptions({ subscriptions, sought }) {
  const rows = subscriptions.map(({ alias, service, shared, apps }) => [
    marked(alias, sought),
    service === "gcm" ? (shared ? "gcm topic" : "gcm app") : service,
    make("span", apps.length > 0 ? "free" : "", apps.join(", ")),
  ]);
  return listing("Subscriptions", rows.length, ["Alias", "Service", "Followed by"], rows);
}

/** @param {Report} report */
function mail({ mail, waiting, time, sought }) {
  const rows = mail.map((one) => [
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
