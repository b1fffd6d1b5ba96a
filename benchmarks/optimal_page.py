"""The table and the plot that compare the default design with BLT, on the manual's performance page."""

import numpy as np

from loopwright.design import step_responses

COLOURS = ("#8a8f98", "#0b66c3", "#d9730d")
WIDTH, HEIGHT, LEFT, TOP, GAP = 320, 120, 40, 56, 40
MINUTES, LOW, HIGH = 80, -0.3, 1.3
START, END = "<!-- Written by bench_optimal.py readme --write -->", "<!-- End of the written table -->"


def table(plants, made):
    ways = list(next(iter(made.values())))
    lines = [
        "| Plant | " + " | ".join(f"{way}: Ms | IAE" for way in ways) + " |",
        "|---|" + "--:|--:|" * len(ways),
    ]
    for name, plant in plants.items():
        cells = []
        for each in made[name].values():
            iae = step_responses(plant, each.tuning, list(each.tuning.pairing)).iae.sum() / plant.unit_seconds
            cells += [f"{each.verdict.ms:.2f}", f"{iae:.3g}"]
        lines.append(f"| `{name}` | {' | '.join(cells)} |")
    return "\n".join(lines)


def replace_table(page, text):
    before, _, rest = page.read_text(encoding="utf-8").partition(START)
    _, after = rest.split(END)
    page.write_text(f"{before}{START}\n\n{text}\n\n{END}{after}", encoding="utf-8")


def picture(plant, made):
    """Each output, after a step in each set point."""
    times, names = np.linspace(0, MINUTES, 161), list(plant.outputs)
    size = 2 * (WIDTH + GAP) + LEFT - 20, 2 * (HEIGHT + GAP) + TOP
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {size[0]} {size[1]}"',
        'font-family="sans-serif" font-size="12">',
        "<title>Set-point steps on Wood and Berry's column, by BLT and by the optimiser</title>",
        f'<rect width="{size[0]}" height="{size[1]}" fill="white"/>',
    ]
    panels = {
        (step, pv): (LEFT + step * (WIDTH + GAP), TOP + pv * (HEIGHT + GAP))
        for step in (0, 1)
        for pv in (0, 1)
    }
    for (step, pv), (x, y) in panels.items():
        parts.append(
            f'<text x="{x}" y="{y - 4}">{names[pv]}, after a step in the set point of {names[step]}</text>'
        )
        for level in (0, 1):
            at = y + _down(level)
            parts.append(f'<path d="M{x} {at:.1f}h{WIDTH}" stroke="#ddd"/>')
            parts.append(f'<text x="{x - 14}" y="{at + 4:.1f}">{level}</text>')
        for minute in range(0, MINUTES + 1, 20) if pv else ():
            at, label = x + WIDTH * minute / MINUTES, f"{minute}{' min' * (minute == MINUTES)}"
            parts.append(f'<text x="{at:g}" y="{y + HEIGHT + 14}" text-anchor="middle">{label}</text>')
    for n, ((way, each), colour) in enumerate(zip(made.items(), COLOURS, strict=True)):
        label = f"{way.strip('`')}, Ms {each.verdict.ms:.2f}"
        parts.append(f'<text x="{LEFT + 180 * n}" y="22" fill="{colour}" font-weight="bold">{label}</text>')
        responses = step_responses(plant, each.tuning, names, until=60 * MINUTES)
        for (step, pv), (x, y) in panels.items():
            values = np.interp(60 * times, responses.times, responses.outputs[step, pv])
            points = " ".join(
                f"{a:g},{b:.1f}" for a, b in zip(x + WIDTH * times / MINUTES, y + _down(values), strict=True)
            )
            parts.append(f'<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="1.8"/>')
    return "\n".join([*parts, "</svg>", ""])


def _down(value):
    return HEIGHT * (HIGH - value) / (HIGH - LOW)
