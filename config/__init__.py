"""The plant, tuning and site files, as frozen models. docs/files.md and docs/site.md describe them."""

from loopwright.config.devices import DeviceSettings
from loopwright.config.durations import format_duration, parse_duration
from loopwright.config.errors import ConfigError, InputError, Problem, Refusal
from loopwright.config.expression import parse_transfer
from loopwright.config.loops import Handshake, Loop
from loopwright.config.modbus import ModbusSerialSettings, ModbusSettings, ModbusTcpSettings
from loopwright.config.opcua import OpcUaSettings
from loopwright.config.plant import Plant, Signal, bundled_plants, load_plant
from loopwright.config.plant_writing import save_plant
from loopwright.config.site import Site, load_site
from loopwright.config.tags import ModbusLocation, Tag
from loopwright.config.transfer import Transfer
from loopwright.config.tuning import Term, Tuning, load_tuning, save_tuning
from loopwright.config.unit import Unit, load_unit

__all__ = [
    "ConfigError",
    "DeviceSettings",
    "Handshake",
    "InputError",
    "Loop",
    "ModbusLocation",
    "ModbusSerialSettings",
    "ModbusSettings",
    "ModbusTcpSettings",
    "OpcUaSettings",
    "Plant",
    "Problem",
    "Refusal",
    "Signal",
    "Site",
    "Tag",
    "Term",
    "Transfer",
    "Tuning",
    "Unit",
    "bundled_plants",
    "format_duration",
    "load_plant",
    "load_site",
    "load_tuning",
    "load_unit",
    "parse_duration",
    "parse_transfer",
    "save_plant",
    "save_tuning",
]
