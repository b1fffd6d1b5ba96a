// A cached request of one view. It is repeated when the query changes, or the reply gets old.

const RETRY_AFTER = 5; // s

export class Fetched {
  value = null;
  error = null;
  #question = null;
  #due = 0;
  #turn = 0;

  /** `changed` is called when an answer or a failure has come. */
  constructor(changed) {
    this.changed = changed;
  }

  get pending() {
    return this.#due === Infinity;
  }

  expire() {
    this.#due = 0;
  }

  /** An answer to another question is dropped at once, unless `keep` says that it may stand in. */
  async want(question, fetch, { every = 1e9, keep = false } = {}) {
    const text = JSON.stringify(question);
    if (text === this.#question && performance.now() < this.#due) return;
    if (text !== this.#question && !keep) this.value = this.error = null;
    [this.#question, this.#due] = [text, Infinity];
    const turn = ++this.#turn;
    const outcome = await fetch().then(
      (value) => ({ value, error: null }),
      (error) => ({ error }),
    );
    if (turn !== this.#turn) return;
    Object.assign(this, outcome);
    this.#due = performance.now() + 1000 * (this.error ? RETRY_AFTER : every);
    this.changed();
  }
}
