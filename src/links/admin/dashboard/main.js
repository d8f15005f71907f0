// Reads the figures once a second, and asks for the token when the server does.

import { Unauthorized, call, hasToken, setToken } from "./api.js";
import { close, lookUp } from "./device.js";
import { record } from "./history.js";
import { showOverview } from "./overview.js";
import { byId, span } from "./show.js";

/** @import { Stats } from "./api.js" */

const READ_EVERY_MS = 1000;

const [clue, token] = ["clue", "token"].map((id) => /** @type {HTMLInputElement} */ (byId(id)));

/** @type {(tone: string, text: string) => void} */
function setStatus(tone, text) {
  // A screen reader speaks each change.
  if (byId("status").textContent === text) return;
  Object.assign(byId("status"), { className: `pill ${tone}`, textContent: text });
  document.title = `${tone === "bad" ? "⚠ " : ""}rouse on ${location.host}`;
}

/** @param {boolean} isOpen */
function setOpen(isOpen) {
  const opens = isOpen && byId("main").hidden;
  byId("gate").hidden = isOpen;
  byId("main").hidden = byId("search").hidden = !isOpen;
  if (opens) followAddress();
}

function followAddress() {
  if (location.hash.length > 1 && !byId("main").hidden) lookUp(location.hash.slice(1));
}

/** Goes on until the server wants a token. */
async function watch() {
  try {
    /** @type {Stats} */
    const stats = await call("GET", "stats");
    const uptime = stats.process ? `, up ${span(stats.time - stats.process.started_at)}` : "";
    setOpen(true);
    setStatus(stats.trouble ? "bad" : "good", stats.trouble ?? "ready");
    byId("about").textContent = `version ${stats.version}${uptime}`;
    byId("overview").classList.remove("stale");
    showOverview(record(stats));
  } catch (error) {
    if (error instanceof Unauthorized) return askForToken();
    setStatus("bad", error instanceof Error ? error.message : String(error));
    byId("overview").classList.add("stale");
  }
  setTimeout(watch, READ_EVERY_MS);
}

function askForToken() {
  setOpen(false);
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
  watch();
};

byId("search").onsubmit = (event) => {
  event.preventDefault();
  lookUp(clue.value);
};

addEventListener("keydown", (event) => {
  if (event.key === "Escape") close();
  if (event.key === "/" && !(event.target instanceof HTMLInputElement)) {
    event.preventDefault();
    clue.select();
  }
});
addEventListener("hashchange", followAddress);
watch();
