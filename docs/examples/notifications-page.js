// Asks for a push URL, and lists what is sent to it.

/** What /push.js adds has no type declarations. @type {any} */
const browser = navigator;
const key = /** @type {HTMLInputElement} */ (document.getElementById("key"));
const url = /** @type {HTMLOutputElement} */ (document.getElementById("url"));

browser.mozSetMessageHandler("push-notification", (/** @type {{message: string}} */ notification) => {
  const item = document.createElement("li");
  item.textContent = notification.message;
  document.getElementById("messages")?.append(item);
});

const current = browser.mozPush.getCurrentURL();
current.onsuccess = () => (url.value = current.result.url);

document.getElementById("form")?.addEventListener("submit", async (event) => {
  event.preventDefault();
  try {
    url.value = (await browser.mozPush.requestURL({ pbk: key.value })).url;
  } catch (error) {
    url.value = String(error);
  }
});
