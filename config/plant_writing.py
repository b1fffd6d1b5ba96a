"""A plant as the text of its file, in the form that a person would write."""

import math
from typing import Any

import tomlkit

from loopwright.config.files import PathLike, write_whole
from loopwright.config.plant import Plant
from loopwright.config.transfer import Polynomial, Transfer


def save_plant(plant: Plant, path: PathLike, comment: str = "") -> None:
    """Write a plant file, whole or not at all, with `comment` at its head. Elements keep six figures."""
    document: dict[str, Any] = {"format": plant.format, "name": plant.name, "time_unit": plant.time_unit}
    for group in ("inputs", "outputs", "disturbances"):
        if signals := getattr(plant, group):
            document[group] = {
                name: {**signal.model_dump(exclude_defaults=True), "nominal": signal.nominal}
                for name, signal in signals.items()
            }
    document["model"] = {
        output: {source: _inline(_element(each)) for source, each in row.items()}
        for output, row in plant.model.items()
    }
    if plant.uncertainty:
        document["uncertainty"] = {
            output: {source: _inline(each.model_dump()) for source, each in row.items()}
            for output, row in plant.uncertainty.items()
        }
    lines = ("".join(filter(str.isprintable, line)) for line in comment.splitlines())
    write_whole(path, "".join(f"# {line}".rstrip() + "\n" for line in lines) + tomlkit.dumps(document))


def _element(element: Transfer) -> dict[str, Any]:
    lags, leads = _time_constants(element.den), _time_constants(element.num)
    if lags is None or leads is None or min(lags, default=1.0) < 0:
        keys: dict[str, Any] = {"num": list(map(_short, element.num)), "den": list(map(_short, element.den))}
    else:
        times = {name: list(map(_short, each)) for name, each in (("lags", lags), ("leads", leads)) if each}
        keys = {"gain": _short(element.num[-1]), **times}
    return {**keys, "delay": _short(element.delay)}


def _time_constants(polynomial: Polynomial) -> list[float] | None:
    """The T of each factor (Ts + 1), if there are at most two and they are real."""
    if not polynomial[-1] or len(polynomial) > 3:
        return None
    scaled = [coefficient / polynomial[-1] for coefficient in polynomial[:-1]]
    if len(scaled) < 2:
        return scaled
    product, total = scaled
    if total**2 < 4 * product:
        return None
    larger = (total + math.copysign(math.sqrt(total**2 - 4 * product), total)) / 2
    return [larger, product / larger]


def _inline(keys: dict[str, Any]) -> Any:
    table = tomlkit.inline_table()
    table.update(keys)
    return table


def _short(value: float) -> float:
    return float(f"{value:.6g}")
