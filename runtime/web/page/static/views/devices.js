// The devices, their handshakes, and how well the scans keep their period.

import { html, redraw } from "../dom.js";
import { duration, sentence } from "../format.js";
import { summary } from "../model.js";
import { ownerLink } from "../parts/banners.js";
import { alarmSymbol } from "../parts/symbols.js";
import { Table } from "../parts/table.js";

const PROTOCOLS = {
  "modbus-tcp": "Modbus TCP",
  "modbus-rtu": "Modbus RTU",
  "modbus-rtu-over-tcp": "Modbus RTU over TCP",
  "modbus-ascii": "Modbus ASCII",
  "modbus-ascii-over-tcp": "Modbus ASCII over TCP",
  opcua: "OPC UA",
};
const STAGES = {
  unheard: "the PLC's permit and active tags cannot be read",
  outranked: "the PLC has accepted a later epoch from another instance",
  unproven: "the PLC's program has not returned the heartbeat yet",
  halted: "the PLC's program has stopped returning the heartbeat",
  inhibited: "ready stays off until the state alarm is acknowledged",
  unpermitted: "the PLC gives no permit",
  unaligned: "a readback is bad",
  offering: "the service is ready, but the PLC has not set active",
  active: "the PLC uses the service's outputs",
};

const state = (word, normal, detail) =>
  html("span.live", {}, html(normal ? "span" : "b.flag", {}, word), detail && `: ${detail}`);

function handshake(stage, unit) {
  if (stage) return state(sentence(stage), stage === "active", STAGES[stage]);
  return state(
    "None",
    true,
    unit.shadow || unit.standby?.role === "standby"
      ? "this instance writes nothing"
      : "no watchdog, so the outputs freeze if Loopwright stops",
  );
}

const facts = (pairs) =>
  pairs.map(([name, value]) => html("div", {}, html("dt", {}, name), html("dd.live", {}, value)));

function standbyFacts(standby) {
  if (!standby) return null;
  const { instance, role, epoch, owner, etcd } = standby;
  return facts([
    ["This instance", `${instance}, ${role}`],
    ["Owner", owner ? ownerLink(owner) : "not known"],
    ["Epoch", String(epoch ?? "—")],
    ["etcd", etcd ?? "reachable"],
  ]);
}

export class DevicesView {
  #scans = html("dl.facts");
  #standby = html("dl.facts");
  #table = new Table({
    label: "Devices",
    key: (device) => device.name,
    columns: [
      {
        title: "Alarm",
        data: ({ name }) =>
          summary(this.unit.alarms.filter((alarm) => alarm.about === "device" && alarm.subject === name)),
        draw: alarmSymbol,
      },
      { title: "Device", data: (device) => device.name, draw: (name) => html("b", {}, name) },
      { title: "Protocol", data: (device) => PROTOCOLS[device.protocol] ?? device.protocol },
      { title: "Tags", data: (device) => device.tags, numeric: true },
      {
        title: "Connection",
        data: (device) => device.fault,
        draw: (fault) => state(fault ? "Lost" : "Connected", !fault, fault),
      },
      {
        title: "Handshake",
        data: (device) => [device.handshake, this.unit.standby?.role],
        draw: ([stage]) => handshake(stage, this.unit),
      },
    ],
  });
  element = html(
    "section.panel.whole",
    {},
    html("div.toolbar", {}, html("h2", {}, "Devices"), this.#table.search),
    this.#scans,
    this.#standby,
    this.#table.element,
  );

  update({ unit }) {
    this.unit = unit;
    const scans = [
      ["Scans", unit.healthy ? "running" : "stopped"],
      ["Period", duration(unit.period)],
    ];
    redraw(
      this.#scans,
      [
        ...scans,
        ["Completed", unit.scans.toLocaleString("en")],
        ["Overruns", unit.overruns.toLocaleString("en")],
      ],
      facts,
    );
    redraw(this.#standby, unit.standby ?? null, standbyFacts);
    this.#table.show(unit.devices);
  }
}
