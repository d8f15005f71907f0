// Reads the figures once a second, and asks for the token when the server does.

import { HttpError, call, hasToken, setToken } from "./api.js";
import { close, followUrl, lookUp } from "./device.js";
import { watchFleets } from "./fleets.js";
import { record } from "./history.js";
import { watchList } from "./list.js";
import { showOverview, showStale } from "./overview.js";
import { Poller } from "./poller.js";
import { byId, span } from "./show.js";
import { update } from "./update.js";

/** @import { Stats } from "./api.js" */

const READ_EVERY_MS = 1000;

const [query, token] = ["clue", "token"].map((id) => /** @type {HTMLInputElement} */ (byId(id)));

/** @type {(tone: string, text: string) => void} */
function setStatus(tone, text) {
  // Unchanged text is left alone, since a screen reader speaks each change.
  if (byId("status").textContent === text) return;
  Object.assign(byId("status"), { className: `pill ${tone}`, textContent: text });
  document.title = `${tone === "bad" ? "⚠ " : ""}rouse on ${location.host}`;
}

/** @param {boolean} isOpen */
function setOpen(isOpen) {
  const opens = isOpen && byId("main").hidden;
  byId("gate").hidden = isOpen;
  byId("main").hidden = byId("search").hidden = !isOpen;
  if (opens || !isOpen) [watchFleets, watchList].forEach((watch) => watch(isOpen));
  if (opens && location.hash) followUrl();
  // The token's field had the focus, and is gone.
  if (opens && hasAskedForToken) query.focus();
}

/** @type {Poller<Stats>} */
const poller = new Poller(() => call("GET", "stats"), READ_EVERY_MS, show);

/** The latest reading in the history. @type {Stats | undefined} */
let recorded;
let hasAskedForToken = false;

function show() {
  const { reading: stats, error, isStale, ageMs } = poller;
  if (error instanceof HttpError && error.status === 401) return askForToken();
  if (stats && stats !== recorded) {
    recorded = stats;
    setOpen(true);
    showOverview(record(stats));
  }
  if (isStale) setStatus("bad", error?.message ?? "the server has not answered yet");
  else if (stats?.degraded && !stats.trouble) setStatus("warn", `degraded: ${stats.degraded}`);
  else if (stats) setStatus(stats.trouble ? "bad" : "good", stats.trouble ?? "ready");
  if (!stats) return;
  const uptime = stats.process && !isStale ? `, up ${span(stats.time - stats.process.started_at)}` : "";
  update(byId("about"), `version ${stats.version}${uptime}`);
  showStale(isStale ? ageMs : undefined);
}

function askForToken() {
  poller.stop();
  poller.error = undefined;
  hasAskedForToken = true;
  setOpen(false);
  update(byId("about"));
  setStatus("warn", "locked");
  byId("gate-note").textContent = hasToken()
    ? "The server refused that token."
    : "Enter the server's admin.token. This tab keeps it until it is closed.";
  token.focus();
}

byId("gate").onsubmit = (event) => {
  event.preventDefault();
  setToken(token.value.trim());
  token.value = "";
  byId("gate").hidden = true;
  poller.poll();
};

byId("search").onsubmit = (event) => {
  event.preventDefault();
  lookUp(query.value);
};

addEventListener("keydown", (event) => {
  if (event.key === "Escape") close();
  if (event.key === "/" && !(event.target instanceof HTMLInputElement)) {
    event.preventDefault();
    query.select();
  }
});
addEventListener("hashchange", () => {
  if (!byId("main").hidden) followUrl();
});
poller.poll();
