// Keeps each push where the page can find it, and shows it as a notification.

const worker = /** @type {ServiceWorkerGlobalScope} */ (/** @type {unknown} */ (self));

/** @param {string} text */
async function receive(text) {
  await (await caches.open("pushes")).put(`push/${crypto.randomUUID()}`, new Response(text));
  new BroadcastChannel("pushes").postMessage("arrived");
  await worker.registration.showNotification(text);
}

worker.addEventListener("push", (event) => event.waitUntil(receive(event.data?.text() ?? "")));
worker.addEventListener("pushsubscriptionchange", () => new BroadcastChannel("pushes").postMessage("ended"));
