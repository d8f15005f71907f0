// The node's figures: tiles, plots and panels.

import { total } from "./history.js";
import { Plot } from "./plot.js";
import { byId, bytes, facts, latency, make, note, percent, pill, rate, span, table, whole, words } from "./show.js";
import { update } from "./update.js";

/** @import { Stats } from "./api.js" */
/** @import { Sample } from "./history.js" */

/** The outcomes that mean that a message reached nobody. */
const LOSSES = ["expired", "skipped", "nacked", "not_relayed", "not_connected", "dropped"];

/** @type {(outcome: string) => (sample: Sample) => number} */
const messages = (outcome) => (sample) => sample.rate((stats) => stats.messages[outcome]);

/** @type {(fraction: number) => (sample: Sample) => number} */
const acceptTime = (fraction) => (sample) => sample.percentile((stats) => stats.accept_time, fraction);

/** @param {Sample} sample */
const cpu = (sample) => sample.rate((stats) => stats.process?.cpu_ms ?? NaN) / 1000;

/** @param {Sample} sample */
const resident = ({ now }) => now.process?.resident_bytes ?? NaN;

/** @param {Sample} sample */
const refused = (sample) => sample.rate((stats) => total(stats.refusals));

const plots = [
  new Plot("Connections", rate, {
    webpush: ({ now }) => total(now.devices.webpush),
    notify: ({ now }) => total(now.devices.notify),
    channel: ({ now }) => total(now.devices.channel),
    other: ({ now }) => Math.max(0, now.connections - now.devices_connected),
  }),
  new Plot("Messages a second", rate, {
    accepted: messages("accepted"),
    refused,
    delivered: messages("delivered"),
    acked: messages("acknowledged"),
  }),
  new Plot("Time to accept", latency, {
    median: acceptTime(0.5),
    p99: acceptTime(0.99),
    "commit p99": (sample) => sample.percentile((stats) => stats.commit_time, 0.99),
  }),
  new Plot("Devices a second", rate, {
    "signed in": (sample) => sample.rate((stats) => total(stats.sign_ins)),
    dropped: (sample) => sample.rate((stats) => stats.drops),
    closed: (sample) => sample.rate((stats) => total(stats.closes)),
    "wake-ups sent": (sample) => sample.rate((stats) => stats.wakeups),
  }),
  new Plot("Memory", bytes, { resident, buffers: ({ now }) => now.buffered_bytes + now.spooled_bytes }, 1024),
  new Plot("CPU", (fraction) => percent(fraction / 100), { "of one core": (sample) => 100 * cpu(sample) }),
];
byId("plots").append(...plots.map((plot) => plot.element));

/** @param {Sample} sample */
export function showOverview(sample) {
  plots.forEach((plot) => plot.update());
  for (const [id, panel] of Object.entries({ tiles, shards, "each-shard": eachShard, networks, reasons, plumbing })) {
    update(byId(id), ...panel(sample));
  }
}

/** @param {number | undefined} ageMs The age of the figures, if they are out of date. */
export function showStale(ageMs) {
  const isStale = ageMs !== undefined;
  byId("overview").classList.toggle("stale", isStale);
  byId("overview-warning").hidden = !isStale;
  if (isStale) update(byId("overview-age"), span(ageMs));
  plots.forEach((plot) => plot.setStale(isStale));
}

/** @param {Sample} sample */
function tiles(sample) {
  const { now } = sample;
  /** @param {string} state */
  const inState = (state) => whole(Object.values(now.devices).reduce((sum, states) => sum + states[state], 0));
  const room = `${percent(now.connections / now.connections_max)} of ${rate(now.connections_max)}`;
  return [
    ["Devices", whole(now.devices_connected), `${inState("behind")} behind, ${inState("silent")} silent`],
    ["Sockets", whole(now.connections), room],
    ["Accepted", `${rate(messages("accepted")(sample))}/s`, `${whole(now.messages.accepted)} in all`],
    ["Delivered", `${rate(messages("delivered")(sample))}/s`, `${whole(now.messages.delivered)} in all`],
    ["Time to accept, p99", latency(acceptTime(0.99)(sample)), `median ${latency(acceptTime(0.5)(sample))}`],
    ["Memory", bytes(resident(sample)), `${bytes(now.buffered_bytes)} in buffers`],
  ].map(([name, figure, aside]) =>
    make("div", "card", make("span", "faint", name), make("strong", "", figure), make("small", "faint", aside)),
  );
}

/** @type {(sample: Sample, shard: number) => string} */
const deliveredBy = (sample, shard) => rate(sample.rate((stats) => stats.shards[shard]?.delivered));

