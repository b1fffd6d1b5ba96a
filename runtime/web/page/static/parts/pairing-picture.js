// Which measurement moves which output: PVs on the left, MVs on the right, and a line for each term.

import { svg } from "../dom.js";
import { figure } from "../format.js";

const [WIDTH, BOX, HEIGHT, PITCH, TOP] = [860, 230, 34, 58, 36];
const LONGEST_NAME = 26;

const middle = (row) => TOP + PITCH * row + HEIGHT / 2;

function box(x, row, name, kind) {
  const letters = [...name];
  const shown = letters.length > LONGEST_NAME ? `${letters.slice(0, LONGEST_NAME - 1).join("")}…` : name;
  return svg(
    `g.node.${kind}`,
    {},
    svg("title", {}, name),
    svg("rect", { x, y: middle(row) - HEIGHT / 2, width: BOX, height: HEIGHT, rx: 3 }),
    svg("text", { x: x + BOX / 2, y: middle(row) }, shown),
  );
}

/** A term from another row arrives a little off centre, so that the arrowheads stay apart. */
function wire(kind, from, to, words, marked) {
  const [x0, x1, aside] = [BOX + 1, WIDTH - BOX - 9, 10 * Math.sign(from - to)];
  const [y0, y1, bend] = [middle(from) - aside, middle(to) + aside, (x0 + x1) / 2];
  return svg(
    `g.wire.${kind}`,
    { "data-marked": marked },
    svg("title", {}, words),
    svg("path", { d: `M${x0} ${y0}C${bend} ${y0} ${bend} ${y1} ${x1} ${y1}` }),
    svg("polygon", { points: `${x1},${y1 - 4} ${x1 + 8},${y1} ${x1},${y1 + 4}` }),
  );
}

/** `loops` are the tuning's entries to draw. The terms that touch `chosen` stand out. */
export function pairingPicture(tuning, loops, chosen, link) {
  const pvRow = new Map(loops.map(({ pv }, row) => [pv, row]));
  const mvRow = new Map(loops.map(({ mv }, row) => [mv, row]));
  const cross = (tuning.cross ?? []).filter(({ pv, mv }) => pvRow.has(pv) && mvRow.has(mv));
  const ahead = (tuning.feedforward ?? []).filter(({ mv }) => mvRow.has(mv));
  const disturbances = [...new Set(ahead.map(({ disturbance }) => disturbance))];
  const rowOf = (disturbance) => loops.length + disturbances.indexOf(disturbance);
  const touches = ({ pv, mv }) => pv === chosen.name || mv === chosen.mv;
  const kindOf = (pv) => (pv === chosen.name ? "chosen" : "other");
  return svg(
    "svg.pairing",
    {
      viewBox: `-2 0 ${WIDTH + 4} ${TOP + PITCH * (loops.length + disturbances.length)}`,
      role: "group",
      "aria-label": "Pairing",
    },
    svg("text.heading", { x: BOX / 2, y: 14 }, "Measured (PV)"),
    svg("text.heading", { x: WIDTH - BOX / 2, y: 14 }, "Manipulated (MV)"),
    cross.map((term) =>
      wire(
        "cross",
        pvRow.get(term.pv),
        mvRow.get(term.mv),
        `${term.pv} to ${term.mv}: kp ${figure(term.kp)}`,
        touches(term),
      ),
    ),
    ahead.map((term) =>
      wire(
        "ahead",
        rowOf(term.disturbance),
        mvRow.get(term.mv),
        `${term.disturbance} to ${term.mv}: gain ${figure(term.gain)}`,
        touches(term),
      ),
    ),
    loops.map((loop, row) => [
      wire("pair", row, row, `${loop.pv} to ${loop.mv}: kp ${figure(loop.kp)}`, touches(loop)),
      svg("a", { href: link(loop.pv) }, box(0, row, loop.pv, kindOf(loop.pv))),
      box(WIDTH - BOX, row, loop.cascade ? `set point of ${loop.mv}` : loop.mv, kindOf(loop.pv)),
    ]),
    disturbances.map((name) => box(0, rowOf(name), name, "disturbance")),
  );
}
