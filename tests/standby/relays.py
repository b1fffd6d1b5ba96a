"""Loopback relays that stand between one instance and etcd or the PLC."""

import socket
import struct
import threading
import time
from contextlib import suppress

from standby.checker import Request, is_whole
from standby.layout import HOLDING, SEALED

_FORMATS = {"float32": ">f", "int32": ">i", "int16": ">h", "uint16": ">H", "bool": ">H"}
_READ_INPUTS, _WRITE_ONE, _WRITE_MANY = 4, 6, 16


class Relay:
    """While `passing` is clear, bytes wait and nothing is closed, as behind a cable that is pulled."""

    def __init__(self, target_port):
        self.target_port = target_port
        self.passing = threading.Event()
        self.passing.set()
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        _in_background(self._accept)

    def close(self):
        _hang_up(self._listener)
        self._listener.close()
        self.passing.set()

    def _accept(self):
        while True:
            _in_background(self._serve, self._listener.accept()[0])

    def _serve(self, client):
        with client, _connect(self.target_port) as server:
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            self._converse(client, server)

    def _converse(self, client, server):
        answers = _in_background(self._pump, server, client)
        self._pump(client, server)
        answers.join()

    def _pump(self, source, sink):
        try:
            while (data := source.recv(65536)) and self.passing.wait():
                sink.sendall(data)
        finally:
            self.passing.wait()
            _hang_up(sink)


class PlcRelay(Relay):
    """Logs an instance's Modbus TCP writes and scans. It can keep a frame, to deliver when it is stale."""

    def __init__(self, target_port, instance, clock, after_write=lambda values: None):
        self.requests, self.scans = [], []
        self._instance, self._clock, self._after_write = instance, clock, after_write
        self._mailbox, self._between_frames = {}, False
        self._wanted, self._keeping, self._kept = False, None, []
        self._has_kept = threading.Event()
        super().__init__(target_port)

    def keep_a_frame(self, patience):
        """Answers the next frame's requests without passing them on. Gives them, or None if none came."""
        self._has_kept.clear()
        self._wanted = True
        came = self._has_kept.wait(patience)
        self._wanted = False
        return self._kept if came else None

    def _converse(self, client, server):
        while request := _receive(client):
            values, kept = _written(request), False
            if values:
                kept = self._note(request, values)
            elif request[7] == _READ_INPUTS:
                self.scans.append(self._clock())
            if kept:
                client.sendall(request[:4] + struct.pack(">H", 6) + request[6:12])
                continue
            server.sendall(request)
            reply = _receive(server)
            if values:
                self._after_write(values)
            client.sendall(reply)

    def _note(self, request, values):
        """Whether this request is to be kept."""
        self.requests.append(Request(self._clock(), self._instance, values))
        if not self._wanted:
            self._keeping = None
        elif self._between_frames:
            self._keeping = []
        self._mailbox |= values
        self._between_frames = is_whole(self._mailbox, SEALED)
        if self._keeping is None:
            return False
        self._keeping.append(request)
        if self._between_frames and len(self._keeping) > 1:
            self._kept, self._wanted = self._keeping, False
            self._has_kept.set()
        return True


def deliver(port, requests, pause=0.0):
    """Sends requests to the PLC. With no pause they go as one packet, so that nothing comes between them."""
    with _connect(port) as plc:
        for packet in requests if pause else [b"".join(requests)]:
            plc.sendall(packet)
            time.sleep(pause)
        for _ in requests:
            assert _receive(plc)[7] in (_WRITE_ONE, _WRITE_MANY)


def write_request(tag, value):
    address, kind = HOLDING[tag]
    data = struct.pack(_FORMATS[kind], value)
    return (
        struct.pack(">3H2B2HB", 1, 0, 7 + len(data), 1, _WRITE_MANY, address, len(data) // 2, len(data))
        + data
    )


def _written(request):
    """The tags that a request writes, raw."""
    if request[7] not in (_WRITE_ONE, _WRITE_MANY):
        return {}
    first, data = int.from_bytes(request[8:10]), request[10 if request[7] == _WRITE_ONE else 13 :]
    return {
        tag: struct.unpack_from(_FORMATS[kind], data, 2 * (address - first))[0]
        for tag, (address, kind) in HOLDING.items()
        if 0 <= 2 * (address - first) < len(data)
    }


def _receive(connection):
    """One Modbus TCP message, or nothing at the end."""
    header = connection.recv(6, socket.MSG_WAITALL)
    return header and header + connection.recv(int.from_bytes(header[4:]), socket.MSG_WAITALL)


def _connect(port):
    connection = socket.create_connection(("127.0.0.1", port))
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
    return connection


def _hang_up(connection):
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


def _in_background(work, *arguments):
    def until_disconnected():
        with suppress(OSError):
            work(*arguments)

    thread = threading.Thread(target=until_disconnected, daemon=True)
    thread.start()
    return thread
