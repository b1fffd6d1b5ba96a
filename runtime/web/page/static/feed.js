// Polls the service for live values, and tracks the age of the last reply.

import { get } from "./api.js";
import { assembleUnit } from "./model.js";

const PAUSE = 500; // ms between an answer and the next request
const TIMEOUT = 5; // s
const STALE_AFTER = 4; // s

export class Feed {
  units = [];
  me = null;
  time = null; // the service's, at its last answer
  failure = null;
  #page = null;
  #parts = {};
  #versions = {};
  #asked = null;
  #wake = () => {};

  /** Seconds since the last answer was asked for. The wall clock can go back; the other stops in sleep. */
  get age() {
    if (!this.#asked) return Infinity;
    return Math.max(Date.now() - this.#asked.wall, performance.now() - this.#asked.steady) / 1000;
  }

  get lost() {
    return this.failure?.status === 0 || this.age > STALE_AFTER;
  }

  /** Calls `changed` after each attempt, until the service refuses the token. */
  async follow(changed) {
    while (this.failure?.status !== 401) {
      await this.#poll();
      changed();
      await new Promise((resolve) => {
        this.#wake = resolve;
        setTimeout(resolve, PAUSE);
      });
    }
  }

  pollNow() {
    this.#wake();
  }

  async #poll() {
    const asked = { wall: Date.now(), steady: performance.now() };
    try {
      const { live, ...parts } = await get("page/feed", this.#versions, { timeout: TIMEOUT });
      // New facts may mean a restart: with another role for this token, or a release with another page.
      if (parts.facts) this.me = await get("me", {}, { timeout: TIMEOUT });
      if (live.page !== (this.#page ??= live.page)) location.reload();
      const { facts, alarms } = Object.assign(this.#parts, parts);
      this.units = live.units.map((unit, n) => assembleUnit(facts[n], unit, alarms[n], live));
      [this.#versions, this.time, this.#asked, this.failure] = [live.versions, live.time, asked, null];
    } catch (failure) {
      this.failure = failure;
    }
  }
}
