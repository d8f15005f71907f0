// Subscribes with the standard Push API, and lists what the service worker has received.

const key = /** @type {HTMLInputElement} */ (document.getElementById("key"));
const shown = /** @type {HTMLElement} */ (document.getElementById("subscription"));

document.getElementById("form")?.addEventListener("submit", async (event) => {
  event.preventDefault();
  if (!navigator.userAgent.includes("Firefox/")) {
    shown.textContent = "This browser uses only its maker's push service, and cannot reach rouse. Use Firefox.";
    return;
  }
  if (!isSecureContext) {
    shown.textContent = "The Push API needs a secure page. Open this one on localhost, or over HTTPS.";
    return;
  }
  try {
    await navigator.serviceWorker.register("web-push-worker.js");
    const { pushManager } = await navigator.serviceWorker.ready;
    const subscription = await pushManager.subscribe({ userVisibleOnly: true, applicationServerKey: key.value || null });
    shown.textContent = JSON.stringify(subscription, null, 2);
  } catch (error) {
    shown.textContent = String(error);
  }
});

async function list() {
  const items = [];
  for (const stored of await (await caches.open("pushes")).matchAll()) {
    items.push(Object.assign(document.createElement("li"), { textContent: await stored.text() }));
  }
  document.getElementById("messages")?.replaceChildren(...items);
}

const arrivals = new BroadcastChannel("pushes");
let listed = list();
arrivals.onmessage = ({ data }) => {
  if (data === "ended") shown.textContent = "The subscription has ended. Subscribe again.";
  else listed = listed.then(list);
};
