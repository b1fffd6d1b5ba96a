"""How `identify` shows what it found."""

from typing import TYPE_CHECKING

from loopwright.cli.display.output import console, print_warning
from loopwright.cli.display.tables import make_table

if TYPE_CHECKING:
    from loopwright.design.identification import Element, Identification


def identification_fields(found: "Identification") -> dict[str, object]:
    plant = found.plant
    return {
        "outputs": list(plant.outputs),
        "inputs": list(plant.inputs),
        "disturbances": list(plant.disturbances),
        "fit": found.fit,
        "fit_from_rest": found.fit_from_rest,
        "validation_fit": found.validation_fit,
        "validated_on": found.validated_on,
        "gain": [[found.elements[y][u].gain.value for u in plant.inputs] for y in plant.outputs],
        "gain_interval": [[found.elements[y][u].gain[1:] for u in plant.inputs] for y in plant.outputs],
        "elements": {y: {u: _element(each) for u, each in row.items()} for y, row in found.elements.items()},
        "rga": [[_relative(found, y, u)[0] for u in plant.inputs] for y in plant.outputs],
        "rga_interval": [[_relative(found, y, u)[1:] for u in plant.inputs] for y in plant.outputs],
        "pairing": found.pairing,
        "pairing_support": found.pairing_support,
        "pairing_certain": found.pairing_certain,
        "warnings": found.warnings,
        "notes": found.notes,
    }


def print_identification(found: "Identification") -> None:
    from loopwright.design.identification.tables import tables, verdict

    for note in found.notes:
        console.print(note, style="dim", soft_wrap=True)
    for title, (headings, *rows) in tables(found).items():
        console.print(f"\n{title}", style="bold", soft_wrap=True)
        console.print(make_table(headings, rows))
    console.print(f"\n{verdict(found)}", style="bold", soft_wrap=True)
    for warning in found.warnings:
        print_warning(warning)


def _element(element: "Element") -> dict[str, object]:
    estimates = {name: getattr(element, name) for name in ("gain", "lag", "delay", "damping", "lead")}
    return {"form": element.form, **{name: each._asdict() for name, each in estimates.items() if each}}


def _relative(found: "Identification", output: str, source: str) -> tuple[float | None, ...]:
    return found.rga.get(output, {}).get(source, (None, None, None))
