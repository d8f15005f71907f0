// navigator.mozPush for a page in any browser, on rouse's notification API.
//
// The tabs of one origin are one device. One of them, the leader, holds the socket; they all talk to it on a
// BroadcastChannel. Whatever must outlive a tab is in localStorage.
//
// Loaded as /e/<key>/push.js, it enrols the device in a fleet. The key or code is never stored or put in an error.

/** @typedef {{watoken: string, pbkbase64: string}} Application */
/**
 * An application with its latest URL, and an error if the server no longer has that URL.
 * @typedef {Application & {url?: string, error?: string}} Registration
 */
/** @typedef {{messageType: string, messageId: string, broadcastId?: string, message: string, url: string}} PushNotification */
/** @typedef {{url: string}} PushResult */
/** @typedef {"connecting" | "connected" | "disconnected"} State */
/** @typedef {{state: State, error?: string, registrations: Registration[]}} Status */
/** @typedef {{statusCode: number, reason?: string, url?: string, WATokens?: string[]}} Answer */
/**
 * @typedef {object} Saved
 * @property {string} uatoken
 * @property {string} url The URL of the last of the applications, while the server has it.
 * @property {Registration[]} applications Registered again on each connection, in case the server forgot.
 * @property {Record<string, string>} watokens The random WAToken made for each key.
 * @property {string[]} handled The ids of the latest notifications handled, to drop repeats.
 */
/**
 * A message between tabs. A tab may still run an earlier version of this script, which sends no status.
 * @typedef {{kind: "claim" | "leaving" | "listening" | "replaying", tab: string}
 *   | {kind: "leading", tab: string, status?: Status}
 *   | {kind: "enrol", key: string}
 *   | {kind: "register", request: string, application: Application}
 *   | {kind: "registered", request: string, url?: string, error?: string}
 *   | {kind: "notification", notification: PushNotification}
 *   | {kind: "handled", messageId: string}} TabMessage
 */

