// The line under the header: the most urgent alarm of any unit, and how many there are.

import { post, unitPath } from "../api.js";
import { button, disable, html, onSingleClick, redraw, setAttribute, setText } from "../dom.js";
import { timeOfDay } from "../format.js";
import { byUrgency } from "../model.js";
import { whyCannotAck } from "../permission.js";
import { linkTo } from "../place.js";
import { Outcome } from "./outcome.js";
import { alarmSymbol } from "./symbols.js";

/** With `since`, an alarm that has cleared and been raised again meanwhile is not acknowledged. */
export async function acknowledge(feed, { unit, kind, subject, since }) {
  await post(unitPath({ name: unit }, "alarms/acknowledge"), { kind, subject, since });
  feed.pollNow();
}

/** Where to look into an alarm. */
export function alarmLink({ about, unit, subject }) {
  if (about === "loop") return linkTo({ view: "loops", unit, loop: subject });
  return linkTo({ view: about === "device" ? "devices" : "alarms", unit });
}

export class AlarmLine {
  #text = html("div.latest", { role: "status" });
  #counts = html("a.counts");
  #outcome = new Outcome();
  #button = button(
    "Acknowledge",
    onSingleClick(() => this.#outcome.of(() => acknowledge(this.feed, this.alarm))),
  );
  element = html(
    "section.alarm-line",
    { "aria-label": "Most urgent alarm" },
    this.#text,
    this.#outcome.element,
    this.#button,
    this.#counts,
  );

  update({ feed, unit }) {
    const alarms = feed.units.flatMap((each) => each.alarms);
    const [alarm] = feed.units.flatMap((each) => each.alarms.slice(0, 1)).sort(byUrgency);
    Object.assign(this, { feed, alarm });
    const unknown = feed.lost || feed.units.some((each) => !each.healthy);
    redraw(this.#text, [alarm, unknown], () => {
      if (!alarm) return html("span.note", {}, unknown ? "Alarm status unknown" : "No alarms");
      const subject = feed.units.length > 1 ? `${alarm.unit} / ${alarm.subject}` : alarm.subject;
      return [
        alarmSymbol(alarm),
        html("time", {}, timeOfDay(alarm.since)),
        html("a", { href: alarmLink(alarm) }, subject),
        html(
          "span.clipped",
          { title: alarm.message },
          `${alarm.standing ? "" : "Cleared: "}${alarm.message}`,
        ),
      ];
    });
    this.#button.hidden = !alarm?.unseen;
    const itsUnit = feed.units.find((each) => each.name === alarm?.unit) ?? unit;
    disable(this.#button, whyCannotAck(feed, itsUnit));
    if (!alarm?.unseen) this.#outcome.say();
    const [standing, unseen] = ["standing", "unseen"].map((key) => alarms.filter((each) => each[key]).length);
    this.#counts.hidden = !alarm;
    setText(this.#counts, `${standing} active, ${unseen} unacknowledged`);
    setAttribute(this.#counts, "href", linkTo({ view: "alarms", unit: alarm?.unit ?? unit.name }));
  }
}
