// Repeats a request at intervals, and tracks the age of the last reading.

/** A reading is stale once the next one is this late. */
const GRACE_MS = 3000;

const TICK_MS = 1000;

/** @template Reading */
export class Poller {
  /** The latest reading that succeeded. @type {Reading | undefined} */
  reading;
  /** Why the latest attempt failed, if it did. @type {Error | undefined} */
  error;
  /** The pause between readings. @type {number} */
  everyMs;
  #readAt = Date.now();
  /** Numbers the attempts, so that a slow answer cannot take the place of a later one. */
  #attempt = 0;
  /** @type {ReturnType<typeof setTimeout> | undefined} */
  #timer;
  /** @type {ReturnType<typeof setInterval> | undefined} */
  #ticker;
  #read;
  #show;

  /**
   * @param {() => Promise<Reading>} read
   * @param {number} everyMs
   * @param {() => void} show Called after each attempt, and as the reading ages.
   */
  constructor(read, everyMs, show) {
    this.#read = read;
    this.everyMs = everyMs;
    this.#show = show;
  }

  /** The reading's age by the wall clock, which unlike `performance.now` keeps running while the machine sleeps. */
  get ageMs() {
    return Date.now() - this.#readAt;
  }

  get isStale() {
    return this.error !== undefined || this.ageMs > this.everyMs + GRACE_MS;
  }

  /** A browser slows or stops the timers of a hidden tab, so it is refreshed once it is visible. */
  #onVisibilityChange = () => {
    if (document.hidden) return;
    this.#show();
    this.poll();
  };

  /** Reads now, and repeats until stopped. Returns the reading, or undefined if it failed. */
  async poll() {
    const attempt = ++this.#attempt;
    clearTimeout(this.#timer);
    this.#ticker ??= setInterval(() => document.hidden || this.#show(), TICK_MS);
    document.addEventListener("visibilitychange", this.#onVisibilityChange);
    // An answer may wait unread while the tab is frozen, so its age counts from the request.
    const askedAt = Date.now();
    /** @type {{reading?: Reading, error?: Error}} */
    const { reading, error } = await this.#read().then(
      (reading) => ({ reading }),
      (error) => ({ error }),
    );
    if (attempt === this.#attempt) {
      this.error = error;
      if (!error) [this.reading, this.#readAt] = [reading, askedAt];
      this.#timer = setTimeout(() => this.poll(), this.everyMs);
      this.#show();
    }
    return reading;
  }

  stop() {
    this.#attempt++;
    clearTimeout(this.#timer);
    clearInterval(this.#ticker);
    this.#ticker = undefined;
    document.removeEventListener("visibilitychange", this.#onVisibilityChange);
  }
}
