"""Reading, checking and writing the plant, tuning and site files.

Each file becomes a frozen model whose attributes are the file's keys. Durations such as ``"5min"`` become
seconds. The numbers in a plant or a tuning keep the file's ``time_unit``, and ``Plant.transfer`` and
``Tuning.terms`` convert them to seconds.
"""

from loopwright.config.durations import format_duration, parse_duration
from loopwright.config.errors import ConfigError, InputError, Problem, Refusal
from loopwright.config.plant.expression import parse_transfer
from loopwright.config.plant.plant import Plant, Signal, bundled_plants, load_plant, save_plant
from loopwright.config.plant.transfer import Transfer
from loopwright.config.site.devices import DeviceSettings
from loopwright.config.site.loops import Handshake, Loop
from loopwright.config.site.modbus import ModbusSerialSettings, ModbusSettings, ModbusTcpSettings
from loopwright.config.site.opcua import OpcUaSettings
from loopwright.config.site.site import Site, load_site
from loopwright.config.site.tags import ModbusLocation, Tag
from loopwright.config.site.unit import Unit, load_unit
from loopwright.config.tuning import Term, Tuning, load_tuning, save_tuning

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
