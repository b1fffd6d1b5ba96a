// The active alarms, and those that cleared before anyone acknowledged them.

import { post, unitPath } from "../api.js";
import { button, disable, html, onSingleClick, setText } from "../dom.js";
import { count, sentence, timestamp } from "../format.js";
import { acknowledge, alarmLink } from "../parts/alarm-line.js";
import { confirmed } from "../parts/confirm.js";
import { Outcome } from "../parts/outcome.js";
import { alarmSymbol } from "../parts/symbols.js";
import { Table } from "../parts/table.js";
import { stopIf, whyCannotAck } from "../permission.js";

export class AlarmsView {
  #outcome = new Outcome();
  #whyDisabled = html("span.why-disabled");
  #all = button("Acknowledge all", () => this.#outcome.of(() => this.#acknowledgeAll()));
  #table = new Table({
    label: "Alarms",
    empty: "No alarms.",
    key: (alarm) => `${alarm.kind} ${alarm.subject}`,
    text: (alarm) => [alarm.subject, alarm.label, alarm.message].join("\n"),
    columns: [
      {
        title: "Priority",
        data: ({ priority, standing, unseen }) => ({ priority, standing, unseen }),
        draw: alarmSymbol,
      },
      { title: "Since", data: (alarm) => timestamp(alarm.since), draw: (text) => html("time", {}, text) },
      {
        title: "Subject",
        data: (alarm) => alarm.subject,
        draw: (name, alarm) => (alarm.about ? html("a", { href: alarmLink(alarm) }, name) : name),
      },
      { title: "Alarm", data: (alarm) => alarm.label },
      { title: "Message", data: (alarm) => sentence(alarm.message) },
      { title: "State", data: (alarm) => (alarm.standing ? "Active" : "Cleared") },
      {
        title: "Acknowledged",
        data: (alarm) => [alarm.acknowledged_by, alarm.since, this.blocked],
        draw: ([who], alarm) => who ?? this.#button(alarm),
      },
    ],
  });
  element = html(
    "section.panel.whole",
    {},
    html(
      "div.toolbar",
      {},
      html("h2", {}, "Alarms"),
      this.#table.search,
      this.#all,
      this.#whyDisabled,
      this.#outcome.element,
    ),
    this.#table.element,
  );

  update({ feed, unit }) {
    Object.assign(this, { feed, unit, blocked: whyCannotAck(feed, unit) });
    this.#table.show(unit.alarms);
    setText(this.#whyDisabled, this.blocked);
    disable(
      this.#all,
      this.blocked ?? (unit.alarms.some((alarm) => alarm.unseen) ? null : "All alarms are acknowledged."),
    );
  }

  #button(alarm) {
    const label = { "aria-label": `Acknowledge ${alarm.label} of ${alarm.subject}` };
    const control = button(
      "Acknowledge",
      onSingleClick(() => this.#outcome.of(() => acknowledge(this.feed, alarm))),
      label,
    );
    disable(control, this.blocked);
    return control;
  }

  async #acknowledgeAll() {
    const { feed, unit } = this;
    const unseen = unit.alarms.filter((alarm) => alarm.unseen);
    const since = unseen.reduce((newest, alarm) => Math.max(newest, alarm.since), 0); // none that rise later
    const detail = `${unit.name} has ${count(unseen.length, "alarm")} unacknowledged, counting any that the filter hides.`;
    if (!(await confirmed("Acknowledge all alarms?", detail, "Acknowledge all"))) return;
    stopIf(this.blocked);
    await post(unitPath(unit, "alarms/acknowledge"), { all: true, since });
    feed.pollNow();
  }
}
