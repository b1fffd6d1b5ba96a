"""What every one of a site file's [devices] has."""

from typing import Annotated, Literal, get_args

from pydantic import Field

from loopwright.config.schema import (
    PositiveDuration,
    Table,
    keyword,
)

Protocol = Literal[
    "modbus-tcp", "modbus-rtu", "modbus-rtu-over-tcp", "modbus-ascii", "modbus-ascii-over-tcp", "opcua"
]


class DeviceSettings(Table):
    """What every device has. `timeout` is for one request; by default it follows the period."""

    protocol: Annotated[Protocol, keyword(Protocol)] = Field(
        description="one of " + ", ".join(f'"{name}"' for name in get_args(Protocol))
    )
    timeout: PositiveDuration | None = None

    @property
    def address(self) -> str:
        """Where the device is, as messages name it."""
        return self.protocol