/** @param {Sample} sample */
function shards(sample) {
  const all = sample.now.shards;
  if (all.length === 0) return [note("They have not started.")];
  const counts = all.map((shard) => shard.devices);
  const [least, most, mean] = [Math.min(...counts), Math.max(...counts), counts.reduce((a, b) => a + b) / all.length];
  const bars = Object.assign(make("div", "bars"), { role: "img", ariaLabel: "Devices on each shard" });
  bars.style.setProperty("--bars", String(all.length));
  for (const [index, { devices, queue }] of all.entries()) {
    const bar = bars.appendChild(make("div", ""));
    const delivered = deliveredBy(sample, index);
    bar.title = `Shard ${index}: ${whole(devices)} devices, ${delivered} delivered a second, ${queue} queued`;
    bar.style.height = percent(devices / Math.max(most, 1));
  }
  const fullest = most > 0 && `${percent(most / mean - 1)} over the mean`;
  return [bars, facts({ Shards: whole(all.length), "Devices each": `${whole(least)} to ${whole(most)}`, Fullest: fullest })];
}

/** @param {Sample} sample */
function eachShard(sample) {
  const rows = sample.now.shards.map(({ devices, queue }, index) => [
    String(index),
    whole(devices),
    deliveredBy(sample, index),
    whole(queue),
  ]);
  return [table(["Shard", "Devices", "Delivered/s", "Queued"], rows)];
}

/** @param {Sample} sample */
function networks(sample) {
  const all = sample.now.networks;
  if (all.length === 0) return [note("None is in wakeup.networks, so no device is put to sleep.")];
  const rows = all.map(({ name, proxy, up, due }) => [
    make("span", "name", name),
    proxy ? pill(up ? "good" : "bad", up ? "up" : "down") : pill("faint", "direct"),
    // A reload may add, remove or reorder networks.
    rate(sample.rate((stats) => stats.networks.find((network) => network.name === name)?.sent ?? NaN)),
    whole(due),
  ]);
  const scheduled = facts({ "Wake-ups scheduled": whole(sample.now.devices_waking) });
  const caveat = note("A retry counts until it is due, even if its device has come back.");
  return [table(["Network", "Proxy", "Sent/s", "Due"], rows), scheduled, caveat];
}

/**
 * The counts of refusals, HTTP errors, lost mail and closed connections, by name.
 * @param {Stats} stats
 * @returns {Map<string, number>}
 */
function failureCounts(stats) {
  /** @type {(kind: string, counts: [string, number][]) => [string, number][]} */
  const named = (kind, counts) => counts.map(([label, count]) => [`${kind}: ${words(label)}`, count]);
  const errors = stats.http_responses.filter(({ status }) => status >= 400);
  return new Map([
    ...named("refused", Object.entries(stats.refusals)),
    ...named("HTTP", errors.map(({ status, count }) => [String(status), count])),
    ...named("mail", LOSSES.map((outcome) => [outcome, stats.messages[outcome]])),
    ...named("closed", [...Object.entries(stats.closes), ["no close frame", stats.drops]]),
  ]);
}

/** @param {Sample} sample */
function reasons(sample) {
  const rows = [...failureCounts(sample.now)]
    .filter(([, count]) => count > 0)
    .map(([name, count]) => [name, rate(sample.rate((stats) => failureCounts(stats).get(name) ?? 0)), whole(count)]);
  return [rows.length > 0 ? table(["Reason", "A second", "In all"], rows) : note("None since the server started.")];
}

/** @param {Sample} sample */
function plumbing({ now }) {
  const { store, queues, links } = now;
  const hasLinks = total(links) > 0 || now.spooled_bytes > 0;
  const conditions = Object.keys(now.conditions).filter((name) => now.conditions[name] === 1);
  return [
    facts({
      "Queued for the store": whole(queues.store),
      "Memory for those": `${bytes(now.store_queue.bytes)} of ${bytes(now.store_queue.max_bytes)}`,
      "The store is": conditions.length > 0 && conditions.join(", ").replaceAll("_", " "),
      "Queued for shards": whole(queues.shards),
      "Queued for links": whole(queues.links),
      Store: store && `${bytes(store.bytes)} of ${bytes(store.max_bytes)}`,
      "Free disk": store && bytes(store.disk_free_bytes),
      "Cluster nodes": now.cluster_nodes > 0 && whole(now.cluster_nodes),
      "Relays, routers": hasLinks && `${links.inbound}, ${links.outbound}`,
      Spooled: hasLinks && bytes(now.spooled_bytes),
      "XMPP senders": whole(now.xmpp_connections),
    }),
  ];
}
