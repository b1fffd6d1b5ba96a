from rich.table import Table

from loopwright.cli.display.output import console, print_json
from loopwright.cli.options.common import JsonFlag
from loopwright.config import bundled_plants, load_plant


def command(as_json: JsonFlag = False) -> None:
    """List the published plants that can be used by name."""
    if as_json:
        print_json(bundled_plants())
        return
    table = Table("name", "size", "description", box=None)
    for name, description in bundled_plants().items():
        plant = load_plant(name)
        table.add_row(name, f"{len(plant.outputs)}x{len(plant.inputs)}", description)
    console.print(table)
