// A loop's trend. The past comes from the history, and the feed extends it while the trend is live.

import { download, get, unitPath } from "../api.js";
import { button, html, setAttribute, setText } from "../dom.js";
import { duration, timestamp, unixTime } from "../format.js";
import { isStale } from "../permission.js";
import { Fetched } from "./fetched.js";
import { Outcome } from "./outcome.js";
import { drawTrend } from "./trend-chart.js";

const SPANS = [60, 300, 1800, 7200, 28800, 86400, 604800]; // s
const POINTS = 600;
const COLUMNS = ["time", "pv", "pv_min", "pv_max", "setpoint", "output", "auto"];
const LEAST_SCANS = 600; // in the span that is shown first
const REFETCH = 60; // s of process time; only the history has what happened between two answers of the feed
const BREAK = 5; // s without an answer, after which the line is broken and the history asked again
const SETTLE = 150; // ms for which a loop must stay chosen, so that arrowing down a list fetches little

function sample({ pv, working_setpoint, output, mode }, time) {
  return {
    time,
    pv,
    pv_min: pv,
    pv_max: pv,
    setpoint: working_setpoint,
    output,
    auto: mode === "standby" ? null : Number(mode === "auto" || mode === "shadow"),
  };
}

export class Trend {
  #span = null;
  #end = null; // null while live
  #past = new Fetched(() => this.#draw());
  #recent = [];
  #heardAt = null;
  #drawnAt = 0;
  #drawing = false;
  #spans = html("select", {
    "aria-label": "Span",
    onchange: () => this.#look(Number(this.#spans.value), this.#end),
  });
  #until = html("input", {
    type: "datetime-local",
    step: 1,
    max: "9999-12-31T23:59",
    onchange: () => this.#jump(),
  });
  #live = button("Live", () => this.#look(this.#span, null));
  #outcome = new Outcome();
  #trouble = html("p.outcome.failed");
  #chart = html("div.chart.live", { role: "img" });
  element = html(
    "section.panel.trend",
    { "aria-label": "Trend" },
    html(
      "div.toolbar",
      {},
      [
        this.#spans,
        button("‹", () => this.#pan(-1), { "aria-label": "Earlier" }),
        button("›", () => this.#pan(1), { "aria-label": "Later" }),
      ],
      [html("label.note", {}, "Until", this.#until), this.#live, html("span.note.export", {}, "Export CSV")],
      [
        button("Loop", () => this.#export([this.loop.name]), { "aria-label": "Export this loop" }),
        button("Unit", () => this.#export([]), { "aria-label": "Export all loops" }),
      ],
    ),
    [this.#outcome.element, this.#trouble, this.#chart],
  );

  update({ feed, unit, loop }) {
    const changed = this.loop?.name !== loop.name;
    Object.assign(this, { unit, loop });
    if (this.#span === null)
      this.#look(
        SPANS.find((span) => span >= (LEAST_SCANS * unit.period) / unit.speed) ?? SPANS.at(-1),
        null,
      );
    if (changed) this.#recent = [];
    const fresh = !isStale(feed, unit) && feed.time !== this.#heardAt;
    if (fresh) this.#extend(feed.time);
    if (changed || !feed.lost) this.#fetch(); // asking is also what drops the last loop's past
    const moved = Math.abs(unit.now - this.#drawnAt) >= Math.min(this.#span / POINTS, BREAK);
    if (changed || (fresh && moved && this.#end === null)) this.#draw();
  }

  get #window() {
    const end = this.#end ?? this.unit.now;
    return [end - this.#span, end];
  }

  #extend(time) {
    if (this.#heardAt !== null && Math.abs(time - this.#heardAt) > BREAK) {
      this.#recent = [sample({}, this.unit.now)];
      if (this.#end === null) this.#past.expire();
    }
    this.#heardAt = time;
    this.#recent = [...this.#recent.slice(-POINTS), sample(this.loop, this.unit.now)];
  }

  #fetch() {
    const [start, end] = this.#window;
    const query = {
      loop: this.loop.name,
      points: POINTS,
      ...(this.#end === null ? { last: this.#span } : { start, end }),
    };
    const fetch = async () => {
      await new Promise((resolve) => setTimeout(resolve, SETTLE));
      return query.loop === this.loop.name ? get(unitPath(this.unit, "trend"), query) : null;
    };
    this.#past.want(
      query,
      fetch,
      this.#end === null ? { every: Math.max(REFETCH / this.unit.speed, BREAK) } : {},
    );
  }

  #series() {
    const past = this.#past.value ?? Object.fromEntries(COLUMNS.map((key) => [key, []]));
    if (this.#end !== null) return past;
    const known = past.setpoint.findLastIndex((value) => value != null) + 1;
    const since = Math.max(past.time[known - 1] ?? -Infinity, this.#window[0]);
    const recent = this.#recent.filter(({ time }) => time > since);
    const kept = (_, n) =>
      past.time[n] >= this.#window[0] && (n < known || past.time[n] < this.#recent[0]?.time - BREAK);
    return Object.fromEntries(
      COLUMNS.map((key) => [key, [...past[key].filter(kept), ...recent.map((each) => each[key] ?? null)]]),
    );
  }

  async #draw() {
    if (this.#drawing) return;
    [this.#drawing, this.#drawnAt] = [true, this.unit.now];
    const state = () => [this.loop.name, this.#span, this.#end, this.#past.value];
    const [drawn, first] = [state(), !this.#chart.on];
    let trouble = this.#past.error && `No history: ${this.#past.error.message}`;
    setAttribute(this.#chart, "aria-label", `Trend of ${this.loop.name}`);
    await drawTrend(this.#chart, this.loop, this.#series(), this.#window).catch(
      (error) => (trouble = error.message),
    );
    setText(this.#trouble, trouble);
    if (first) this.#chart.on?.("plotly_relayout", (change) => this.#zoom(change));
    this.#drawing = false;
    if (state().some((now, n) => now !== drawn[n])) this.#draw();
  }

  #look(span, end) {
    this.#span = span;
    this.#end = end !== null && end < this.unit.now ? end : null;
    const spans = [...new Set([...SPANS, span])].sort((a, b) => a - b);
    this.#spans.replaceChildren(
      ...spans.map((each) => new Option(duration(each), each, false, each === span)),
    );
    if (document.activeElement !== this.#until)
      this.#until.value = this.#end === null ? "" : timestamp(this.#end);
    setAttribute(this.#live, "aria-pressed", String(this.#end === null));
    this.#fetch();
    this.#draw();
  }

  #pan(direction) {
    this.#look(this.#span, this.#window[1] + (direction * this.#span) / 2);
  }

  #jump() {
    const end = unixTime(this.#until.value);
    if (end > this.#span) this.#look(this.#span, end);
  }

  #zoom(change) {
    if (!("xaxis.range[0]" in change && "xaxis.range[1]" in change)) return;
    const [start, end] = [0, 1].map((n) => unixTime(change[`xaxis.range[${n}]`]));
    this.#look(Math.max(1, Math.round(end - start)), end);
  }

  #export(loops) {
    const [start, end] = this.#window;
    const query = [["start", start], ["end", end], ...loops.map((name) => ["loop", name])];
    const name = `${[this.unit.name, ...loops, timestamp(end)].join(" ").replace(/[^\p{L}\p{N}]+/gu, "-")}.csv`;
    this.#outcome.of(() => download(unitPath(this.unit, "history.csv"), query, name));
  }
}
