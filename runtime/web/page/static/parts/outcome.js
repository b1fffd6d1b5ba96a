// A line that says how a request went.

import { button, html } from "../dom.js";

/** Failures of commands whose own line had left the screen by then. Each stays until it is dismissed. */
export const lateFailures = html("div");

function announce(subject, text) {
  const dismiss = button("Dismiss", () => banner.remove());
  const banner = html(
    "p.banner.failure",
    { role: "alert" },
    html("span", {}, html("b", {}, subject), ` — ${text}`),
    dismiss,
  );
  lateFailures.append(banner);
}

const inWords = ({ inDoubt, refused, message }) =>
  `${inDoubt ? "Not confirmed: " : refused ? "Refused: " : ""}${message}`;

export class Outcome {
  element = html("p.outcome", { role: "status" });
  #busy = false;

  say(text = "", failed = false) {
    this.element.textContent = text;
    this.element.classList.toggle("failed", failed);
  }

  /**
   * Runs `work`, unless earlier work still runs, and shows the text that it returns or the error.
   * With a `subject`, a failure appears as a banner if the operator has left the view meanwhile.
   */
  async of(work, { urgent = false, subject = null } = {}) {
    if (this.#busy && !urgent) return;
    this.#busy = true;
    this.say();
    try {
      this.say(await work());
    } catch (error) {
      this.say(inWords(error), true);
      if (subject && !this.element.isConnected) announce(subject, inWords(error));
    } finally {
      this.#busy = false;
    }
  }
}
