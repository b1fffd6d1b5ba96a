from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from loopwright.cli.display.output import print_warning
from loopwright.cli.options.common import PlantArgument, SpeedOption
from loopwright.config import InputError, load_plant, load_site

if TYPE_CHECKING:
    from loopwright.simulator.softplant.ports import Listener

SerialOption = Annotated[
    list[str] | None,
    typer.Option(metavar="DEVICE=PORT", help="Serve a serial Modbus device on this serial port."),
]
AllowRemoteFlag = Annotated[
    bool, typer.Option("--allow-remote", help="Listen at addresses other than loopback, for a real PLC.")
]


def command(
    plant_source: PlantArgument,
    site: Annotated[
        Path, typer.Option("--site", metavar="SITE", help="The site file whose devices to serve.")
    ],
    speed: SpeedOption = 1.0,
    permit: Annotated[bool, typer.Option(help="Start with the handshake's permit given.")] = True,
    strict: Annotated[
        bool, typer.Option("--strict", help="Reject the requests that real PLCs reject.")
    ] = False,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="The seed of the noise.")] = 0,
    serial: SerialOption = None,
    allow_remote: AllowRemoteFlag = False,
    fault: Annotated[
        list[str] | None,
        typer.Option(
            metavar='"NAME KEY=VALUE..."',
            help='Start with a fault of a scenario file, such as "lag signal=valve time_constant=1min". '
            "Repeat for several.",
        ),
    ] = None,
    for_rig: Annotated[bool, typer.Option("--for-rig", hidden=True)] = False,
) -> None:
    """Serve a plant as the devices that a site file names, until Ctrl-C."""
    import asyncio

    from loopwright.config.scenario import known_names, parse_fault
    from loopwright.simulator.softplant.model import SoftPlant
    from loopwright.simulator.softplant.serve import serve

    plant = SoftPlant(
        load_plant(plant_source), load_site(site), speed=speed, permit=permit, seed=seed, record=for_rig
    )
    for text in fault or ():
        plant.schedule(parse_fault(text, known_names(plant.roles.plant, plant.site)))
    for warning in plant.roles.warnings:
        print_warning(warning)

    def announce(listeners: Sequence["Listener"]) -> None:
        served = "; ".join(f"{', '.join(each.devices)} at {each.address}" for each in listeners)
        print(f"soft plant ready, at speed {speed:g}: {served}", flush=True)

    asyncio.run(serve(plant, announce, serial=serial_ports(serial), strict=strict, allow_remote=allow_remote))


def serial_ports(flags: list[str] | None) -> dict[str, Path]:
    ports = {}
    for flag in flags or ():
        device, _, port = flag.rpartition("=")
        if not device or not port:
            raise InputError(f'--serial "{flag}" must be DEVICE=PORT, such as meter=/dev/ttyUSB1')
        ports[device] = Path(port)
    return ports
