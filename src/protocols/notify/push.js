// navigator.mozPush for a page in any browser, on rouse's notification API.
//
// The tabs of one origin are one device. One of them, the leader, holds the socket; they all talk to it on a
// BroadcastChannel. Whatever must outlive a tab is in localStorage.

/** @typedef {{watoken: string, pbkbase64: string}} Application */
/** @typedef {{messageType: string, messageId: string, message: string, url: string}} PushNotification */
/** @typedef {{url: string}} PushResult */
/**
 * @typedef {object} Saved
 * @property {string} uatoken
 * @property {string} url The URL last given out.
 * @property {Application[]} applications Registered again on each connection, in case the server forgot.
 * @property {Record<string, string>} watokens The random WAToken made for each key.
 * @property {string[]} handled The ids of the latest notifications handled, to drop repeats.
 */
/**
 * What tabs say to each other.
 * @typedef {{kind: "claim" | "leading" | "leaving" | "listening" | "replaying", tab: string}
 *   | {kind: "register", request: string, application: Application}
 *   | {kind: "registered", request: string, url?: string, error?: string}
 *   | {kind: "notification", notification: PushNotification}
 *   | {kind: "handled", messageId: string}} Word
 */

(() => {
  "use strict";

  const FORMAT = 1;
  /** As many as can wait for one device, by default. */
  const HANDLED_MAX = 5000;
  const ELECTION_MS = 200;
  const ROLL_CALL_MS = 2000;
  const RETRY_MIN_MS = 500;
  const RETRY_MAX_MS = 30_000;
  const REQUEST_TIMEOUT_MS = 30_000;
  const PING_AFTER_MS = 240_000;
  const REPLACED = 4409;

  if ("mozPush" in navigator) return;
  const script = /** @type {HTMLScriptElement} */ (document.currentScript);
  const server = new URL(".", script.src).href;
  const tokenUrl = script.dataset.tokenUrl ?? `${server}token`;
  const name = `rouse ${FORMAT} ${server}`;

  const randomHex = () =>
    Array.from(crypto.getRandomValues(new Uint8Array(16)), (byte) => byte.toString(16).padStart(2, "0")).join("");
  const tab = randomHex();

  // ---- Storage

  /** Stands in for localStorage where a browser withholds it. @type {Saved} */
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

  // ---- The leader's connection

  class Connection {
    /** @type {WebSocket | undefined} */
    socket;
    signedIn = false;
    closed = false;
    failures = 0;
    /** The next reconnection, ping or verdict on a ping. @type {ReturnType<typeof setTimeout> | undefined} */
    timer;
    /** The server answers in order, so this says whose each answer is. @type {[string, Application][]} */
    registering = [];
    /** @type {Map<string, PushNotification>} */
    unhandled = new Map();

    async open() {
      try {
        const fetched = load().uatoken ? "" : await fetchToken();
        if (this.closed) return;
        const uatoken = load().uatoken || fetched;
        save({ uatoken });
        const socket = new WebSocket(server.replace(/^http/, "ws"), "push-notification");
        this.socket = socket;
        socket.onopen = () => this.send({ messageType: "registerUA", data: { uatoken } });
        socket.onmessage = ({ data }) => this.receive(data);
        socket.onclose = ({ code }) => (code === REPLACED ? resign() : this.retry());
        this.after(REQUEST_TIMEOUT_MS, () => this.retry());
      } catch {
        this.retry();
      }
    }

    /** @param {number} delay @param {() => void} action */
    after(delay, action) {
      clearTimeout(this.timer);
      if (!this.closed) this.timer = setTimeout(action, delay);
    }

    drop() {
      if (this.socket) this.socket.onopen = this.socket.onmessage = this.socket.onclose = null;
      this.socket?.close();
      this.socket = undefined;
      this.signedIn = false;
      this.registering = [];
      this.unhandled.clear();
    }

    close() {
      this.closed = true;
      clearTimeout(this.timer);
      this.drop();
    }

    /** The delay is random, so that pages do not all return at once after a restart. */
    retry() {
      this.drop();
      const longest = Math.min(RETRY_MAX_MS, RETRY_MIN_MS * 2 ** this.failures++);
      this.after((longest * (1 + Math.random())) / 2, () => this.open());
    }

    /** @param {object} frame */
    send(frame) {
      this.socket?.send(JSON.stringify(frame));
    }

    /** @param {string} text */
    receive(text) {
      this.after(PING_AFTER_MS, () => {
        this.socket?.send("PING");
        this.after(REQUEST_TIMEOUT_MS, () => this.retry());
      });
      const frame = text === "PONG" ? {} : JSON.parse(text);
      if (frame.messageType === "notification") this.onNotification(frame);
      else if (frame.messageType === "registerWA") this.onRegistered(frame);
      else if (frame.statusCode === 401) save({ uatoken: "" });
      else if (frame.messageType === "registerUA" && frame.statusCode === 200) this.onSignedIn();
    }

    onSignedIn() {
      this.signedIn = true;
      this.failures = 0;
      for (const application of load().applications) this.register("", application);
      say({ kind: "listening", tab });
    }

    /** @param {string} request @param {Application} application */
    register(request, application) {
      if (!this.signedIn) return;
      this.registering.push([request, application]);
      this.send({ messageType: "registerWA", data: application });
    }

    /** @param {{url?: string, reason?: string}} frame */
    onRegistered({ url, reason }) {
      const [request, application] = this.registering.shift() ?? [];
      if (!request || !application) return;
      const others = load().applications.filter(
        (other) => other.watoken !== application.watoken || other.pbkbase64 !== application.pbkbase64,
      );
      if (url) save({ url, applications: [...others, application] });
      say({ kind: "registered", request, url, error: reason });
    }

    /** @param {PushNotification} notification */
    onNotification(notification) {
      const { messageId } = notification;
      if (load().handled.includes(messageId)) return this.send({ messageType: "ack", messageId });
      this.unhandled.set(messageId, notification);
      say({ kind: "notification", notification });
    }

    /** @param {string} messageId */
    onHandled(messageId) {
      if (this.unhandled.delete(messageId)) this.send({ messageType: "ack", messageId });
    }
  }

  async function fetchToken() {
    const response = await fetch(tokenUrl, { method: "POST", signal: AbortSignal.timeout(REQUEST_TIMEOUT_MS) });
    if (!response.ok) throw new Error(`${tokenUrl} answered ${response.status}`);
    return response.text();
  }

  // ---- Choosing the leader
  //
  // Web Locks would do this, but a page on plain HTTP has none. Each other tab claims the place now and then.
  // It gets it unless the leader answers, or a tab with a lower id claims it too. Should two
  // lead all the same, the server closes the older socket, and that tab resigns.

  const channel = new BroadcastChannel(name);
  /** @type {Connection | undefined} */
  let connection;
  let contested = false;
  /** @type {ReturnType<typeof setTimeout> | undefined} */
  let electionTimer;

  /** Tells every tab, this one too. @param {Word} word */
  function say(word) {
    channel.postMessage(word);
    hear(word);
  }

  /** @param {number} delay */
  function standAfter(delay) {
    clearTimeout(electionTimer);
    electionTimer = setTimeout(() => {
      contested = false;
      channel.postMessage({ kind: "claim", tab });
      electionTimer = setTimeout(() => {
        if (contested) return standAfter(ROLL_CALL_MS);
        connection = new Connection();
        connection.open();
        channel.postMessage({ kind: "leading", tab });
      }, ELECTION_MS);
    }, delay);
  }

  function resign() {
    connection?.close();
    connection = undefined;
    standAfter(ROLL_CALL_MS);
  }

  /** @param {Word} word */
  function hear(word) {
    switch (word.kind) {
      case "claim":
        if (connection) channel.postMessage({ kind: "leading", tab });
        else contested ||= word.tab < tab;
        break;
      case "leading":
        if (!connection) contested = true;
        else if (word.tab < tab) resign();
        break;
      case "leaving":
        if (!connection) standAfter(0);
        break;
      case "listening":
        // A tab is newly able to take part: whatever has been waiting for one is said again.
        if (connection) say({ kind: "replaying", tab });
        for (const notification of connection?.unhandled.values() ?? []) say({ kind: "notification", notification });
        for (const [request, { application }] of requests) say({ kind: "register", request, application });
        break;
      case "replaying":
        inStep = true;
        break;
      case "register":
        connection?.register(word.request, word.application);
        break;
      case "registered":
        requests.get(word.request)?.settle(word.url, word.error);
        break;
      case "notification":
        deliver(word.notification);
        break;
      case "handled":
        connection?.onHandled(word.messageId);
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

  /** @param {string | undefined} watoken @param {string | undefined} pbk @returns {Promise<PushResult>} */
  async function register(watoken, pbk) {
    if (typeof pbk !== "string" || !pbk) throw new TypeError("requestURL needs the sender's RSA public key in base64");
    if (!watoken) {
      // Kept, so that the same call gives the same URL after a reload.
      watoken = load().watokens[pbk] ?? randomHex();
      save({ watokens: { ...load().watokens, [pbk]: watoken } });
    }
    const application = { watoken: String(watoken), pbkbase64: pbk };
    const request = randomHex();
    return new Promise((resolve, reject) => {
      /** @param {string} [url] @param {string} [error] */
      const settle = (url, error) => {
        requests.delete(request);
        clearTimeout(timeout);
        if (url) {
          save({ url });
          resolve({ url });
        } else reject(new Error(error));
      };
      const timeout = setTimeout(() => settle(undefined, `no answer from ${server}`), REQUEST_TIMEOUT_MS);
      requests.set(request, { application, settle });
      say({ kind: "register", request, application });
    });
  }

  /** @type {((notification: PushNotification) => unknown) | undefined} */
  let handler;
  /** Each id that this tab has taken on, with whether its handler has finished. @type {Map<string, boolean>} */
  const taken = new Map();
  /** A new handler starts from the leader's next replay, and not from whatever is already on its way. */
  let inStep = false;
  let inTurn = Promise.resolve();

  /** Runs the handler on one notification at a time. One that it fails on comes again. @param {PushNotification} notification */
  function deliver(notification) {
    const { messageId } = notification;
    const handle = handler;
    if (taken.get(messageId)) return say({ kind: "handled", messageId });
    if (!handle || !inStep || taken.has(messageId)) return;
    taken.set(messageId, false);
    inTurn = inTurn
      .then(() => handle({ ...notification }))
      .then(() => {
        taken.set(messageId, true);
        if (taken.size > HANDLED_MAX) taken.delete(taken.keys().next().value ?? "");
        const { handled } = load();
        if (!handled.includes(messageId)) save({ handled: [...handled.slice(1 - HANDLED_MAX), messageId] });
        say({ kind: "handled", messageId });
      })
      .catch((error) => {
        taken.delete(messageId);
        reportError(error);
      });
  }

  Object.assign(navigator, {
    mozPush: {
      /** @param {string | {watoken?: string, pbk?: string} | null} [first] @param {string} [pbk] */
      requestURL(first, pbk) {
        const named = first && typeof first === "object" ? first : { watoken: first ?? undefined, pbk };
        return new PushRequest(register(named.watoken, named.pbk));
      },
      getCurrentURL() {
        const { url } = load();
        return new PushRequest(url ? Promise.resolve({ url }) : Promise.reject(new Error("no URL has been requested")));
      },
    },
    /** @param {string} type @param {typeof handler | null} callback */
    mozSetMessageHandler(type, callback) {
      if (type !== "push-notification") return;
      handler = callback ?? undefined;
      inStep = false;
      say({ kind: "listening", tab });
    },
  });

  channel.onmessage = ({ data }) => hear(data);
  addEventListener("pagehide", () => {
    if (!connection) return;
    resign();
    channel.postMessage({ kind: "leaving", tab });
  });
  standAfter(0);
})();
