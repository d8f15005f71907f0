// The device look-up: keeps one report current, and acts on its device.

import { Failure, call } from "./api.js";
import { listName, refreshList } from "./list.js";
import { quotedName } from "./name.js";
import { Poller } from "./poller.js";
import { details, findings, sharers, title } from "./report.js";
import { byId, clock, finding, make, outOfDate, sentence, span, whole } from "./show.js";
import { update } from "./update.js";

/** @import { Report } from "./report.js" */

const READ_EVERY_MS = 2000;

const panel = byId("device");

/** The device, for a dialog. @param {Report} report */
const describe = ({ id, name, fleet }) => `${name ? `${quotedName(name)} (${id})` : id}${fleet ? ` of the fleet ${fleet}` : ""}`;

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
      if (!(error instanceof Failure && error.status === 409)) throw error;
      if (this === current && !this.poller.reading) listName(this.clue.trim());
      return new Failure(409, "several fleets have a device of that name; choose one from the list of devices");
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
    const warning = reading ? outOfDate(error) : finding("bad", `${sentence(cause)} Trying again…`);
    panel.classList.toggle("stale", isStale);
    update(byId("device-title"), ...(report ? title(report, isStale) : [make("h2", "", "Look-up")]));
    update(byId("device-age"), age);
    update(byId("device-warning"), ...(isStale ? [warning] : []));
    update(byId("device-news"), ...(this.news ? [this.news.cloneNode(true)] : []));
    update(byId("device-sharers"), ...sharers(this.sharedBy, this.id));
    const absence = reading instanceof Failure ? [finding(this.news ? "faint" : "bad", sentence(reading.message))] : [];
    update(byId("device-findings"), ...(report ? findings(report) : absence));
    update(byId("device-details"), ...(report ? details(report) : []));
    // A button that was really disabled would lose the focus.
    byId("disconnect").ariaDisabled = String(this.isActing || report?.presence !== "connected");
    byId("forget").ariaDisabled = String(this.isActing || !report || report.presence === "unknown");
    byId("ban").ariaDisabled = String(this.isActing || !report || (report.presence === "unknown" && !report.banned));
    update(byId("ban"), report?.banned ? "Lift ban" : "Ban…");
    byId("ban").classList.toggle("bad", !report?.banned);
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
    refreshList();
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
      `Forget ${describe(report)}? These go with it for good, as does any mail that comes before you answer.`,
      `Subscriptions: ${whole(report.subscriptions.length)}\nWaiting messages: ${whole(report.waiting)}`,
      report.banned ? "It stays banned." : "This is no ban. A device that is running may return at once, and subscribe again.",
    ];
    if (!confirm(question.join("\n\n"))) return;
    await call("DELETE", `devices/${report.id}`);
    const outlook = report.banned ? "It stays banned." : "If it is running, it may return at once and subscribe again.";
    this.tell("good", `Forgotten. ${outlook}`);
  }

  /** Does what the button says: bans the device, or lifts its ban. */
  async ban() {
    const { report } = this;
    if (!report) return;
    if (report.banned) {
      await call("DELETE", `devices/${report.id}/ban`);
      return this.tell("good", "The ban is lifted. It may sign in again.");
    }
    const question = [
      `Ban ${describe(report)}?`,
      "It is disconnected, and its credential, code and certificate are refused until the ban is lifted.",
      "Whoever has it can still start afresh as a new device, with a shared key or if anonymous devices may sign in.",
    ];
    if (!confirm(question.join("\n\n"))) return;
    await call("POST", `devices/${report.id}/ban`);
    this.tell("good", "Banned. It cannot sign in until the ban is lifted.");
  }
}

/** @type {LookUp | undefined} */
let current;

/** The link in the list that opened the report, which gets the focus back. @type {HTMLElement | undefined} */
let opener;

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
export function lookUp(clue) {
  opener = undefined;
  open(new LookUp(clue));
}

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
  const hadFocus = panel.contains(document.activeElement);
  panel.hidden = true;
  if (hadFocus) (opener?.isConnected && opener.checkVisibility() ? opener : byId("clue")).focus();
  opener = undefined;
  setAddress(undefined);
}

byId("refresh").onclick = () => current?.poller.poll();
byId("close").onclick = close;
byId("list-table").onclick = (event) => {
  const link = event.target instanceof Element && event.target.closest("a");
  if (!link || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  location.hash = link.hash;
  followAddress();
  opener = link;
  // The report is above the list, and may be out of sight.
  panel.focus();
  panel.scrollIntoView({ block: "nearest" });
};
for (const action of /** @type {const} */ (["disconnect", "forget", "ban"])) {
  byId(action).onclick = () => {
    const shown = current;
    if (shown && byId(action).ariaDisabled !== "true") shown.act(() => shown[action]());
  };
}
