from loopwright.cli.display.output import console, print_json
from loopwright.cli.display.tables import make_table
from loopwright.cli.options.common import JsonFlag
from loopwright.config import bundled_plants, load_plant


def command(as_json: JsonFlag = False) -> None:
    """List the published plants that can be used by name."""
    if as_json:
        print_json(bundled_plants())
        return
    plants = [(name, load_plant(name), description) for name, description in bundled_plants().items()]
    rows = [(name, f"{len(plant.outputs)}x{len(plant.inputs)}", text) for name, plant, text in plants]
    console.print(make_table(("name", "size", "description"), rows))