(() => {
  "use strict";

  const FORMAT = 1;
  /** How many handled ids are remembered: as many messages as can wait for one device, by default. */
  const HANDLED_MAX = 5000;
  const ELECTION_MS = 200;
  const CLAIM_EVERY_MS = 2000;
  const RETRY_MIN_MS = 500;
  const RETRY_MAX_MS = 30_000;
  /** Only an operator can let in a device that is denied, so it seldom retries, even if the page asks it to. */
  const DENIED_RETRY_MS = 600_000;
  const DENIED_PAUSE_MS = 30_000;
  const REQUEST_TIMEOUT_MS = 30_000;
  const UPGRADE_TIMEOUT_MS = 10_000;
  const PING_AFTER_MS = 240_000;
  const POLL_WAIT_SECONDS = 25;
  /** The pause between polls that come back at once, as they do while some mail has not been handled. */
  const POLL_PAUSE_MS = 5000;
  /** The requests whose answers a connection waits for. */
  const ANSWERED_TYPES = ["registerUA", "registerWA", "getRegisteredWA"];
  /** WebSocket close codes. */
  const DENIED = 4403;
  const REPLACED = 4409;
  const TOKEN = /^[\w+/=-]{1,512}$/;

  if ("mozPush" in navigator) return;
  const script = /** @type {HTMLScriptElement} */ (document.currentScript);
  const folder = new URL(".", script.src);
  const [, root = folder.pathname, enrolmentKey = ""] = /^(.*\/)e\/([^/]+)\/$/.exec(folder.pathname) ?? [];
  /** The server's URL leaves out the key, so that the device is the same one with any key or none. */
  const server = Object.assign(new URL(folder), { pathname: root }).href;
  const tokenUrl = script.dataset.tokenUrl ?? `${server}token`;
  const name = `rouse ${FORMAT} ${server}`;

  /** @param {Iterable<number>} bytes */
  const hex = (bytes) => Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
  const randomHex = () => hex(crypto.getRandomValues(new Uint8Array(16)));
  const tab = randomHex();

  // ---- Senders' keys
  //
  // Only what has the shape of an RSA public key leaves the page, since anything else may be a secret.

  const PEM = /-----BEGIN ([A-Z\d ]+)-----([^]*?)-----END/;
  /** In hex, the start of DER: a sequence that opens with RSA's algorithm id, or with a modulus. */
  const PUBLIC_DER = /^30(81..|82....|..)(30..06092a864886f70d0101|028[12])/;
  /** A sequence that opens with a version number. */
  const PRIVATE_DER = /^30(81..|82....|..)0201/;

  /** Reads base64 as leniently as the server does. Returns "" for any other text. @param {string} text */
  function decode(text) {
    try {
      return atob(text.replace(/[\s=]/g, "").replaceAll("-", "+").replaceAll("_", "/"));
    } catch {
      return "";
    }
  }

  /** The URL is a hash of `pbkbase64`, so PEM text is first laid out as OpenSSL writes it. @param {string} key */
  function toPbkbase64(key) {
    const [, label, body] = PEM.exec(key) ?? [];
    if (!label || key.includes("PRIVATE KEY")) return key;
    const lines = btoa(decode(body.replace(/\\[rn]/g, ""))).replace(/.{1,64}/g, "$&\n");
    return btoa(`-----BEGIN ${label}-----\n${lines}-----END ${label}-----\n`);
  }

  /** Why this key must not be sent to the server, or undefined if it may be. @param {string} pbkbase64 */
  function keyProblem(pbkbase64) {
    const file = decode(pbkbase64);
    const pem = PEM.exec(file);
    const der = pem ? decode(pem[2]) : file;
    const start = hex(Array.from(der.slice(0, 20), (byte) => byte.charCodeAt(0)));
    if (pbkbase64.includes("PRIVATE KEY") || file.includes("PRIVATE KEY") || PRIVATE_DER.test(start)) {
      return "that is a private key, which must stay with the sender; give its RSA public key, from openssl rsa -pubout";
    }
    return PUBLIC_DER.test(start) ? undefined : "requestURL needs the sender's RSA public key, as PEM text or in base64";
  }

  // ---- Storage

  /** A copy in memory, which serves alone where a browser blocks localStorage. @type {Saved} */
  const saved = { uatoken: "", url: "", applications: [], watokens: {}, handled: [] };

  /** Each field is an item of its own, so that tabs which write different ones cannot undo each other. */
  function load() {
    try {
      for (const field of Object.keys(saved)) {
        const text = localStorage.getItem(`${name} ${field}`);
        if (text) Object.assign(saved, { [field]: JSON.parse(text) });
      }
    } catch {
      // The copy in memory serves.
    }
    return saved;
  }

  /** @param {Partial<Saved>} changes */
  function save(changes) {
    Object.assign(saved, changes);
    try {
      for (const [field, value] of Object.entries(changes)) {
        localStorage.setItem(`${name} ${field}`, JSON.stringify(value));
      }
    } catch {
      // The copy in memory serves.
    }
  }

  /** @param {Application} one @returns {(other: Application) => boolean} */
  const sameAs = (one) => (other) => other.watoken === one.watoken && other.pbkbase64 === one.pbkbase64;

  /** Also reads what earlier versions of this script saved, which had only the last URL. @returns {Registration[]} */
  function loadRegistrations() {
    const { applications, url } = load();
    return applications.map((one, index) => (url && index === applications.length - 1 ? { url, ...one } : one));
  }

  /** @param {Registration[]} applications */
  function saveRegistrations(applications) {
    const last = applications.at(-1);
    save({ applications, url: last?.error ? "" : (last?.url ?? "") });
  }

  /** Forgets the random WATokens of keys that no application has. @param {(key: string) => boolean} isRefused */
  function forgetKeys(isRefused) {
    const { watokens, applications } = load();
    const isKept = (/** @type {string} */ key) => !isRefused(key) || applications.some((one) => one.pbkbase64 === key);
    const kept = Object.entries(watokens).filter(([key]) => isKept(key));
    if (kept.length < Object.keys(watokens).length) save({ watokens: Object.fromEntries(kept) });
  }

  /** An id that is the same in every redelivery of a notification. @param {PushNotification} notification */
  const stableId = ({ messageId, broadcastId }) => (broadcastId ? `broadcast ${broadcastId}` : messageId);

  // ---- The leader's connection

  /** An error that waiting will not cure, so that requests fail at once. */
  class PermanentError extends Error {}

  /** The server does not let this device in. */
  class DeniedError extends PermanentError {}

  /** Random, so that pages do not all return at once after a restart. @param {number} longest */
  const jitter = (longest) => (longest * (1 + Math.random())) / 2;

  /** Long polling, behind as much of a WebSocket's interface as a connection uses. */
  class PollSocket {
    /** @type {(() => void) | null} */
    onopen = null;
    /** @type {((event: {data: string}) => void) | null} */
    onmessage = null;
    /** @type {((event: {code: number, reason: string}) => void) | null} */
    onclose = null;
    /** Frames for the next request. @type {string[]} */
    unsent = [];
    /** The ids of notifications that have been passed on and not yet acknowledged. @type {Set<string>} */
    passed = new Set();
    /** The latest request, and whether it asks for anything but mail. @type {{expectsAnswer: boolean} | undefined} */
    request;
    aborter = new AbortController();
    /** @type {ReturnType<typeof setTimeout> | undefined} */
    timer;

    /** @param {string} url @param {string} uatoken */
    constructor(url, uatoken) {
      this.url = url;
      this.uatoken = uatoken;
      queueMicrotask(() => this.onopen?.());
    }

    /** @param {string} text */
    send(text) {
      this.unsent.push(text);
      if (!this.request?.expectsAnswer) this.pollAfter(0);
    }

    close() {
      this.aborter.abort();
      clearTimeout(this.timer);
    }

    /** @param {number} delay */
    pollAfter(delay) {
      clearTimeout(this.timer);
      if (!this.aborter.signal.aborted) this.timer = setTimeout(() => this.poll(), delay);
    }

    /** Sends the next request. When that arrives, the server ends any earlier one that is still waiting. */
    async poll() {
      const texts = this.unsent.splice(0);
      const frames = texts.filter((text) => text !== "PING").map((text) => JSON.parse(text));
      const acks = frames.filter((frame) => frame.messageType === "ack");
      acks.forEach((ack) => this.passed.delete(ack.messageId));
      const began = performance.now();
      const mayBeOvertaken = this.request !== undefined;
      const request = (this.request = { expectsAnswer: acks.length < texts.length });
      try {
        const response = await fetch(`${this.url}?wait=${request.expectsAnswer ? 0 : POLL_WAIT_SECONDS}`, {
          method: "POST",
          headers: { Authorization: `Bearer ${this.uatoken}` },
          body: JSON.stringify(frames),
          signal: this.aborter.signal,
        });
        const body = await response.json();
        if (this.request !== request) return;
        this.request = undefined;
        if (response.status === 409 && mayBeOvertaken) {
          this.unsent.unshift(...texts);
          this.pollAfter(0);
        } else if (response.ok) this.onAnswer(body, !request.expectsAnswer && performance.now() - began < 1000);
        else this.onRefusal(response.status, body.reason);
      } catch {
        if (this.request === request) this.onclose?.({ code: 1006, reason: "" });
      }
    }

    /** @param {Partial<PushNotification>[]} frames @param {boolean} isEarly Whether a request to wait came back at once. */
    onAnswer(frames, isEarly) {
      const fresh = frames.filter(({ messageId }) => !messageId || !this.passed.has(messageId));
      for (const { messageId } of fresh) if (messageId) this.passed.add(messageId);
      const wouldSpin = this.passed.size > 0 || (isEarly && frames.length === 0);
      this.pollAfter(wouldSpin && this.unsent.length === 0 ? POLL_PAUSE_MS : 0);
      for (const data of ["PONG", ...fresh.map((frame) => JSON.stringify(frame))]) this.onmessage?.({ data });
    }

    /** @param {number} status @param {string} reason */
    onRefusal(status, reason) {
      const signIn = { messageType: "registerUA", statusCode: status, reason };
      if (status === 401) this.onmessage?.({ data: JSON.stringify(signIn) });
      // The close is deferred until the sign-in's answer has been acted on.
      setTimeout(() => this.onclose?.({ code: { 403: DENIED, 409: REPLACED }[status] ?? 1006, reason }));
    }
  }

  class Connection {
    /** @type {WebSocket | PollSocket | undefined} */
    socket;
    /** @type {State} */
    state = "connecting";
    /** Why the connection is down. @type {string | undefined} */
    error;
    signedIn = false;
    closed = false;
    backingOff = false;
    awaitingPong = false;
    failures = 0;
    /** When the server denied the latest attempt, if it did. @type {number | undefined} */
    deniedAt;
    key = enrolmentKey;
    triedKeys = new Set([enrolmentKey]);
    /** The timer of the next reconnection, ping or timeout. @type {ReturnType<typeof setTimeout> | undefined} */
    timer;
    /** @type {ReturnType<typeof setTimeout> | undefined} */
    renewalTimer;
    /** A callback for each unanswered request. The server answers in order. @type {((answer: Answer) => void)[]} */
    pending = [];
    /** The requests that wait for a sign-in. @type {Set<string>} */
    postponed = new Set();
    /** @type {Map<string, PushNotification>} */
    unhandled = new Map();

    async open() {
      this.backingOff = false;
      this.deniedAt = undefined;
      clearTimeout(this.timer);
      try {
        const fetched = TOKEN.test(load().uatoken.trim()) ? "" : await fetchToken(this.key);
        if (this.closed) return;
        // Another tab may have fetched one meanwhile.
        const uatoken = TOKEN.test(load().uatoken.trim()) ? saved.uatoken : fetched;
        save({ uatoken });
        const address = this.key ? `${server}e/${this.key}` : server;
        const signIn = async () => this.onSignIn(await this.request("registerUA", { uatoken }), uatoken === fetched);
        // Each attempt tries a WebSocket first, and polls at once if that does not open.
        const poll = () => {
          this.drop();
          this.use(new PollSocket(this.key ? `${address}/poll` : `${address}poll`, uatoken), signIn);
        };
        const socket = new WebSocket(address.replace(/^http/, "ws"), "push-notification");
        socket.onopen = () => {
          this.use(socket, signIn);
          signIn();
        };
        socket.onclose = poll;
        this.socket = socket;
        this.after(UPGRADE_TIMEOUT_MS, poll);
      } catch (error) {
        this.retry(/** @type {Error} */ (error));
      }
    }

    /** @param {WebSocket | PollSocket} socket @param {() => void} onOpen */
    use(socket, onOpen) {
      this.socket = socket;
      socket.onopen = onOpen;
      socket.onmessage = (/** @type {{data: string}} */ { data }) => this.receive(data);
      socket.onclose = (/** @type {{code: number, reason: string}} */ { code, reason }) => {
        if (code === REPLACED) resign();
        else if (code === DENIED) this.retry(new DeniedError(`${server} refused this device: ${reason}`));
        else this.retry(new Error(reason ? `${server} closed the connection: ${reason}` : `cannot reach ${server}`));
      };
      this.expectAnswer();
    }

    /** Sends every tab the connection's status. */
    publish() {
      if (this.closed) return;
      const status = { state: this.state, error: this.error, registrations: loadRegistrations() };
      channel.postMessage({ kind: "leading", tab, status });
      showStatus(status);
    }

    /** @param {number} delay @param {() => void} action */
    after(delay, action) {
      clearTimeout(this.timer);
      if (!this.closed) this.timer = setTimeout(action, delay);
    }

    expectAnswer() {
      this.after(REQUEST_TIMEOUT_MS, () => this.retry(new Error(`no answer from ${server}`)));
    }

    drop() {
      if (this.socket) this.socket.onopen = this.socket.onmessage = this.socket.onclose = null;
      this.socket?.close();
      this.socket = undefined;
      this.signedIn = this.awaitingPong = false;
      this.pending = [];
      this.unhandled.clear();
      clearTimeout(this.renewalTimer);
    }

    close() {
      this.closed = true;
      clearTimeout(this.timer);
      this.drop();
    }

    /** @param {Error} error */
    retry(error) {
      if (this.closed) return;
      this.drop();
      this.backingOff = true;
      const isDenied = error instanceof DeniedError;
      if (isDenied) this.deniedAt = Date.now();
      const longest = isDenied ? DENIED_RETRY_MS : Math.min(RETRY_MAX_MS, RETRY_MIN_MS * 2 ** this.failures++);
      this.after(jitter(longest), () => this.open());
      this.state = "disconnected";
      this.error = error.message;
      const refused = error instanceof PermanentError ? [...this.postponed] : [];
      refused.forEach((request) => this.postponed.delete(request));
      this.publish();
      refused.forEach((request) => broadcast({ kind: "registered", request, error: error.message }));
      // Requests that were under way on the socket are made again, and so learn of the denial too.
      if (isDenied) broadcast({ kind: "listening", tab });
    }

    /** Whether the server denied the device too recently to be asked again. */
    get isPaused() {
      return this.deniedAt !== undefined && Math.abs(Date.now() - this.deniedAt) < DENIED_PAUSE_MS;
    }

    /** Tries another tab's key once, if this tab has none or is denied. @param {string} key */
    enrol(key) {
      const needsKey = this.deniedAt !== undefined || (!this.key && (this.signedIn || this.backingOff));
      if (!needsKey || this.triedKeys.has(key)) return;
      this.triedKeys.add(key);
      this.key = key;
      this.drop();
      this.open();
    }

    /** Checks at once whether the server is reachable, without waiting for the next retry or ping. */
    check() {
      if (this.isPaused) return;
      if (this.backingOff) {
        this.failures = 0;
        this.open();
      } else if (this.signedIn && !this.awaitingPong) {
        this.awaitingPong = true;
        this.socket?.send("PING");
        this.expectAnswer();
      }
    }

    /** @param {object} frame */
    send(frame) {
      this.socket?.send(JSON.stringify(frame));
    }

    /**
     * Sends a request, and returns its answer. The promise never settles if the socket is lost first.
     * @param {string} messageType
     * @param {object} [data]
     * @returns {Promise<Answer>}
     */
    request(messageType, data) {
      this.send({ messageType, data });
      return new Promise((resolve) => this.pending.push(resolve));
    }

    /** @param {string} text */
    receive(text) {
      this.awaitingPong = false;
      this.after(PING_AFTER_MS, () => this.check());
      const frame = text === "PONG" ? {} : JSON.parse(text);
      if (frame.messageType === "notification") this.onNotification(frame);
      else if (ANSWERED_TYPES.includes(frame.messageType)) this.pending.shift()?.(frame);
    }

    /** @param {Answer} answer @param {boolean} isNewToken */
    onSignIn({ statusCode, reason }, isNewToken) {
      if (statusCode === 401) save({ uatoken: "" });
      if (statusCode === 401 && isNewToken) {
        return this.retry(new PermanentError(`${tokenUrl} gave a bad token: ${reason}`));
      }
      if (statusCode !== 200) return this.retry(new Error(`${server} refused the sign-in: ${reason}`));
      this.signedIn = true;
      this.failures = 0;
      this.postponed.clear();
      this.renewAll();
      broadcast({ kind: "listening", tab });
    }

    /** The connection counts as made only once the saved URLs have been checked. */
    async renewAll() {
      const statuses = await Promise.all(loadRegistrations().map((registration) => this.renew(registration)));
      if (!this.signedIn) return;
      if (statuses.includes(503)) this.renewalTimer = setTimeout(() => this.renewAll(), jitter(RETRY_MAX_MS));
      this.state = "connected";
      this.error = undefined;
      this.publish();
    }

    /** Registers an application again, and returns the server's status code. @param {Registration} registration */
    async renew({ watoken, pbkbase64, url: known }) {
      const application = { watoken, pbkbase64 };
      const { statusCode, reason, url: renewed } = await this.request("registerWA", application);
      let url = renewed;
      if (!url) {
        // The server may still have a registration that it would not take today.
        const { WATokens: urls } = await this.request("getRegisteredWA");
        if (!urls || (!known && urls.length > 0)) return statusCode;
        url = urls.find((other) => other.split("/").at(-1) === known?.split("/").at(-1));
      }
      const outcome = url ? { ...application, url } : { ...application, url: known, error: reason };
      saveRegistrations(loadRegistrations().map((one) => (sameAs(application)(one) ? outcome : one)));
      return statusCode;
    }

    /** @param {string} request @param {Application} application */
    async register(request, application) {
      // The request may come from a tab whose script is too old to have checked the key.
      const problem = keyProblem(application.pbkbase64);
      if (problem) return broadcast({ kind: "registered", request, error: problem });
      if (this.isPaused) return broadcast({ kind: "registered", request, error: this.error });
      this.check();
      if (!this.signedIn) return void this.postponed.add(request);
      const { url, reason } = await this.request("registerWA", application);
      if (url) {
        const others = loadRegistrations().filter((other) => !sameAs(application)(other));
        saveRegistrations([...others, { ...application, url }]);
        this.publish();
      }
      broadcast({ kind: "registered", request, url, error: reason });
    }

    /** @param {PushNotification} notification */
    onNotification(notification) {
      const { messageId } = notification;
      if (load().handled.includes(stableId(notification))) return this.send({ messageType: "ack", messageId });
      this.unhandled.set(messageId, notification);
      broadcast({ kind: "notification", notification });
    }

    /** @param {string} messageId */
    onHandled(messageId) {
      if (this.unhandled.delete(messageId)) this.send({ messageType: "ack", messageId });
    }
  }

  /** @param {string} key */
  async function fetchToken(key) {
    const isDirect = !script.dataset.tokenUrl;
    const address = key && isDirect ? `${server}e/${key}/token` : tokenUrl;
    const unreachable = () => Promise.reject(new Error(`cannot reach ${tokenUrl}`));
    const signal = AbortSignal.timeout(REQUEST_TIMEOUT_MS);
    const response = await fetch(address, { method: "POST", signal }).catch(unreachable);
    const token = (await response.text().catch(unreachable)).trim();
    if (response.ok && TOKEN.test(token)) return token;
    if (response.ok) {
      throw new PermanentError(`${tokenUrl} gave no token; it must answer a POST with the text from /token`);
    }
    const answered = `${tokenUrl} answered ${response.status}`;
    if ([408, 429, 500, 502, 503, 504].includes(response.status)) throw new Error(answered);
    if (response.status === 403 && isDirect) {
      throw new DeniedError(`${server} refused this device: ${response.headers.get("Rouse-Detail") ?? answered}`);
    }
    const needsKey = response.status === 401 && isDirect;
    const advice = needsKey ? ": token_key is set, so give the script tag a data-token-url" : "";
    throw new PermanentError(`${answered}${advice}`);
  }

  // ---- Choosing the leader
  //
  // Web Locks would do this, but a page on plain HTTP has none. Each tab that is not the leader claims the
  // leadership at intervals. It wins unless the leader answers, or a tab with a lower id claims it too. If two
  // tabs lead anyway, the server closes the older socket, and that tab resigns.

  const channel = new BroadcastChannel(name);
  /** @type {Connection | undefined} */
  let connection;
  let contested = false;
  /** @type {ReturnType<typeof setTimeout> | undefined} */
  let electionTimer;

  /** Sends a message to every tab, including this one. @param {TabMessage} message */
  function broadcast(message) {
    channel.postMessage(message);
    onTabMessage(message);
  }

  /** @param {number} delay */
  function claimLeadershipAfter(delay) {
    clearTimeout(electionTimer);
    electionTimer = setTimeout(() => {
      contested = false;
      channel.postMessage({ kind: "claim", tab });
      electionTimer = setTimeout(() => {
        if (contested) return claimLeadershipAfter(CLAIM_EVERY_MS);
        connection = new Connection();
        connection.open();
        connection.publish();
        // Requests made while there was no leader are sent again, so that they fail if the sign-in is refused.
        broadcast({ kind: "listening", tab });
      }, ELECTION_MS);
    }, delay);
  }

  function resign() {
    connection?.close();
    connection = undefined;
    claimLeadershipAfter(CLAIM_EVERY_MS);
    showStatus(undefined);
  }

  /** @param {TabMessage} message */
  function onTabMessage(message) {
    switch (message.kind) {
      case "claim":
        if (connection) connection.publish();
        else contested ||= message.tab < tab;
        break;
      case "leading":
        if (connection && message.tab < tab) resign();
        if (connection) break;
        contested = true;
        showStatus(message.status);
        // The leader may have been loaded without a key, or with one that no longer works.
        if (enrolmentKey) channel.postMessage({ kind: "enrol", key: enrolmentKey });
        break;
      case "enrol":
        connection?.enrol(message.key);
        break;
      case "leaving":
        if (connection) break;
        claimLeadershipAfter(0);
        showStatus(undefined);
        break;
      case "listening":
        // A tab has become able to take part, so waiting notifications and requests are sent again.
        if (connection) broadcast({ kind: "replaying", tab });
        for (const notification of connection?.unhandled.values() ?? []) {
          broadcast({ kind: "notification", notification });
        }
        for (const [request, { application }] of requests) broadcast({ kind: "register", request, application });
        break;
      case "replaying":
        hasSeenReplay = true;
        break;
      case "register":
        connection?.register(message.request, message.application);
        break;
      case "registered":
        requests.get(message.request)?.settle(message.url, message.error);
        break;
      case "notification":
        deliver(message.notification);
        break;
      case "handled":
        connection?.onHandled(message.messageId);
    }
  }

  // ---- What the page sees

  /** The specification's request: it has callbacks, and can be awaited too. */
  class PushRequest extends EventTarget {
    readyState = "pending";
    /** @type {PushResult | undefined} */
    result;
    /** @type {Error | undefined} */
    error;
    /** @type {((event: Event) => void) | null} */
    onsuccess = null;
    /** @type {((event: Event) => void) | null} */
    onerror = null;
    #outcome;

    /** @param {Promise<PushResult>} outcome */
    constructor(outcome) {
      super();
      this.#outcome = outcome;
      this.addEventListener("success", (event) => this.onsuccess?.(event));
      this.addEventListener("error", (event) => this.onerror?.(event));
      /** @param {string} type @param {object} fields */
      const finish = (type, fields) => Object.assign(this, fields, { readyState: "done" }).dispatchEvent(new Event(type));
      outcome.then(
        (result) => finish("success", { result }),
        (error) => finish("error", { error }),
      );
    }

    /** @type {Promise<PushResult>["then"]} */
    then(onResult, onError) {
      return this.#outcome.then(onResult, onError);
    }

    /** @type {Promise<PushResult>["catch"]} */
    catch(onError) {
      return this.#outcome.catch(onError);
    }
  }

  /** @type {Map<string, {application: Application, settle: (url?: string, error?: string) => void}>} */
  const requests = new Map();

  /** @param {string | undefined} given @param {string | undefined} pbk @returns {Promise<PushResult>} */
  async function register(given, pbk) {
    const pbkbase64 = typeof pbk === "string" ? toPbkbase64(pbk) : "";
    const problem = keyProblem(pbkbase64);
    if (problem) throw new TypeError(problem);
    const watoken = given ? String(given) : (load().watokens[pbkbase64] ?? randomHex());
    // A random one is kept, so that the same call gives the same URL in another tab or after a reload.
    const keepWatoken = () => {
      if (!given) save({ watokens: { ...load().watokens, [pbkbase64]: watoken } });
    };
    keepWatoken();
    const application = { watoken, pbkbase64 };
    const request = randomHex();
    return new Promise((resolve, reject) => {
      /** @param {string} [url] @param {string} [error] */
      const settle = (url, error) => {
        requests.delete(request);
        clearTimeout(timeout);
        if (url) {
          // Another request for this key may have failed meanwhile, and forgotten it.
          keepWatoken();
          resolve({ url });
        } else {
          forgetKeys((key) => key === pbkbase64);
          reject(new Error(error));
        }
      };
      const giveUp = () => settle(undefined, status?.error ?? `no answer from ${server}`);
      const timeout = setTimeout(giveUp, REQUEST_TIMEOUT_MS);
      requests.set(request, { application, settle });
      broadcast({ kind: "register", request, application });
    });
  }

  /** @returns {Promise<PushResult>} */
  async function currentUrl() {
    // The leader's status can reach this tab before its writes to localStorage do.
    const last = (status?.registrations ?? loadRegistrations()).at(-1);
    if (last?.error) throw new Error(last.error);
    if (!last?.url) throw new Error("no URL has been requested");
    return { url: last.url };
  }

  /** The leader's latest status, while this tab knows of a leader. @type {Status | undefined} */
  let status;
  /** The registrations as this page last heard of them. */
  let knownRegistrations = loadRegistrations();

  /** Raises an event for whatever has changed. @param {Status | undefined} latest */
  function showStatus(latest) {
    status = latest;
    const before = knownRegistrations;
    const registrations = (knownRegistrations = latest?.registrations ?? before);
    const state = latest?.state ?? "connecting";
    const hasChanged = state !== mozPush.state || latest?.error !== mozPush.error?.message;
    if (hasChanged) Object.assign(mozPush, { state, error: latest?.error ? new Error(latest.error) : undefined });
    for (const old of before) {
      const { url, error } = registrations.find(sameAs(old)) ?? { ...old, error: "the site's storage was cleared" };
      if (error === old.error && (!old.url || url === old.url)) continue;
      const outcome = error ? { error: new Error(error) } : { url };
      const detail = { watoken: old.watoken, pbk: old.pbkbase64, ...outcome };
      mozPush.dispatchEvent(new CustomEvent("urlchange", { detail }));
    }
    if (hasChanged) mozPush.dispatchEvent(new Event("statechange"));
  }

  /** @type {((notification: PushNotification) => unknown) | undefined} */
  let handler;
  /** Each id given to this tab's handler, with whether the handler has finished. @type {Map<string, boolean>} */
  const taken = new Map();
  /** A new handler starts from the leader's next replay, and not from whatever is already on its way. */
  let hasSeenReplay = false;
  let handlerQueue = Promise.resolve();

  /**
   * Runs the handler on one notification at a time. If the handler throws, that notification comes again.
   * @param {PushNotification} notification
   */
  function deliver(notification) {
    const { messageId } = notification;
    const handle = handler;
    if (taken.get(messageId)) return broadcast({ kind: "handled", messageId });
    if (!handle || !hasSeenReplay || taken.has(messageId)) return;
    taken.set(messageId, false);
    handlerQueue = handlerQueue
      .then(() => handle({ ...notification }))
      .then(() => {
        taken.set(messageId, true);
        if (taken.size > HANDLED_MAX) taken.delete(taken.keys().next().value ?? "");
        const { handled } = load();
        const id = stableId(notification);
        if (!handled.includes(id)) save({ handled: [...handled.slice(1 - HANDLED_MAX), id] });
        broadcast({ kind: "handled", messageId });
      })
      .catch((error) => {
        taken.delete(messageId);
        reportError(error);
      });
  }

  const mozPush = Object.assign(new EventTarget(), {
    state: /** @type {State} */ ("connecting"),
    error: /** @type {Error | undefined} */ (undefined),
    /** @param {string | {watoken?: string, pbk?: string} | null} [first] @param {string} [pbk] */
    requestURL(first, pbk) {
      const named = first && typeof first === "object" ? first : { watoken: first ?? undefined, pbk };
      return new PushRequest(register(named.watoken, named.pbk));
    },
    getCurrentURL: () => new PushRequest(currentUrl()),
  });

  Object.assign(navigator, {
    mozPush,
    /** @param {string} type @param {typeof handler | null} callback */
    mozSetMessageHandler(type, callback) {
      if (type !== "push-notification") return;
      handler = callback ?? undefined;
      hasSeenReplay = false;
      broadcast({ kind: "listening", tab });
    },
  });

  channel.onmessage = ({ data }) => onTabMessage(data);
  addEventListener("pagehide", () => {
    // The page may come back from the browser's cache, long after its status was true.
    if (!connection) return showStatus(undefined);
    resign();
    channel.postMessage({ kind: "leaving", tab });
  });
  // A socket can die unnoticed while the network changes or the machine sleeps.
  addEventListener("online", () => connection?.check());
  addEventListener("offline", () => connection?.check());
  document.addEventListener("visibilitychange", () => {
    if (!document.hidden) connection?.check();
  });
  // Earlier versions of this script kept whatever they were given, private keys too.
  forgetKeys((key) => keyProblem(key) !== undefined);
  claimLeadershipAfter(0);
})();
