// Every unit at a glance. Each loop is a small square, which is grey for as long as all is well.

import { html, redraw, setAttribute, setText } from "../dom.js";
import { count, duration } from "../format.js";
import { isAbnormal, modeKind, summary } from "../model.js";
import { alarmSymbol, trouble } from "../parts/symbols.js";
import { isStale } from "../permission.js";
import { linkTo } from "../place.js";

const MOST_NAMED = 15; // abnormal loops that are listed above the squares
const ROOM_FOR_NAMES = 60; // with no more loops than this, each square is wide enough for its name
const MARKS = { auto: "", manual: "M", off: "!" };

const loopLink = (unit, loop) => linkTo({ view: "loops", unit: unit.name, loop: loop.name });
const urgency = (loop) => summary(loop.alarms)?.priority ?? (modeKind(loop) === "off" ? 4 : 5);

function tallies({ loops, devices, alarms, overruns }) {
  const among = (wanted) => loops.filter((loop) => modeKind(loop) === wanted).length;
  return [
    ["In auto", loops.filter((loop) => loop.mode === "auto").length],
    ["In manual", among("manual")],
    ["Not in target mode", among("off"), true],
    ["Alarms", alarms.filter((alarm) => alarm.standing).length, true],
    ["Devices lost", devices.filter((device) => !device.connected).length, true],
    ["Overruns", overruns],
  ];
}

function tally([name, number, troubling]) {
  return html(
    "div",
    { "data-abnormal": Boolean(troubling && number) },
    html("dd.live", {}, number.toLocaleString("en")),
    html("dt", {}, name),
  );
}

class UnitCard {
  #about = html("span.note");
  #state = html("b.unit-state");
  #tallies = html("dl.tallies");
  #map = html("div.map.live", { "aria-hidden": "true" });
  #abnormal = html("ul.abnormal.live", { "aria-label": "Abnormal loops" });

  constructor(name) {
    const title = html("h2", {}, html("a", { href: linkTo({ view: "loops", unit: name }) }, name));
    this.element = html(
      "section.panel.unit",
      {},
      html("div.toolbar", {}, title, this.#state, this.#about),
      this.#tallies,
      this.#abnormal,
      this.#map,
    );
  }

  update(feed, unit) {
    const states = {
      Stale: isStale(feed, unit),
      Standby: unit.standby?.role === "standby",
      Shadow: unit.shadow,
      "Step test": unit.steptest,
    };
    setAttribute(this.element, "data-stale", states.Stale);
    setText(
      this.#state,
      Object.keys(states)
        .filter((word) => states[word])
        .join(", "),
    );
    setText(this.#about, `${count(unit.loops.length, "loop")}, scanned every ${duration(unit.period)}`);
    redraw(this.#tallies, tallies(unit), (each) => each.map(tally));
    this.#showMap(unit);
    this.#showAbnormal(unit);
  }

  #showMap(unit) {
    const named = unit.loops.length <= ROOM_FOR_NAMES;
    setAttribute(this.element, "data-large", !named);
    redraw(this.#map, unit.version, () =>
      unit.loops.map((loop) => html("a", { href: loopLink(unit, loop), title: loop.name, tabindex: -1 })),
    );
    unit.loops.forEach((loop, n) => {
      const [square, alarm] = [this.#map.children[n], summary(loop.alarms.filter((each) => each.standing))];
      const mark = alarm?.priority ?? MARKS[modeKind(loop)];
      setAttribute(square, "data-priority", alarm?.priority);
      setAttribute(square, "data-mode-kind", modeKind(loop));
      setText(square, named ? `${mark} ${loop.name}` : mark);
    });
  }

  #showAbnormal(unit) {
    const abnormal = unit.loops.filter(isAbnormal).sort((a, b) => urgency(a) - urgency(b));
    const named = abnormal.slice(0, MOST_NAMED).map((loop) => ({
      link: loopLink(unit, loop),
      name: loop.name,
      alarm: summary(loop.alarms),
      words:
        [trouble(loop), modeKind(loop) !== "auto" && loop.mode].filter(Boolean).join(", ") || "Alarm cleared",
    }));
    const more = abnormal.length - named.length;
    redraw(this.#abnormal, [named, more], () => [
      named.map(({ link, name, alarm, words }) =>
        html(
          "li",
          {},
          alarmSymbol(alarm),
          html("a.clipped", { href: link }, name),
          html("span.note", {}, words),
        ),
      ),
      more > 0 && html("li.note", {}, `and ${more} more`),
    ]);
  }
}

export class Overview {
  #cards = [];
  element = html("div.overview");

  update({ feed }) {
    redraw(
      this.element,
      feed.units.map((unit) => unit.name),
      (names) => {
        this.#cards = names.map((name) => new UnitCard(name));
        return this.#cards.map((card) => card.element);
      },
    );
    feed.units.forEach((unit, n) => this.#cards[n].update(feed, unit));
  }
}
