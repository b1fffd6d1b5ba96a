"""A Modbus device that misbehaves to order. It shares no code with the adapter or with pymodbus."""

import os
import socket
import struct
import threading
import time
import tty
from collections import defaultdict
from contextlib import suppress
from typing import NamedTuple

TABLES = {1: "coil", 2: "discrete", 3: "holding", 4: "input"}
TABLES |= {5: "coil", 6: "holding", 15: "coil", 16: "holding", 22: "holding"}
SERIAL = ("modbus-rtu", "modbus-ascii")


class Seen(NamedTuple):
    unit: int
    function: int
    address: int
    count: int
    time: float


def crc(frame):
    remainder = 0xFFFF
    for byte in frame:
        remainder ^= byte
        for _ in range(8):
            remainder = (remainder >> 1) ^ (0xA001 if remainder & 1 else 0)
    return struct.pack("<H", remainder)


def ascii_frame(frame):
    return f":{frame.hex().upper()}{-sum(frame) % 256:02X}\r\n".encode()


class ModbusMock:
    """`tamper(seen, reply)` may change a reply's PDU, block to delay it, or return None for silence.

    It may also raise ConnectionError, to close the connection. `echo(frame)` gives the pieces that come back
    before each reply.
    """

    def __init__(self, protocol="modbus-tcp", port=0):
        self.protocol = protocol
        self.tables = {table: defaultdict(int) for table in TABLES.values()}
        self.unmapped = set()
        self.functions = set(TABLES)
        self.identity = None
        self.transaction_id = None
        self.tamper = lambda seen, reply: reply
        self.echo = lambda frame: []
        self.seen = []
        self.sockets = []
        if protocol in SERIAL:
            self._master, self._slave = os.openpty()
            tty.setraw(self._slave)
            self.port = os.ttyname(self._slave)
            _start(self._serve, os.fdopen(self._master, "r+b", buffering=0))
        else:
            self._listener = socket.create_server(("127.0.0.1", port))
            self.port = self._listener.getsockname()[1]
            _start(self._accept)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.protocol in SERIAL:
            os.close(self._slave)
            return
        for each in (self._listener, *self.sockets):
            with suppress(OSError), each:
                each.shutdown(socket.SHUT_RDWR)

    def close_connections(self):
        for each in list(self.sockets):
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def take(self):
        """The requests since the last call, as (function, address, count)."""
        seen, self.seen = self.seen, []
        return [each[1:4] for each in seen]

    def _accept(self):
        with suppress(OSError):
            while True:
                connection, _ = self._listener.accept()
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self.sockets.append(connection)
                _start(self._serve_socket, connection)

    def _serve_socket(self, connection):
        self._serve(connection.makefile("rwb", buffering=0))
        with suppress(OSError):
            connection.shutdown(socket.SHUT_RDWR)

    def _serve(self, stream):
        def take(count):
            data = b""
            while len(data) < count:
                data += stream.read(count - len(data)) or _hang_up()
            return data

        def echo(frame):
            for piece in self.echo(frame):
                stream.write(piece)
                time.sleep(0.002)  # so that the pieces mostly arrive apart

        with suppress(OSError), stream:
            while True:
                if self.protocol == "modbus-tcp":
                    number, _, length, unit = struct.unpack(">HHHB", take(7))
                    if reply := self._reply(unit, take(length - 1)):
                        number = number if self.transaction_id is None else self.transaction_id
                        stream.write(struct.pack(">HHHB", number, 0, len(reply) + 1, unit) + reply)
                elif "ascii" in self.protocol:
                    text = take(1)
                    while not text.endswith(b"\r\n"):
                        text += take(1)
                    echo(text)
                    frame = bytes.fromhex(text[1:].decode())[:-1]
                    if text == ascii_frame(frame) and (reply := self._reply(frame[0], frame[1:])):
                        stream.write(ascii_frame(frame[:1] + reply))
                else:
                    frame = take(2)
                    frame += take({43: 3, 15: 5, 16: 5, 22: 6}.get(frame[1], 4))
                    frame += take(frame[6] if frame[1] in (15, 16) else 0)
                    echo(frame + (check := take(2)))
                    if check == crc(frame) and (reply := self._reply(frame[0], frame[1:])):
                        stream.write(frame[:1] + reply + crc(frame[:1] + reply))

    def _reply(self, unit, pdu):
        function = pdu[0]
        address, count = struct.unpack(">HH", pdu[1:5]) if function in TABLES else (0, 0)
        seen = Seen(unit, function, address, 1 if function in (5, 6, 22) else count, time.monotonic())
        reply = self._obey(seen, pdu)
        tamper = self.tamper
        self.seen.append(seen)
        return tamper(seen, reply)

    def _obey(self, seen, pdu):
        _, function, address, count, _ = seen
        if function == 43 and self.identity:
            fields = (bytes([n, len(text)]) + text.encode() for n, text in enumerate(self.identity))
            return bytes([43, 14, 1, 1, 0, 0, 3]) + b"".join(fields)
        if function not in self.functions:
            return bytes([function | 0x80, 1])
        if count > {1: 2000, 2: 2000, 15: 1968, 16: 123}.get(function, 125):
            return bytes([function | 0x80, 3])
        table, cells = self.tables[TABLES[function]], range(address, address + count)
        if self.unmapped.intersection(cells):
            return bytes([function | 0x80, 2])
        if function <= 2:
            data = sum(table[cell] << n for n, cell in enumerate(cells)).to_bytes((count + 7) // 8, "little")
        elif function <= 4:
            data = struct.pack(f">{count}H", *(table[cell] for cell in cells))
        elif function == 22:
            keep, others = struct.unpack(">HH", pdu[3:])
            table[address] = table[address] & keep | others & ~keep
            return pdu
        else:
            table.update(zip(cells, _written(pdu, count), strict=True))
            return pdu[:5]
        return bytes([function, len(data)]) + data


def _written(pdu, count):
    if pdu[0] == 5:
        return [{b"\xff\0": 1, b"\0\0": 0}[pdu[3:]]]
    if pdu[0] == 15:
        return [int.from_bytes(pdu[6:], "little") >> n & 1 for n in range(count)]
    return struct.unpack(f">{count}H", pdu[-2 * count :])


def _hang_up():
    raise ConnectionError


def _start(work, *arguments):
    threading.Thread(target=work, args=arguments, daemon=True).start()
