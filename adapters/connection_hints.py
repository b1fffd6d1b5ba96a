"""Hints for the connection check: a wrong byte order, an address that is off by one, a "no reading" code."""

from collections.abc import Iterator, Mapping
from math import isclose
from typing import get_args

from loopwright.adapters.codecs import FLOAT_TYPES, Scaling
from loopwright.adapters.device import DeviceError, open_device
from loopwright.config import DeviceSettings, Tag
from loopwright.config.site.tags import ByteOrder

# Misplaced bytes land in a float's exponent, and give sizes that no instrument reports.
_SMALLEST_LIKELY, _LARGEST_LIKELY = 1e-9, 1e12
_BYTES_SWAPPED = ("BADC", "DCBA")


def is_plausible(tag: Tag, raw: float, value: float) -> bool:
    low, high = tag.valid_range or (-_LARGEST_LIKELY, _LARGEST_LIKELY)
    smallest = _SMALLEST_LIKELY * min(1.0, high - low)
    return low <= value <= high and not (tag.type in FLOAT_TYPES and 0 < abs(raw) < smallest)


async def modbus_hints(
    settings: DeviceSettings, suspects: Mapping[str, Tag], timeout: float
) -> dict[str, list[str]]:
    """Read each tag with other byte orders and addresses, and return those that give a plausible value."""
    hints: dict[str, list[str]] = {name: [] for name in suspects}
    for shift in (0, -1, 1):  # one at a time, so that a refused address does not affect the others
        trials = [(name, *trial) for name, tag in suspects.items() for trial in _variants(tag, shift)]
        if not trials:
            continue
        tags = [tag for _, tag, _ in trials]
        device = open_device(settings, tags, timeout)
        try:
            await device.connect()
            raws = (await device.read()).values
        except DeviceError:
            continue
        finally:
            await device.close()
        values = Scaling(tags).to_engineering(raws)
        for (name, tag, advice), raw, value in zip(trials, raws, values, strict=True):
            # Unused registers hold zero, so zero is no evidence.
            if raw != 0 and is_plausible(tag, raw, value):
                hints[name].append(f"{advice} it reads {value:.6g}")
    return hints


def _variants(tag: Tag, shift: int) -> Iterator[tuple[Tag, str]]:
    place = tag.modbus
    if place.type == "bool":
        return
    if shift == 0:
        for order in get_args(ByteOrder) if place.width > 1 else ("ABCD", "BADC"):
            same_bytes = (order in _BYTES_SWAPPED) == (place.order in _BYTES_SWAPPED)
            if order != place.order and (place.width > 1 or not same_bytes):
                fault = "word-swapped" if same_bytes else "byte-swapped"
                yield tag.model_copy(update={"order": order}), f'{fault}? With order = "{order}"'
    elif 0 <= (address := place.address + shift) <= 65536 - place.width:
        moved = {"manual_number": None, "table": place.table, "address": address}
        number = tag.manual_number
        key = f"address = {address}" if number is None else f"register = {int(number) + shift}"
        yield tag.model_copy(update=moved), f"off by one? With {key}"


# What devices commonly hold for "no reading": the ends of the integer types, and rows of nines.
_SENTINELS = (32767, -32767, -32768, 32768, 65535, 2**31 - 1, -(2**31), 2**31, 2**32 - 1)


_NINES = (-999, -999.9, -9999, -99999, 9999)


_ONE_WIRE = {85.0: "after a reset", -127.0: "when it is disconnected"}  # in degrees Celsius


def sentinel_hint(tag: Tag, raw: float, value: float) -> str | None:
    """Return advice for a reading that looks like a device's code for "no reading"."""
    if any(isclose(raw, listed, rel_tol=1e-7) for listed in tag.invalid):
        return None
    number = f"{raw:.0f}" if raw % 1 == 0 else f"{raw:.7g}"
    if raw in _SENTINELS or any(isclose(raw, nines, rel_tol=1e-7) for nines in _NINES):
        looks = f'{number} often means "no reading"'
    elif round(value, 6) in _ONE_WIRE and (not tag.unit or tag.unit.upper().endswith("C")):
        looks = f"a DS18B20 thermometer reads exactly {value:g} {_ONE_WIRE[round(value, 6)]}"
    else:
        return None
    return f"{looks}; if it is not a real measurement, add invalid = [{number}] to the tag"
