// A unit as the views see it: its facts, its values and its alarms put together.

import { sentence } from "./format.js";

// Priority 1 is the most urgent. A kind that is not listed gets 2.
const ALARM_KINDS = new Map([
  ["pv_high", { priority: 1, label: "PV high", about: "loop" }],
  ["pv_low", { priority: 1, label: "PV low", about: "loop" }],
  ["device", { priority: 1, label: "Device lost", about: "device" }],
  ["write", { priority: 1, label: "Write failed", about: "device" }],
  ["state", { priority: 1, label: "State file damaged" }],
  ["quality", { priority: 2, label: "Bad PV", about: "loop" }],
  ["control", { priority: 2, label: "Not controlling", about: "loop" }],
  ["deviation", { priority: 2, label: "Deviation", about: "loop" }],
  ["manual_output", { priority: 2, label: "Manual move interrupted", about: "loop" }],
  ["resume", { priority: 2, label: "Left in manual", about: "loop" }],
  ["setpoint_tag", { priority: 2, label: "Set-point tag", about: "loop" }],
  ["saturation", { priority: 3, label: "Saturated", about: "loop" }],
  ["oscillation", { priority: 3, label: "Oscillating", about: "loop" }],
  ["model", { priority: 3, label: "Model mismatch", about: "loop" }],
  ["history", { priority: 3, label: "History" }],
  ["retune", { priority: 3, label: "Retuned" }],
  ["reload", { priority: 3, label: "Reload refused" }],
]);

/** Unacknowledged before acknowledged, active before cleared, then by priority, and the newest first. */
export function byUrgency(a, b) {
  return b.unseen - a.unseen || b.standing - a.standing || a.priority - b.priority || b.since - a.since;
}

function describe(alarm, unit) {
  const label = sentence(alarm.kind.replaceAll("_", " "));
  const kind = ALARM_KINDS.get(alarm.kind) ?? { priority: 2, label };
  return { ...alarm, ...kind, unit, unseen: alarm.acknowledged_by === null };
}

export function assembleUnit(facts, live, listed, { versions, time }) {
  const columns = Object.entries(live.loops);
  const loops = facts.loops.map((fixed, n) => {
    const loop = { ...fixed, alarms: [] };
    for (const [key, column] of columns) loop[key] = column[n];
    return loop;
  });
  const loopNamed = new Map(loops.map((loop) => [loop.name, loop]));
  const alarms = listed.map((alarm) => describe(alarm, facts.name)).sort(byUrgency);
  for (const alarm of alarms) if (alarm.about === "loop") loopNamed.get(alarm.subject)?.alarms.push(alarm);
  const states = new Map(Object.entries(live.devices));
  const devices = facts.devices
    .filter((device) => states.has(device.name))
    .map((device) => ({ ...device, ...states.get(device.name) }));
  return { ...live, ...facts, version: versions.facts, now: time, loops, loopNamed, alarms, devices };
}

/** The one symbol that stands for several alarms: the highest priority, flashing if any is unacknowledged. */
export function summary(alarms) {
  if (!alarms.length) return null;
  const standing = alarms.filter((alarm) => alarm.standing);
  const priority = (standing.length ? standing : alarms).reduce(
    (top, alarm) => Math.min(top, alarm.priority),
    3,
  );
  return { priority, standing: standing.length > 0, unseen: alarms.some((alarm) => alarm.unseen) };
}

/** "auto", "manual", or "off" for a loop that is not in its target mode. Shadow and standby count as auto. */
export function modeKind(loop) {
  if (loop.mode === "shadow" || loop.mode === "standby") return "auto";
  return loop.mode === loop.target_mode ? loop.mode : "off";
}

export function isAbnormal(loop) {
  return loop.alarms.length > 0 || modeKind(loop) !== "auto" || loop.quality !== "good" || loop.saturated;
}
