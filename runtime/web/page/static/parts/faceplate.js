// One loop: its values, its mode, why it is not controlling, and the controls. It never changes its loop,
// so nothing that was typed or asked for one loop can reach another.

import { button, disable, html, redraw, setAttribute, setText } from "../dom.js";
import { figure, interval, reading, sentence, withUnit } from "../format.js";
import { summary } from "../model.js";
import { stopIf, whyDisabled, whyLocked, whyOutputLocked, whySetpointLocked } from "../permission.js";
import { changeMode, changeValue, deliver, OUTPUT, SETPOINT } from "./commands.js";
import { Entry } from "./entry.js";
import { Gauge } from "./gauge.js";
import { Outcome } from "./outcome.js";
import { alarmSymbol, showAlarm, showMode } from "./symbols.js";

function explanation(loop) {
  if (loop.why) return `Not controlling: ${loop.why}.`;
  if (loop.mode === "manual")
    return "Not controlling: it is in manual, and the output stays where it is put.";
  if (loop.mode === "shadow")
    return "Not controlling: in shadow mode the output is computed and never written.";
  if (loop.mode !== "auto") return `Not controlling: it is in ${loop.mode}.`;
  if (loop.saturated) return "The output is held at a limit, so the PV may not reach its set point.";
  const ramping = Math.abs(loop.working_setpoint - loop.setpoint) > 0 && !loop.outer;
  return ramping
    ? `The set point is ramping, and has reached ${reading(loop.working_setpoint, loop.pv_range)}.`
    : "";
}

function alarmLimits(loop) {
  const limits = [
    ["low", loop.alarm_low],
    ["high", loop.alarm_high],
    ["deviation", loop.alarm_deviation],
  ];
  return limits.flatMap(([name, limit]) => (limit == null ? [] : `${name} ${limit}`)).join(", ") || "none";
}

function scale(name, range, gauge) {
  const ends = (range ?? [null, null]).map((end) => html("span", {}, end == null ? "" : figure(end, 6)));
  return html("div.scale", {}, ends[1], gauge.element, ends[0], html("b", {}, name));
}

export class Faceplate {
  #alarm = alarmSymbol(null);
  #mode = html("span.mode.live");
  #gauges = { pv: new Gauge(), output: new Gauge() };
  #scales = html("div.scales");
  #subtitle = html("p.note");
  #values = Object.fromEntries(["pv", "setpoint", "output"].map((key) => [key, html(`span.live.${key}`)]));
  #units = { pv: html("small"), setpoint: html("small"), output: html("small") };
  #quality = html("span.live");
  #alarmLimits = html("span");
  #why = html("p.why.live");
  #alarms = html("ul.alarms");
  #whyDisabled = html("p.why-disabled");
  #outcome = new Outcome();
  #modes = ["auto", "manual"].map((mode) =>
    button(sentence(mode), () => this.#ask(changeMode, mode), { value: mode }),
  );
  #setpoint = new Entry(SETPOINT.name, (typed) => this.#ask(changeValue, SETPOINT, typed));
  #output = new Entry(OUTPUT.name, (typed) => this.#ask(changeValue, OUTPUT, typed));

  constructor(name) {
    const value = (key, label) => [
      html("dt", {}, label),
      html("dd", {}, this.#values[key], this.#units[key]),
    ];
    const fact = (label, ...content) => html("div", {}, html("dt", {}, label), html("dd", {}, content));
    this.element = html(
      "section.panel.faceplate",
      { "aria-label": "Faceplate" },
      html("div.title", {}, html("h2", {}, name), this.#alarm, this.#mode, this.#subtitle),
      html(
        "div.readings",
        {},
        this.#scales,
        html("dl", {}, value("pv", "PV"), value("setpoint", "Set point"), value("output", "Output")),
      ),
      html(
        "div.state",
        {},
        this.#why,
        this.#alarms,
        html("dl.facts", {}, fact("Quality", this.#quality), fact("Alarm limits", this.#alarmLimits)),
      ),
      html(
        "div.controls",
        {},
        this.#whyDisabled,
        html(
          "div.modes",
          { role: "group", "aria-label": "Target mode" },
          html("span", {}, "Target mode"),
          this.#modes,
        ),
        [this.#setpoint.element, this.#output.element, this.#outcome.element],
      ),
    );
  }

  update(scene) {
    this.scene = scene;
    this.#showValues(scene.loop);
    this.#showState(scene.loop);
    this.#showControls(scene);
  }

  #showValues(loop) {
    setText(this.#subtitle, `moves ${loop.mv}${loop.outer ? `, under ${loop.outer}` : ""}`);
    redraw(this.#scales, [loop.pv_range, loop.mv_range], () => [
      scale("PV", loop.pv_range, this.#gauges.pv),
      scale("Out", loop.mv_range, this.#gauges.output),
    ]);
    this.#gauges.pv.showPv(loop);
    this.#gauges.output.showOutput(loop);
    for (const [key, quantity] of Object.entries({ pv: SETPOINT, setpoint: SETPOINT, output: OUTPUT })) {
      setText(this.#values[key], reading(loop[key], loop[quantity.range]));
      setText(this.#units[key], loop[quantity.unit]);
    }
  }

  #showState(loop) {
    showAlarm(this.#alarm, summary(loop.alarms));
    showMode(this.#mode, loop);
    setText(this.#why, explanation(loop));
    setText(this.#quality, loop.quality);
    setAttribute(this.#quality, "data-quality", loop.quality);
    setText(this.#alarmLimits, alarmLimits(loop));
    redraw(this.#alarms, loop.alarms, (alarms) =>
      alarms.map((alarm) =>
        html("li", {}, alarmSymbol(alarm), alarm.label, alarm.standing ? null : " (cleared)"),
      ),
    );
  }

  #showControls({ feed, unit, loop }) {
    const blocked = whyDisabled(feed, unit, "operator");
    setText(this.#whyDisabled, blocked);
    for (const choice of this.#modes) {
      setAttribute(choice, "aria-pressed", String(choice.value === loop.target_mode));
      disable(choice, blocked);
    }
    const entries = [
      [this.#setpoint, SETPOINT, whySetpointLocked(unit, loop)],
      [this.#output, OUTPUT, whyOutputLocked(loop)],
    ];
    for (const [entry, quantity, own] of entries) {
      const limits = loop[quantity.limits];
      const note = `Limits: ${withUnit(interval(limits), limits && loop[quantity.unit])}. ${own ?? ""}`;
      entry.show(limits, note, {
        typing: whyLocked(feed, unit, "operator") ?? own,
        sending: blocked ?? own,
      });
    }
  }

  /** Resolves to whether the command was applied. */
  async #ask(change, ...details) {
    const { feed, unit, loop } = this.scene;
    let applied = false;
    const send = async (command, words) => {
      stopIf(!this.element.isConnected && "The loop was reconfigured before you confirmed.");
      stopIf(whyDisabled(feed, this.scene.unit, "operator"));
      this.#outcome.say(`Sending ${words}…`);
      const text = await deliver(this.scene.unit, loop, command, words);
      applied = true;
      feed.pollNow();
      return text;
    };
    const work = async () => (await change(loop, ...details, send)) || "Cancelled; nothing was sent.";
    // Switching to manual must not wait behind a command that the service is slow to answer.
    await this.#outcome.of(work, { urgent: details[0] === "manual", subject: `${unit.name} / ${loop.name}` });
    return applied;
  }
}
