// The device look-up: keeps one report current, and acts on its device.

import { Failure, call } from "./api.js";
import { Poller } from "./poller.js";
import { details, finding, findings, sharers, title } from "./report.js";
import { byId, clock, make, sentence, span, whole } from "./show.js";
import { update } from "./update.js";

/** @import { Report } from "./report.js" */

const READ_EVERY_MS = 2000;

const panel = byId("device");

class LookUp {
  /** What has been done to the device. @type {HTMLElement | undefined} */
  news;
  isActing = false;

  /**
   * @param {string} clue
   * @param {string} [id] The device that it leads to. Once known it stays, though a shared URL's devices change.
   * @param {string[]} [sharedBy]
   */
  constructor(clue, id, sharedBy) {
    this.clue = clue;
    this.id = id;
    this.sharedBy = sharedBy;
    this.poller = new Poller(() => this.read(), READ_EVERY_MS, () => this.show());
  }

  /** That there is no such device is an answer too, and takes the report's place. @returns {Promise<Report | Failure>} */
  read() {
    return call("POST", this.id ? `lookup?device=${this.id}` : "lookup", this.clue).catch((error) => {
      if (error instanceof Failure && [400, 404, 413].includes(error.status)) return error;
      throw error;
    });
  }

  get report() {
    return this.poller.reading instanceof Failure ? undefined : this.poller.reading;
  }

  show() {
    const { report } = this;
    const { reading, error, isStale, ageMs } = this.poller;
    if (reading) [this.id, this.sharedBy] = [report?.id ?? this.id, report?.shared_by];
    setAddress(this.id);
    const cause = error?.message ?? "the server has not answered yet";
    const age = reading ? `Read ${span(ageMs)} ago` : "Looking…";
    const warning = reading ? `Out of date: ${cause}. Trying again…` : `${sentence(cause)} Trying again…`;
    panel.classList.toggle("stale", isStale);
    update(byId("device-title"), ...(report ? title(report, isStale) : [make("h2", "", "Look-up")]));
    update(byId("device-age"), age);
    update(byId("device-warning"), ...(isStale ? [finding("bad", warning)] : []));
    update(byId("device-news"), ...(this.news ? [this.news.cloneNode(true)] : []));
    update(byId("device-sharers"), ...sharers(this.sharedBy, this.id));
    const absence = reading instanceof Failure ? [finding(this.news ? "faint" : "bad", sentence(reading.message))] : [];
    update(byId("device-findings"), ...(report ? findings(report) : absence));
    update(byId("device-details"), ...(report ? details(report) : []));
    // A button that was really disabled would lose the focus.
    byId("disconnect").ariaDisabled = String(this.isActing || report?.presence !== "connected");
    byId("forget").ariaDisabled = String(this.isActing || !report || report.presence === "unknown");
  }

  /** @param {string} tone @param {string} text */
  tell(tone, text) {
    this.news = finding(tone, `${clock(Date.now())}: ${text}`);
  }

  /** @param {() => Promise<void>} action */
  async act(action) {
    this.isActing = true;
    this.show();
    try {
      await action();
    } catch (error) {
      if (error instanceof Failure) this.tell("bad", `That failed: ${error.message}.`);
      else this.tell("bad", "The server did not answer, so that may or may not have been done.");
    }
    if (this === current) await this.poller.poll();
    this.isActing = false;
    if (this === current) this.show();
  }

  async disconnect() {
    await call("POST", `devices/${this.id}/disconnect`);
    this.tell("good", "Disconnected. It is free to connect again.");
  }

  async forget() {
    const report = await this.poller.poll();
    if (this !== current) return;
    if (!report || report instanceof Failure) {
      return this.tell("bad", "Nothing was forgotten, since the device could not be read again first.");
    }
    const question = [
      `Forget ${report.id}? These go with it for good, as does any mail that comes before you answer.`,
      `Subscriptions: ${whole(report.subscriptions.length)}\nWaiting messages: ${whole(report.waiting)}`,
      "This is no ban. A device that is running may return at once, and subscribe again.",
    ];
    if (!confirm(question.join("\n\n"))) return;
    await call("DELETE", `devices/${report.id}`);
    this.tell("good", "Forgotten. If it is running, it may return at once and subscribe again.");
  }
}

/** @type {LookUp | undefined} */
let current;

/** What was last put in the address, or `null` if the address has changed since. @type {string | null | undefined} */
let addressed;

/**
 * The address names the device, so that it can be passed on. It never has the clue, which may be a secret.
 * @param {string | undefined} id
 */
function setAddress(id) {
  // Only on a change, or it could undo a link that has just been followed.
  if (id === addressed) return;
  addressed = id;
  history.replaceState(null, "", id ? `#${id}` : location.pathname);
}

/** @param {LookUp} lookUp */
function open(lookUp) {
  current?.poller.stop();
  current = lookUp;
  panel.hidden = false;
  lookUp.show();
  lookUp.poller.poll();
}

/** @param {string} clue */
export const lookUp = (clue) => open(new LookUp(clue));

/** Shows the device that the address names. */
export function followAddress() {
  const id = location.hash.slice(1);
  if (id === current?.id) return;
  addressed = null;
  if (!id) close();
  else if (current?.sharedBy?.includes(id)) open(new LookUp(current.clue, id, current.sharedBy));
  else open(new LookUp(id, /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/.test(id) ? id : undefined));
}

export function close() {
  current?.poller.stop();
  current = undefined;
  if (panel.contains(document.activeElement)) byId("clue").focus();
  panel.hidden = true;
  setAddress(undefined);
}

byId("refresh").onclick = () => current?.poller.poll();
byId("close").onclick = close;
for (const action of /** @type {const} */ (["disconnect", "forget"])) {
  byId(action).onclick = () => {
    const shown = current;
    if (shown && byId(action).ariaDisabled !== "true") shown.act(() => shown[action]());
  };
}
