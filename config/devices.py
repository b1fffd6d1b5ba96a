"""What every one of a site file's [devices] has."""

from typing import Annotated, Literal

from pydantic import Field

from loopwright.config.schema import (
    PositiveDuration,
    Table,
    keyword,
)

Protocol = Literal["modbus-tcp", "modbus-rtu", "modbus-rtu-over-tcp", "opcua"]


class DeviceSettings(Table):
    """What every device has. `timeout` is for one request; by default it follows the period."""

    protocol: Annotated[Protocol, keyword(Protocol)] = Field(
        description='"modbus-tcp", "modbus-rtu", "modbus-rtu-over-tcp" or "opcua"'
    )
    timeout: PositiveDuration | None = None

    @property
    def address(self) -> str:
        """Where the device is, as messages name it."""
        return self.protocol
