// The symbols for alarms and modes. None depends on colour alone: each has a shape, and a number or a word.

import { html, setAttribute, setText } from "../dom.js";
import { modeKind } from "../model.js";

/** Shows an alarm, a `summary` of several, or nothing. */
export function showAlarm(symbol, alarm) {
  const state =
    alarm && `${alarm.standing ? "active" : "cleared"}, ${alarm.unseen ? "un" : ""}acknowledged`;
  setText(symbol, alarm?.priority);
  setAttribute(symbol, "data-priority", alarm?.priority);
  setAttribute(symbol, "data-unseen", alarm?.unseen);
  setAttribute(symbol, "data-cleared", alarm && !alarm.standing);
  setAttribute(symbol, "aria-label", alarm ? `Priority ${alarm.priority} alarm, ${state}` : "No alarm");
  return symbol;
}

export const alarmSymbol = (alarm) => showAlarm(html("span.alarm", { role: "img" }), alarm);

export function showMode(badge, loop) {
  setText(badge, loop.mode);
  setAttribute(badge, "data-mode-kind", modeKind(loop));
}

/** What is wrong with a loop, in a word or two. */
export function trouble(loop) {
  if (loop.quality !== "good") return `${loop.quality} PV`;
  return loop.alarms.find((alarm) => alarm.standing)?.label ?? (loop.saturated ? "At limit" : "");
}
