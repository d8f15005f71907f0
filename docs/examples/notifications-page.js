// Asks for a push URL, and lists what is sent to it.

const RETRY_MS = 2000;

/** The members that /push.js adds to `navigator` have no type declarations. @type {any} */
const browser = navigator;

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** Retries loading /push.js, which fails while the push server is down. */
async function loadScript() {
  await new Promise((resolve) => addEventListener("DOMContentLoaded", resolve));
  const { src, dataset } = /** @type {HTMLScriptElement} */ (byId("push-js"));
  while (!browser.mozPush) {
    byId("state").textContent = `Not connected: cannot load ${src}. Is the server running? Trying again…`;
    await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
    const script = Object.assign(document.createElement("script"), { src });
    Object.assign(script.dataset, dataset);
    await new Promise((resolve) => {
      script.onload = script.onerror = resolve;
      document.head.append(script);
    });
    script.remove();
  }
}

function showState() {
  const { state, error } = browser.mozPush;
  const text = state === "connected" ? "Connected." : "Connecting…";
  byId("state").textContent = error ? `Not connected: ${error.message}. Trying again…` : text;
  byId("unconfirmed").hidden = state === "connected";
}

async function showUrl() {
  const { url } = await browser.mozPush.getCurrentURL().catch(() => ({ url: "" }));
  byId("url").textContent = url;
}

/** @param {{detail: {error?: Error}}} event */
function onUrlChange({ detail: { error } }) {
  byId("error").textContent = error ? `The URL no longer works: ${error.message}` : "The URL has been renewed.";
  showUrl();
}

const loaded = loadScript().then(() => {
  browser.mozSetMessageHandler("push-notification", (/** @type {{message: string}} */ { message }) => {
    byId("messages").append(Object.assign(document.createElement("li"), { textContent: message }));
  });
  browser.mozPush.addEventListener("statechange", showState);
  browser.mozPush.addEventListener("urlchange", onUrlChange);
  showState();
  showUrl();
});

byId("form").addEventListener("submit", async (event) => {
  event.preventDefault();
  const pbk = /** @type {HTMLInputElement} */ (byId("key")).value;
  byId("error").textContent = "";
  await loaded;
  try {
    byId("url").textContent = (await browser.mozPush.requestURL({ pbk })).url;
  } catch (error) {
    byId("error").textContent = `The request failed: ${/** @type {Error} */ (error).message}`;
  }
});
