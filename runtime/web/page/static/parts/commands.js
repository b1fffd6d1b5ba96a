// An operator's commands to a loop: checked, confirmed if it is large, and then sent.

import { loopPath, post } from "../api.js";
import { figure, interval, percent, reading, timeOfDay, withUnit } from "../format.js";
import { parseNumber } from "../numbers.js";
import { confirmed } from "./confirm.js";

const LARGE = 0.05; // of the span

export const SETPOINT = {
  key: "setpoint",
  name: "set point",
  limits: "setpoint_limits",
  range: "pv_range",
  unit: "pv_unit",
};
export const OUTPUT = { key: "output", name: "output", limits: "limits", range: "mv_range", unit: "mv_unit" };

/** A warning for a move that is large, or of unknown size. Null for a small one. */
function largeMove(from, to, range) {
  if (from == null) return "The present value is not known.";
  if (!range) return from === to ? null : "The loop has no range, so the move may be large.";
  const share = Math.abs(to - from) / (range[1] - range[0]);
  return share > LARGE * (1 + 1e-9) ? `That is ${percent(share)} of the span.` : null;
}

/** `send(command, words)` delivers it. These return false if the operator cancels. */
export async function changeValue(loop, quantity, typed, send) {
  const [value, limits, unit] = [parseNumber(typed), loop[quantity.limits], loop[quantity.unit]];
  if (limits && (value < limits[0] || value > limits[1])) {
    throw new Error(
      `${value} is outside the limits of the ${quantity.name}, ${withUnit(interval(limits), unit)}.`,
    );
  }
  const size = largeMove(loop[quantity.key], value, loop[quantity.range]);
  const move = `From ${reading(loop[quantity.key], loop[quantity.range])} to ${withUnit(value, unit)}. ${size}`;
  if (size && !(await confirmed(`Change the ${quantity.name} of ${loop.name}?`, move, "Change")))
    return false;
  return send({ [quantity.key]: value }, `${quantity.name} ${withUnit(value, unit)}`);
}

/** Manual needs no confirmation. Auto does if the set point may be far from the PV. */
export async function changeMode(loop, mode, send) {
  const starting = mode === "auto" && loop.mode !== "auto";
  const size = starting && largeMove(loop.pv, loop.setpoint, loop.pv_range);
  const move = `It will drive the PV from ${reading(loop.pv, loop.pv_range)} to the set point, ${withUnit(figure(loop.setpoint, 7), loop.pv_unit)}. ${size}`;
  if (size && !(await confirmed(`Put ${loop.name} in auto?`, move, "Put in auto"))) return false;
  return send({ mode }, `target mode ${mode}`);
}

/** The result stays on the screen even if the loop changes later, so it includes the time. */
export async function deliver(unit, loop, command, words) {
  const { durable } = await post(loopPath(unit, loop), command, { timeout: 15 });
  const done = `Accepted at ${timeOfDay(unit.now)}: ${words}.`;
  return durable ? done : `${done} It could not be stored, and will be lost at a restart.`;
}
