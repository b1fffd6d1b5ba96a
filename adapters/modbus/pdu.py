"""Request PDUs, the responses that they expect, and exception codes (Modbus Application Protocol 1.1b3)."""

import struct
from typing import NamedTuple

from pymodbus.pdu.mei_message import ReadDeviceInformationResponse

from loopwright.adapters.device import DeviceError
from loopwright.config.site.tags import ModbusTable

BIT_TABLES = ("coil", "discrete")
BUSY = (5, 6)
GATEWAY_ERRORS = (10, 11)

ILLEGAL_FUNCTION = 1
DEVICE_FAILURE = 4
_EXCEPTIONS = {
    ILLEGAL_FUNCTION: "illegal function",
    2: "illegal data address",
    3: "illegal data value",
    DEVICE_FAILURE: "server device failure",
    5: "acknowledge: busy with a long command",
    6: "server device busy",
    8: "memory parity error",
    10: "gateway path unavailable",
    11: "gateway target device failed to respond",
}
_READ_FUNCTIONS = {"coil": 1, "discrete": 2, "holding": 3, "input": 4}


class Refused(Exception):
    """The device answered with an exception response."""

    def __init__(self, code: int) -> None:
        super().__init__(f"{_EXCEPTIONS.get(code, 'request refused')} (exception {code})")
        self.code = code

    @property
    def persistent(self) -> bool:
        """Whether the request itself may be at fault (codes 1 to 4), so that a retry would fail too."""
        return ILLEGAL_FUNCTION <= self.code <= DEVICE_FAILURE

    @property
    def from_gateway(self) -> bool:
        return self.code in GATEWAY_ERRORS


class NotSent(Refused):
    """A write was not sent, because it would have arrived late."""

    def __init__(self, reason: str) -> None:
        Exception.__init__(self, reason)
        self.code = 0


class Request(NamedTuple):
    pdu: bytes
    reply_start: bytes
    reply_size: int | None
    writes: bool = False

    @property
    def resembles_reply(self) -> bool:
        """Whether an echo of it could pass for its reply. The reply to function 5, 6 or 22 is a copy."""
        return self.pdu.startswith(self.reply_start)

    def refusal(self, reply: bytes) -> Refused | None:
        return Refused(reply[1]) if len(reply) == 2 and reply[0] == self.pdu[0] | 0x80 else None

    def payload(self, reply: bytes) -> bytes:
        """Return the data in a reply. Raises Refused, or DeviceError if the reply is to another request."""
        if reply.startswith(self.reply_start) and self.reply_size in (len(reply), None):
            return reply[len(self.reply_start) :]
        raise self.refusal(reply) or DeviceError(
            f"the response {reply[:5].hex(' ')} ({len(reply)} bytes) "
            f"does not match the request {self.pdu[:5].hex(' ')}"
        )


IDENTIFY = Request(bytes([43, 14, 1, 0]), bytes([43]), None)


def read(table: ModbusTable, address: int, count: int) -> Request:
    function = _READ_FUNCTIONS[table]
    size = (count + 7) // 8 if table in BIT_TABLES else 2 * count
    return Request(struct.pack(">BHH", function, address, count), bytes([function, size]), 2 + size)


def write(table: ModbusTable, address: int, count: int, data: bytes) -> Request:
    head = struct.pack(">BHH", 15 if table == "coil" else 16, address, count)
    return Request(head + bytes([len(data)]) + data, head, len(head), writes=True)


def write_single(table: ModbusTable, address: int, data: bytes) -> Request:
    if table == "coil":
        pdu = struct.pack(">BHH", 5, address, 0xFF00 if any(data) else 0)
    else:
        pdu = struct.pack(">BH", 6, address) + data
    return Request(pdu, pdu, len(pdu), writes=True)


def mask_write(address: int, mask: int, bits: int) -> Request:
    """Return a Mask Write Register request (22) that sets the bits in `mask` to those of `bits`."""
    pdu = struct.pack(">BHHH", 22, address, ~mask & 0xFFFF, bits)
    return Request(pdu, pdu, len(pdu), writes=True)


def identity(payload: bytes) -> list[str]:
    """Return the vendor, product and revision from Read Device Identification; empty where missing."""
    response = ReadDeviceInformationResponse()
    try:
        response.x_decode(payload)
    except struct.error:
        return ["", "", ""]
    fields = (response.information.get(number) for number in range(3))
    return [field.decode(errors="replace") if isinstance(field, bytes) else "" for field in fields]
