// The retune preview: stability and step responses of the proposed tuning, beside those of the current one.

import { fill, html } from "../dom.js";
import { count, duration, figure, percent, sentence, withUnit } from "../format.js";
import { axis, INK, label, level, plot, titled } from "./plot.js";

const MOST_CHANGES = 20;
const MOST_LOOPS = 3; // in one chart: the one that steps, and those that it disturbs most
const TIME_UNITS = [
  [36000, 3600, "h"],
  [600, 60, "min"],
  [0, 1, "s"],
];
const GAP = 0.2; // of a panel's height, for its title
const PENS = {
  current: { color: INK.faint, width: 2, dash: "6px,4px" },
  proposed: { color: INK.pv, width: 2 },
};

const yesOrNo = (holds) => (holds == null ? "—" : holds ? "yes" : html("b.bad", {}, "no"));

function comparison(label, rows) {
  const row = ([name, ...cells]) =>
    html(
      "tr",
      {},
      html("th", { scope: "row" }, name),
      cells.map((cell) => html("td", {}, cell)),
    );
  const headings = [label, "Current", "Proposed"].map((text) => html("th", { scope: "col" }, text));
  return html(
    "table.comparison",
    { "aria-label": label },
    html("thead", {}, html("tr", {}, headings)),
    html("tbody", {}, rows.map(row)),
  );
}

function verdicts({ current, proposed }) {
  const row = (name, key, write) => [name, write(current?.[key]), write(proposed?.[key])];
  return comparison("Verdict", [
    row("Stable", "stable", yesOrNo),
    row("Stable with loops in manual", "integrity", yesOrNo),
    row("Ms (peak sensitivity)", "ms", (value) => figure(value, 3)),
    row("Mt (peak complementary sensitivity)", "mt", (value) => figure(value, 3)),
  ]);
}

function stepMeasures(loop, { current, proposed }, timeUnit) {
  const row = (name, key, write) => [
    name,
    ...[current, proposed].map((each) => (each?.[key] == null ? "—" : write(each[key]))),
  ];
  return comparison("Response", [
    row(
      "IAE",
      "iae",
      (value) => `${figure(value, 3)} ${[loop?.pv_unit, timeUnit].filter(Boolean).join("·")}`,
    ),
    row("Overshoot", "overshoot", (share) => percent(Math.round(1000 * share) / 1000)),
    row("Settling, to 5 %", "settling_time", duration),
    row("Largest move", "largest_move", (value) => withUnit(figure(value, 3), loop?.mv_unit)),
  ]);
}

/** The signals to plot: the PV that steps, those that it disturbs most, and its output. */
function panelsOf(unit, step) {
  const { pv } = step.proposed ?? step.current;
  const share = (name) => {
    const [low, high] = unit.loopNamed.get(name)?.pv_range ?? [0, 1];
    return Math.max(...pv[name].map(Math.abs)) / (high - low);
  };
  const others = Object.keys(pv)
    .filter((name) => name !== step.loop)
    .sort((a, b) => share(b) - share(a));
  const { mv, mv_unit } = unit.loopNamed.get(step.loop);
  return [
    ...[step.loop, ...others]
      .slice(0, MOST_LOOPS)
      .map((loop) => ({ signal: "pv", loop, title: titled(loop, unit.loopNamed.get(loop)?.pv_unit) })),
    { signal: "output", loop: step.loop, title: titled(mv, mv_unit) },
  ];
}

function drawStep(chart, unit, time, step) {
  const [, seconds, timeUnit] = TIME_UNITS.find(([from]) => time.at(-1) >= from);
  const [x, panels] = [time.map((each) => each / seconds), panelsOf(unit, step)];
  const pitch = 1 / (panels.length - GAP);
  const layout = {
    xaxis: axis(`Time (${timeUnit})`, { anchor: `y${panels.length}`, fixedrange: true }),
    shapes: [level("y", step.size, { color: INK.setpoint, width: 1 })],
    annotations: [],
  };
  const traces = panels.flatMap(({ signal, loop, title }, n) => {
    const [suffix, top] = [n ? n + 1 : "", 1 - n * pitch];
    layout[`yaxis${suffix}`] = axis("", {
      domain: [Math.max(0, top - (1 - GAP) * pitch), top],
      fixedrange: true,
    });
    const place = { xref: "paper", yref: "paper", x: 1, y: top, xanchor: "right", yanchor: "bottom" };
    layout.annotations.push({ text: label(`Change of ${title}`), showarrow: false, ...place });
    const shared = { x, yaxis: `y${suffix}`, showlegend: n === 0, mode: "lines", hovertemplate: "%{y:.4~g}" };
    return Object.entries(PENS)
      .filter(([which]) => step[which])
      .map(([which, line]) => ({
        ...shared,
        y: step[which][signal][loop],
        name: sentence(which),
        legendgroup: which,
        line,
      }));
  });
  return plot(chart, traces, layout);
}

function responses(unit, { time, steps, time_unit }, measures) {
  const chart = html("div.chart", { role: "img", "aria-label": "Predicted responses" });
  const show = () => {
    const step = steps[choice.value];
    fill(measures, stepMeasures(unit.loopNamed.get(step.loop), step, time_unit));
    drawStep(chart, unit, time, step).catch((error) => measures.append(error.message));
  };
  const options = steps.map(({ loop, size }, value) =>
    html("option", { value }, `${loop} by ${withUnit(figure(size), unit.loopNamed.get(loop)?.pv_unit)}`),
  );
  const choice = html("select", { onchange: show }, options);
  requestAnimationFrame(show);
  return html(
    "div.responses",
    {},
    html("div.toolbar", {}, html("label", {}, "Step the set point of", choice)),
    chart,
  );
}

function headline({ acceptable, refusal, proposed }) {
  if (!acceptable) return html("p.verdict.refused", {}, html("b", {}, "Refused. "), refusal);
  if (!proposed)
    return html(
      "p.verdict.doubtful",
      {},
      html("b", {}, "Not verified. "),
      "The stability of this tuning has not been checked.",
    );
  return html(
    "p.verdict",
    {},
    html("b", {}, "Stable on the model. "),
    "Applying it does not bump the outputs.",
  );
}

/** `answer` is the service's preview, and `changes` are the `differences` of the two tunings. */
export function preview(unit, answer, changes) {
  const listed = changes
    .slice(0, MOST_CHANGES)
    .map(({ from, entry, before, after }) => [`${from} to ${entry.mv}`, before, after]);
  const measures = html("div");
  return [
    html(
      "div.findings",
      {},
      headline(answer),
      answer.warnings.map((warning) => html("p.verdict.doubtful", {}, sentence(warning))),
      comparison("Changes", listed),
      changes.length > listed.length &&
        html("p.note", {}, `And ${count(changes.length - listed.length, "more term")}.`),
      html("div.figures", {}, Boolean(answer.current || answer.proposed) && verdicts(answer), measures),
    ),
    Boolean(answer.responses?.steps.length) && responses(unit, answer.responses, measures),
  ];
}
