import os
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from loopwright.cli.display.output import console, print_json, print_warning
from loopwright.cli.options.common import JsonFlag, PeriodOption
from loopwright.cli.options.records import DecimalOption, EncodingOption, SeparatorOption, SheetOption
from loopwright.config import InputError
from loopwright.config.files import write_atomically


class RegisterTable(StrEnum):
    holding = "holding"
    input = "input"


class Order(StrEnum):
    ABCD = "ABCD"
    CDAB = "CDAB"
    BADC = "BADC"
    DCBA = "DCBA"


def _list_flag(help: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=help, rich_help_panel="From an I/O list", **more)


def command(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where to write the files.")] = Path(),
    io_list: Annotated[Path | None, _list_flag("A CSV or xlsx list of the tags.", metavar="FILE")] = None,
    device: Annotated[
        list[str] | None,
        _list_flag(
            "A device: HOST:PORT#UNIT, opc.tcp://HOST:PORT or a serial port.", metavar="[NAME=]ADDRESS"
        ),
    ] = None,
    address_base: Annotated[
        int | None, _list_flag("Whether addresses like HR10 count from 0 or 1.", min=0, max=1, metavar="N")
    ] = None,
    table: Annotated[
        RegisterTable | None,
        _list_flag("The Modbus table for read-only tags, if the list omits it.", case_sensitive=False),
    ] = None,
    order: Annotated[
        Order | None,
        _list_flag("The byte order of 32- and 64-bit tags, if the list omits it.", case_sensitive=False),
    ] = None,
    period: PeriodOption = None,
    decimal: DecimalOption = None,
    encoding: EncodingOption = None,
    separator: SeparatorOption = None,
    sheet: SheetOption = None,
    force: Annotated[bool, typer.Option("--force", help="Replace files that exist.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Write commented starter files, or draft a site from an I/O list."""
    from loopwright.design.commissioning import drafted_texts, read_io_list, starter_texts
    from loopwright.design.records import ReadOptions

    notes: list[str] = []
    if io_list is None:
        if address_base is not None or any(
            (device, table, order, period, decimal, encoding, separator, sheet)
        ):
            raise InputError("only --force and --json apply without --io-list")
        texts, warnings = starter_texts(), []
        steps = ["check site.toml", "softplant plant.toml --site site.toml", "run site.toml"]
    else:
        draft = read_io_list(
            io_list,
            "".join(filter(str.isprintable, folder.resolve().name))[:60] or "unit",
            period or 1.0,
            device or (),
            address_base=address_base,
            table=table and table.value,
            order=order and order.value,
            options=ReadOptions(decimal=decimal, encoding=encoding, separator=separator, sheet=sheet),
        )
        texts, notes, warnings = drafted_texts(draft), draft.notes, draft.warnings
        pairs = ", ".join(f"{pv.name} with {mv.name}" for pv, mv in draft.pairs)
        notes.append(f"the tuning is a placeholder with no gain, pairing {pairs}")
        steps = ["check site.toml --connect", "run site.toml", "steptest site.toml --help"]

    written = _write(folder, texts, force)
    if as_json:
        print_json({"written": written, "notes": notes, "warnings": warnings})
        return
    for line in (*notes, f"Wrote {', '.join(written)}. Next, in that folder:"):
        console.print(line, soft_wrap=True)
    for step in steps:
        console.print(f"    loopwright {step}")
    for warning in warnings:
        print_warning(warning)


def _write(folder: Path, texts: dict[str, str], force: bool) -> list[str]:
    if not force and (taken := [str(folder / name) for name in texts if os.path.lexists(folder / name)]):
        raise InputError(f"{', '.join(taken)}: already there; name another folder, or give --force")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made a folder: {error.strerror}") from None
    for name, text in texts.items():
        write_atomically(folder / name, text)
    return [str(folder / name) for name in texts]
