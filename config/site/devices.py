"""The keys that all [devices] of a site file share. Each protocol's settings extend them."""

from typing import Annotated, Literal, get_args

from pydantic import Field

from loopwright.config.schema import PositiveDuration, Table, keyword

Protocol = Literal[
    "modbus-tcp", "modbus-rtu", "modbus-rtu-over-tcp", "modbus-ascii", "modbus-ascii-over-tcp", "opcua"
]


class DeviceSettings(Table):
    """A PLC, server or instrument that holds tags.

    Every device has these keys. Its other keys depend on its ``protocol``.
    """

    protocol: Annotated[Protocol, keyword(Protocol)] = Field(
        description="one of " + ", ".join(f'"{name}"' for name in get_args(Protocol))
    )
    """How to talk to the device. ``"modbus-rtu"`` and ``"modbus-ascii"`` use a serial port. The two
    ``-over-tcp`` protocols reach a serial line through a serial server.
    """
    timeout: PositiveDuration | None = None
    """How long to wait for the reply to one request. The default is the scan period, but at least 0.5 s and
    at most 2 s. On a serial port, the time to transmit the frames is added.
    """

    @property
    def address(self) -> str:
        """The device's address, as messages show it."""
        return self.protocol
