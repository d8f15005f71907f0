// Calls `/api`. The token lasts as long as the tab, and travels only in a header.

/** @typedef {Record<string, number>} Counts */
/** @typedef {{bounds_us: number[], counts: number[]}} Histogram */

/**
 * @typedef {object} Stats
 * @property {string} version
 * @property {number} time
 * @property {string} [trouble]
 * @property {string} [degraded]
 * @property {{started_at: number, resident_bytes: number, cpu_ms: number}} [process]
 * @property {number} connections
 * @property {number} connections_max
 * @property {number} devices_connected
 * @property {number} devices_waking
 * @property {number} drops
 * @property {number} wakeups
 * @property {number} buffered_bytes
 * @property {number} spooled_bytes
 * @property {number} xmpp_connections
 * @property {number} cluster_nodes
 * @property {Record<string, Counts>} devices
 * @property {Counts} sign_ins
 * @property {Counts} messages
 * @property {Counts} refusals
 * @property {Counts} closes
 * @property {Counts} links
 * @property {Counts} queues
 * @property {Counts} conditions
 * @property {{bytes: number, max_bytes: number}} store_queue
 * @property {{status: number, count: number}[]} http_responses
 * @property {Histogram} accept_time
 * @property {Histogram} commit_time
 * @property {{bytes: number, max_bytes: number, disk_free_bytes: number}} [store]
 * @property {{devices: number, delivered: number, queue: number}[]} shards
 * @property {{name: string, proxy: boolean, up: boolean, sent: number, due: number}[]} networks
 */

const TIMEOUT_MS = 10_000;
const TOKEN_STORAGE_KEY = "rouse-admin-token";

/** A response with an HTTP error status. */
export class HttpError extends Error {
  /** @param {number} status @param {string} cause */
  constructor(status, cause) {
    super(cause);
    this.status = status;
  }
}

let token = "";
try {
  token = sessionStorage.getItem(TOKEN_STORAGE_KEY) ?? "";
} catch {
  // Where storage is blocked, a reload asks for the token again.
}

export const hasToken = () => token !== "";

/** @param {string} text */
export function setToken(text) {
  // A header holds bytes, and the server compares them with the token's UTF-8.
  token = String.fromCharCode(...new TextEncoder().encode(text));
  try {
    sessionStorage.setItem(TOKEN_STORAGE_KEY, token);
  } catch {
    // Where storage is blocked, the token lasts until the page is reloaded.
  }
}

/**
 * The path is relative, so that a reverse proxy may put the page under a prefix.
 * @param {string} method
 * @param {string} path
 * @param {string} [body]
 */
export async function call(method, path, body) {
  const headers = new Headers(token ? { Authorization: `Bearer ${token}` } : {});
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  const unanswered = () => Promise.reject(new Error("the server does not answer"));
  const response = await fetch(`api/${path}`, { method, headers, body, signal }).catch(unanswered);
  if (response.ok) return response.status === 204 ? undefined : response.json().catch(unanswered);
  // The server's errors are plain text. Anything else is a reverse proxy's error page.
  const isOwn = response.headers.get("Content-Type")?.startsWith("text/plain");
  const cause = isOwn ? (await response.text().catch(unanswered)).trim().slice(0, 300) : "";
  throw new HttpError(response.status, cause || `the server answers ${response.status}`);
}
