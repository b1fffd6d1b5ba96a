// Why a control is disabled. The service enforces all of this; the page says it before anyone tries.

const ROLES = ["viewer", "operator", "engineer"];

export const isStale = (feed, unit) => feed.lost || !unit.healthy;

function staleness(feed, unit) {
  if (feed.lost) return "There is no connection to the service.";
  return unit.healthy ? null : "The unit's scans have stopped.";
}

function missingRole(role, feed, unit) {
  const held = feed.me.units[unit.name];
  return ROLES.indexOf(held) < ROLES.indexOf(role)
    ? `Your role is ${held}, and this needs an ${role}.`
    : null;
}

/** Why a field is read-only. Stale data does not count: a brief lock would drop digits as they are typed. */
export function whyLocked(feed, unit, role) {
  if (unit.standby?.role === "standby") return "This instance is a standby; use the owner's page.";
  return missingRole(role, feed, unit);
}

/** The reason why a command that needs `role` cannot be given to a unit now, or null. */
export const whyDisabled = (feed, unit, role) => staleness(feed, unit) ?? whyLocked(feed, unit, role);

/** A standby has alarms of its own, and they can be acknowledged there. */
export const whyCannotAck = (feed, unit) => staleness(feed, unit) ?? missingRole("operator", feed, unit);

/** For the moment of sending: the connection may have dropped while a confirmation was open. */
export function stopIf(reason) {
  if (reason) throw new Error(`Not sent. ${reason}`);
}

export function whySetpointLocked(unit, loop) {
  if (loop.setpoint_tag) return `The set point comes from the tag “${loop.setpoint_tag}”.`;
  if (["auto", "shadow", "safe", "track"].includes(unit.loopNamed.get(loop.outer)?.mode)) {
    return `The loop “${loop.outer}” moves this set point.`;
  }
  if (loop.setpoint_tracks_pv && loop.target_mode === "manual")
    return "In manual the set point tracks the PV.";
  return null;
}

export function whyOutputLocked(loop) {
  if (loop.target_mode !== "manual") return "Put the loop in manual to set the output.";
  if (loop.mode === "track") return "An interlock is driving the output.";
  if (loop.mode === "waiting") return "The service does not have control of this output now.";
  return null;
}
