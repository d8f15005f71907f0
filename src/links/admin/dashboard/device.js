// The device look-up: keeps one report current, and acts on its device.

import { HttpError, call } from "./api.js";
import { listName, refreshList } from "./list.js";
import { quotedName } from "./name.js";
import { Poller } from "./poller.js";
import { details, findings, sharers, title } from "./report.js";
import { byId, clock, finding, make, outOfDate, sentence, span, whole } from "./show.js";
import { update } from "./update.js";

/** @import { Report } from "./report.js" */

const READ_EVERY_MS = 2000;

const panel = byId("device");

/** Names the device in a dialog. @param {Report} report */
const describe = ({ id, name, fleet }) => `${name ? `${quotedName(name)} (${id})` : id}${fleet ? ` of the fleet ${fleet}` : ""}`;

class LookUp {
  /** The result of the last action on the device. @type {HTMLElement | undefined} */
  notice;
  isActing = false;

  /**
   * @param {string} query
   * @param {string} [id] The device that the query finds. Once known it is kept, though a shared URL's devices change.
   * @param {string[]} [sharedBy]
   */
  constructor(query, id, sharedBy) {
    this.query = query;
    this.id = id;
    this.sharedBy = sharedBy;
    this.poller = new Poller(() => this.read(), READ_EVERY_MS, () => this.show());
  }

  /** If no device is found, the error is returned in place of a report. @returns {Promise<Report | HttpError>} */
  read() {
    return call("POST", this.id ? `lookup?device=${this.id}` : "lookup", this.query).catch((error) => {
      if (error instanceof HttpError && [400, 404, 413].includes(error.status)) return error;
      if (!(error instanceof HttpError && error.status === 409)) throw error;
      if (this === current && !this.poller.reading) listName(this.query.trim());
      return new HttpError(409, "several fleets have a device of that name; choose one from the list of devices");
    });
  }

  get report() {
    return this.poller.reading instanceof HttpError ? undefined : this.poller.reading;
  }

  show() {
    const { report } = this;
    const { reading, error, isStale, ageMs } = this.poller;
    if (reading) [this.id, this.sharedBy] = [report?.id ?? this.id, report?.shared_by];
    setUrl(this.id);
    const cause = error?.message ?? "the server has not answered yet";
    const age = reading ? `Read ${span(ageMs)} ago` : "Looking…";
    const warning = reading ? outOfDate(error) : finding("bad", `${sentence(cause)} Trying again…`);
    panel.classList.toggle("stale", isStale);
    update(byId("device-title"), ...(report ? title(report, isStale) : [make("h2", "", "Look-up")]));
    update(byId("device-age"), age);
    update(byId("device-warning"), ...(isStale ? [warning] : []));
    update(byId("device-news"), ...(this.notice ? [this.notice.cloneNode(true)] : []));
    update(byId("device-sharers"), ...sharers(this.sharedBy, this.id));
    const tone = this.notice ? "faint" : "bad";
    const absence = reading instanceof HttpError ? [finding(tone, sentence(reading.message))] : [];
    update(byId("device-findings"), ...(report ? findings(report) : absence));
    update(byId("device-details"), ...(report ? details(report) : []));
    // These use aria-disabled, since a button with `disabled` would lose the focus.
    byId("disconnect").ariaDisabled = String(this.isActing || report?.presence !== "connected");
    byId("forget").ariaDisabled = String(this.isActing || !report || report.presence === "unknown");
    byId("ban").ariaDisabled = String(this.isActing || !report || (report.presence === "unknown" && !report.banned));
    update(byId("ban"), report?.banned ? "Lift ban" : "Ban…");
    byId("ban").classList.toggle("bad", !report?.banned);
  }

  /** @param {string} tone @param {string} text */
  setNotice(tone, text) {
    this.notice = finding(tone, `${clock(Date.now())}: ${text}`);
  }

  /** @param {() => Promise<void>} action */
  async act(action) {
    this.isActing = true;
    this.show();
    try {
      await action();
    } catch (error) {
      if (error instanceof HttpError) this.setNotice("bad", `That failed: ${error.message}.`);
      else this.setNotice("bad", "The server did not answer, so that may or may not have been done.");
    }
    refreshList();
    if (this === current) await this.poller.poll();
    this.isActing = false;
    if (this === current) this.show();
  }

  async disconnect() {
    await call("POST", `devices/${this.id}/disconnect`);
    this.setNotice("good", "Disconnected. It is free to connect again.");
  }

  async forget() {
    const report = await this.poller.poll();
    if (this !== current) return;
    if (!report || report instanceof HttpError) {
      return this.setNotice("bad", "Nothing was forgotten, since the device could not be read again first.");
    }
    const question = [
      `Forget ${describe(report)}? These go with it for good, as does any mail that comes before you answer.`,
      `Subscriptions: ${whole(report.subscriptions.length)}\nWaiting messages: ${whole(report.waiting)}`,
      report.banned ? "It stays banned." : "This is no ban. A device that is running may return at once, and subscribe again.",
    ];
    if (!confirm(question.join("\n\n"))) return;
    await call("DELETE", `devices/${report.id}`);
    const outlook = report.banned ? "It stays banned." : "If it is running, it may return at once and subscribe again.";
    this.setNotice("good", `Forgotten. ${outlook}`);
  }

  /** Does what the button says: bans the device, or lifts its ban. */
  async ban() {
    const { report } = this;
    if (!report) return;
    if (report.banned) {
      await call("DELETE", `devices/${report.id}/ban`);
      return this.setNotice("good", "The ban is lifted. It may sign in again.");
    }
    const question = [
      `Ban ${describe(report)}?`,
      "It is disconnected, and its credential, code and certificate are refused until the ban is lifted.",
      "Whoever has it can still start afresh as a new device, with a shared key or if anonymous devices may sign in.",
    ];
    if (!confirm(question.join("\n\n"))) return;
    await call("POST", `devices/${report.id}/ban`);
    this.setNotice("good", "Banned. It cannot sign in until the ban is lifted.");
  }
}

/** @type {LookUp | undefined} */
let current;

/** The link in the list that opened the report, which gets the focus back. @type {HTMLElement | undefined} */
let opener;

/** The id last put in the page's URL, or `null` if the URL has changed since. @type {string | null | undefined} */
let idInUrl;

/**
 * Puts the device's id in the page's URL, so that the link can be shared. The query may be a secret, so it stays out.
 * @param {string | undefined} id
 */
function setUrl(id) {
  // Writing an unchanged id could undo a link that has just been followed.
  if (id === idInUrl) return;
  idInUrl = id;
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

/** @param {string} query */
export function lookUp(query) {
  opener = undefined;
  open(new LookUp(query));
}

/** Shows the device that the page's URL names. */
export function followUrl() {
  const id = location.hash.slice(1);
  if (id === current?.id) return;
  idInUrl = null;
  if (!id) close();
  else if (current?.sharedBy?.includes(id)) open(new LookUp(current.query, id, current.sharedBy));
  else open(new LookUp(id, /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/.test(id) ? id : undefined));
}

export function close() {
  current?.poller.stop();
  current = undefined;
  const hadFocus = panel.contains(document.activeElement);
  panel.hidden = true;
  if (hadFocus) (opener?.isConnected && opener.checkVisibility() ? opener : byId("clue")).focus();
  opener = undefined;
  setUrl(undefined);
}

byId("refresh").onclick = () => current?.poller.poll();
byId("close").onclick = close;
byId("list-table").onclick = (event) => {
  const link = event.target instanceof Element && event.target.closest("a");
  if (!link || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  location.hash = link.hash;
  followUrl();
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
