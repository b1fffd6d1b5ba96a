// Banners for states that affect the whole page: stale values, a standby, shadow mode, a step test.

import { html, redraw, setText } from "../dom.js";
import { duration, timeOfDay } from "../format.js";
import { here } from "../place.js";
import { lateFailures } from "./outcome.js";

function staleness(feed, unit) {
  if (feed.lost) {
    const cause = feed.failure?.status ? feed.failure.message : "No connection to the service";
    const age = duration(Math.max(1, Math.round(feed.age)));
    return `${cause}. These values are from ${timeOfDay(feed.time)}, ${age} ago. Commands are disabled.`;
  }
  return unit.healthy
    ? null
    : `The scans of ${unit.name} have stopped. These values are old. Commands are disabled.`;
}

/** The owner's address comes from etcd, so only a web address becomes a link. It gets no token. */
export function ownerLink({ instance, url }) {
  return /^https?:\/\//.test(url) ? html("a", { href: url }, `${instance} at ${url}`) : instance;
}

/** After a reload, or from an old bookmark, the URL may name a unit or loop that no longer exists. */
function notFound(scene) {
  const place = here();
  const kind = ["unit", "loop"].find((each) => each in place && place[each] !== scene[each].name);
  return kind && `There is no ${kind} “${place[kind]}”. Showing “${scene[kind].name}”.`;
}

function notices({ missing, standby, shadow, steptest }) {
  const banner = (word, ...text) => html("p.banner", {}, html("strong", {}, word), html("span", {}, text));
  const owner = standby?.owner ? ["The owner is ", ownerLink(standby.owner), "."] : "No owner is known.";
  return [
    missing && banner("Not found", missing),
    standby?.role === "standby" &&
      banner("Standby", "This instance writes no outputs, and accepts no commands. ", owner),
    Boolean(standby?.etcd) && banner("etcd", standby.etcd),
    shadow && banner("Shadow", "Outputs are computed, and nothing is written."),
    steptest &&
      banner("Step test", "A test is moving outputs. Setting the mode or output of a tested loop aborts it."),
  ];
}

export class Banners {
  #detail = html("span", { "aria-live": "off" });
  #stale = html("p.banner.stale", { role: "alert" }, html("strong", {}, "Stale"), this.#detail);
  #notices = html("div", { role: "status" });
  element = html("div", {}, this.#stale, this.#notices, lateFailures);

  update({ feed, unit, loop }) {
    const detail = staleness(feed, unit);
    this.#stale.hidden = !detail;
    setText(this.#detail, detail);
    const { standby, shadow, steptest } = unit;
    redraw(this.#notices, { missing: notFound({ unit, loop }), standby, shadow, steptest }, notices);
  }
}
