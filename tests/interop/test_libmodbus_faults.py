"""The libmodbus peer plays the faults that other tests rely on. It is asked in plain bytes."""

import socket
import struct
from contextlib import suppress

from support import peers

READ = "03 0000 0001"


def connect(port):
    return socket.create_connection(("127.0.0.1", port), timeout=20)


def send(client, pdu):
    pdu = bytes.fromhex(pdu)
    client.sendall(struct.pack(">HHHB", 1, 0, len(pdu) + 1, 1) + pdu)


def ask(client, pdu):
    """The reply's PDU, or "" if the connection is closed."""
    with suppress(ConnectionError):
        send(client, pdu)
        return client.recv(300)[7:].hex(" ")
    return ""


def test_every_third_request_is_busy_and_the_exempt_client_does_not_count():
    exempt = peers.free_port()
    with (
        peers.libmodbus_tcp(busy_every=3, one_connection=True, exempt_port=exempt) as port,
        connect(exempt) as program,
        connect(port) as client,
    ):
        replies = [(ask(program, READ), ask(client, f"06 0000 000{n}"))[1] for n in (1, 2, 3)]
        assert replies == ["06 00 00 00 01", "06 00 00 00 02", "86 06"]
        assert ask(program, READ) == "03 02 00 02"
        with connect(port) as second:
            assert ask(second, READ) == ""


def test_a_dropped_reply_s_request_is_obeyed_and_a_missing_function_is_refused():
    with peers.libmodbus_tcp(drop_every=2, functions=(3, 6)) as port, connect(port) as client:
        assert ask(client, "04 0000 0001") == "84 01"
        send(client, "06 0000 0007")
        assert ask(client, READ) == "03 02 00 07"


def test_connections_are_closed_when_idle_or_after_one_request():
    with peers.libmodbus_tcp(idle_ms=20) as port, connect(port) as client:
        assert client.recv(1) == b""
    with peers.libmodbus_tcp(one_request=True) as port, connect(port) as client:
        assert [ask(client, READ), ask(client, READ)] == ["03 02 00 00", ""]
