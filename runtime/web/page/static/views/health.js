// How each loop has behaved, from the history. Loops with findings come first.

import { get, unitPath } from "../api.js";
import { button, html, setText } from "../dom.js";
import { duration, figure, percent, sentence, timestamp, withUnit } from "../format.js";
import { Fetched } from "../parts/fetched.js";
import { Table } from "../parts/table.js";
import { linkTo } from "../place.js";

const SPANS = [900, 3600, 28800, 86400, 604800]; // s
const FIRST_SPAN = 28800;
const MODEL = { fits: "Fits", differs: "Differs", unknown: "Cannot tell" };

const concern = (loop) =>
  100 * ((loop.model === "differs") + Boolean(loop.oscillation)) + loop.remarks.length;

export class HealthView {
  #health = new Fetched(() => this.#show());
  #spans = html(
    "select",
    { onchange: () => this.#ask() },
    SPANS.map((value) => html("option", { value, selected: value === FIRST_SPAN }, duration(value))),
  );
  #note = html("span.note", { role: "status" });
  #table = new Table({
    label: "Loop health",
    key: (loop) => loop.name,
    text: (loop) => [loop.name, ...loop.remarks].join("\n"),
    columns: [
      {
        title: "Loop",
        data: (loop) => loop.name,
        draw: (loop) => html("a", { href: linkTo({ view: "loops", unit: this.unit.name, loop }) }, loop),
      },
      { title: "In auto", data: (loop) => percent(loop.in_auto), numeric: true },
      { title: "Saturated", data: (loop) => percent(loop.saturated), numeric: true },
      {
        title: "IAE",
        data: (loop) =>
          withUnit(figure(loop.iae, 3), loop.iae != null && [loop.pv_unit, "s"].filter(Boolean).join("·")),
        numeric: true,
      },
      {
        title: "Valve travel",
        data: (loop) => withUnit(figure(loop.travel, 3), loop.travel != null && loop.mv_unit),
        numeric: true,
      },
      {
        title: "Oscillation",
        data: ({ oscillation: found, pv_unit }) =>
          found && `±${withUnit(figure(found.amplitude, 2), pv_unit)} every ${duration(found.period)}`,
        draw: (text) => (text ? html("b.flag", {}, text) : "None found"),
      },
      {
        title: "Model",
        data: (loop) => loop.model,
        draw: (model) => html(model === "differs" ? "b.flag" : "span", {}, MODEL[model] ?? "—"),
      },
      {
        title: "Remarks",
        data: (loop) => loop.remarks,
        draw: (remarks) => remarks.map((remark) => html("div", {}, sentence(remark))),
      },
    ],
  });
  element = html(
    "section.panel.whole",
    {},
    html(
      "div.toolbar",
      {},
      html("h2", {}, "Loop health"),
      this.#table.search,
      html("label", {}, "Over the last", this.#spans),
      button("Refresh", () => this.#refresh()),
      this.#note,
    ),
    this.#table.element,
  );

  opened() {
    if (!this.#health.pending) this.#health.expire();
  }

  update({ unit }) {
    this.unit = unit;
    this.#ask();
  }

  #refresh() {
    this.opened();
    this.#ask();
  }

  #ask() {
    const last = this.#spans.value;
    this.#health.want(last, () => get(unitPath(this.unit, "health"), { last }, { timeout: 300 }));
    if (this.#health.pending) this.#show();
  }

  #show() {
    const { value, error, pending } = this.#health;
    const covered = value && `${timestamp(value.start)} to ${timestamp(value.end)}`;
    setText(this.#note, pending ? "Reading the history…" : (error?.message ?? covered));
    const loops = Object.entries(value?.loops ?? {}).map(([name, health]) => {
      const { pv_unit, mv_unit } = this.unit.loopNamed.get(name) ?? {};
      return { name, pv_unit, mv_unit, ...health };
    });
    this.#table.show(loops.sort((a, b) => concern(b) - concern(a)));
  }
}
