// The structure of the controller: the pairing, cascades, cross terms and feed-forward.

import { get, unitPath } from "../api.js";
import { html, redraw, setText } from "../dom.js";
import { Fetched } from "../parts/fetched.js";
import { pairingPicture } from "../parts/pairing-picture.js";
import { Table } from "../parts/table.js";
import { settingsOf, termsOf } from "../parts/terms.js";
import { linkTo } from "../place.js";

const MOST_DRAWN = 12; // loops

/** All the loops of a small unit. Of a large one, the chosen loop and those that a term joins it to. */
function neighbourhood({ loops, cross = [] }, { name, mv }) {
  if (loops.length <= MOST_DRAWN) return { loops, note: "" };
  const pvs = new Set([mv, ...cross.filter((term) => term.mv === mv).map((term) => term.pv)]);
  const mvs = new Set([name, ...cross.filter((term) => term.pv === name).map((term) => term.mv)]);
  const joined = loops.filter((loop) => loop.pv !== name && (pvs.has(loop.pv) || mvs.has(loop.mv)));
  const drawn = joined.slice(0, MOST_DRAWN - 1);
  const note = joined.length
    ? `${name}, with ${drawn.length} of the ${joined.length} connected to it.`
    : `No cross term or cascade connects ${name} to another loop.`;
  return {
    loops: [...loops.filter((loop) => loop.pv === name), ...drawn],
    note: `${note} Choose another in the table.`,
  };
}

export class PairingView {
  #tuning = new Fetched(() => this.update(this.scene));
  #note = html("span.note");
  #failure = html("span.outcome.failed", { role: "status" });
  #picture = html("div.picture");
  #listed = null;
  #table = new Table({
    label: "Terms",
    key: (term) => term.key,
    text: (term) => [term.kind, term.from, term.entry.mv].join("\n"),
    columns: [
      { title: "Term", data: (term) => term.kind },
      {
        title: "From",
        data: (term) => term.from,
        draw: (name, term) => (term.entry.pv ? html("a", { href: this.#link("pairing", name) }, name) : name),
      },
      { title: "To", data: (term) => term.entry.mv },
      { title: "Settings", data: (term) => settingsOf(term.entry, this.#listed.time_unit) },
    ],
  });
  element = html(
    "div.halves",
    {},
    html(
      "section.panel",
      {},
      html("div.toolbar", {}, html("h2", {}, "Pairing"), this.#note, this.#failure),
      this.#picture,
      html(
        "p.legend",
        {},
        html("span.pair", {}, "Loop"),
        html("span.cross", {}, "Cross term"),
        html("span.ahead", {}, "Feed-forward"),
      ),
    ),
    html(
      "section.panel",
      {},
      html("div.toolbar", {}, html("h2", {}, "Terms"), this.#table.search),
      this.#table.element,
    ),
  );

  update(scene) {
    const { unit, loop } = (this.scene = scene);
    this.#tuning.want(unit.version, () => get(unitPath(unit, "tuning")), { keep: true });
    const tuning = this.#tuning.value?.tuning;
    setText(this.#failure, this.#tuning.error?.message);
    if (!tuning) return;
    if (tuning !== this.#listed) this.#table.show(termsOf((this.#listed = tuning)));
    redraw(this.#picture, [unit.version, this.#tuning.pending, loop.name], () => {
      const { loops, note } = neighbourhood(tuning, loop);
      setText(this.#note, note);
      return pairingPicture(tuning, loops, loop, (name) => this.#link("loops", name));
    });
  }

  #link(view, loop) {
    return linkTo({ view, unit: this.scene.unit.name, loop });
  }
}
