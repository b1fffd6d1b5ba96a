// A field for a new value. The feed never writes into it, and only Enter or its button sends it.

import { disable, html, setText } from "../dom.js";

let made = 0;

export class Entry {
  #note = html("span.note", { id: `entry-note-${++made}` });

  /** `submit(typed)` resolves to whether the value was accepted. */
  constructor(name, submit) {
    const attributes = {
      autocomplete: "off",
      spellcheck: "false",
      enterkeyhint: "send",
      "aria-describedby": this.#note.id,
    };
    const onkeydown = (event) => event.key === "Escape" && this.clear();
    this.field = html("input.number", { ...attributes, onkeydown });
    this.button = html("button", { "aria-label": `Set the ${name}` }, "Set");
    const onsubmit = async (event) => {
      event.preventDefault();
      const typed = this.field.value;
      if ((await submit(typed)) && this.field.value === typed) this.clear(); // the next may be half typed
    };
    this.element = html(
      "form.entry",
      { onsubmit },
      html("label", {}, html("span", {}, `New ${name}`), this.field),
      this.button,
      this.#note,
    );
  }

  clear() {
    this.field.value = "";
  }

  /** A tablet's number pad has no minus sign, so it is offered only where none is needed. */
  show(limits, note, { typing, sending }) {
    this.field.inputMode = limits?.[0] >= 0 ? "decimal" : "text";
    setText(this.#note, note);
    disable(this.field, typing);
    disable(this.button, sending);
  }
}
