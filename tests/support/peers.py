"""Programs that we did not write, started on loopback for tests and benchmarks. `.ci/run` installs them."""

import atexit
import functools
import json
import os
import shutil
import socket
import subprocess
import tempfile
from collections import deque
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest

from support.waiting import wait_until

ROOT = Path(__file__).parents[2]
PROGRAMS = ROOT / "tests" / "interop" / "peers"
NODE_MODULES = ROOT / "build" / "peers" / "node_modules"

PEER_NAMESPACE = "urn:peer:plant"
PEER_USER, PEER_PASSWORD = "operator", "only-for-tests"
_RECENT_PORTS = deque(maxlen=500)


def available(program):
    """Whether a program on the path, "libmodbus" or "node-opcua" is installed."""
    if program == "libmodbus":
        tools = available("cc") and available("pkg-config")
        return tools and subprocess.run(["pkg-config", "--exists", "libmodbus"]).returncode == 0
    if program == "node-opcua":
        return available("node") and (NODE_MODULES / "node-opcua").is_dir()
    return shutil.which(program) is not None


def require(program):
    """Skips the test if a program is missing. Under .ci/run, which has installed it, fails instead."""
    if not available(program):
        give_up = pytest.fail if os.environ.get("LOOPWRIGHT_REQUIRE_PEERS") else pytest.skip
        give_up(f"{program} is not installed; .ci/run installs it")


def free_port():
    """Never one of the last few hundred, whose servers may have yet to start."""
    while True:
        with socket.create_server(("127.0.0.1", 0)) as listener:
            port = listener.getsockname()[1]
        if port not in _RECENT_PORTS:
            _RECENT_PORTS.append(port)
            return port


@contextmanager
def libmodbus_tcp(registers=65536, port=None, **faults):
    """Yields the port. tests/interop/peers/modbus_server.c describes the tables and the faults.

    For example: `libmodbus_tcp(idle_ms=300, busy_every=40, functions=(3, 4, 6), exempt_port=free_port())`.
    """
    port = port or free_port()
    with _libmodbus("tcp", port, registers, faults):
        yield port


@contextmanager
def libmodbus_rtu(registers=65536, **faults):
    """Yields the free end of a serial line (19200 8N1) that has unit 1 on it."""
    with serial_line() as (ours, theirs), _libmodbus("rtu", theirs, registers, faults):
        yield ours


@contextmanager
def libmodbus_behind_gateway(registers=65536, **faults):
    """Yields the port of a serial server, which passes RTU frames to unit 1 as they are."""
    port = free_port()
    with libmodbus_rtu(registers, **faults) as line, forwarding(port, f"open:{line},raw,echo=0"):
        yield port


def forwarding(port, destination):
    """Joins each connection to a loopback port with a destination, as socat spells it."""
    require("socat")
    listen = f"tcp-listen:{port},bind=127.0.0.1,reuseaddr,nodelay,fork"
    return running(["socat", "-d", "-d", "-t", "0", listen, destination], ready="listening on")


@contextmanager
def serial_line():
    """Yields the two ends of a null-modem cable."""
    require("socat")
    with tempfile.TemporaryDirectory() as folder:
        ends = Path(folder, "a"), Path(folder, "b")
        command = ["socat", "-d", "-d", *(f"pty,raw,echo=0,link={end}" for end in ends)]
        with running(command, ready="starting data transfer"):
            yield ends


@dataclass(frozen=True)
class OpcUaPeer:
    port: int
    pki: Path

    @property
    def endpoint(self):
        return f"opc.tcp://127.0.0.1:{self.port}"

    @property
    def certificate(self):
        return self.pki / "own" / "certs" / "certificate.pem"

    @staticmethod
    def node(name):
        return f"nsu={PEER_NAMESPACE};s={name}"


@contextmanager
def node_opcua(bulk=0, *, secure=False, trusting=True, max_nodes=100_000, shift=0, port=None, identity=None):
    """Yields an OpcUaPeer with the nodes of opcua_server.js, and `bulk` Doubles: v0 = 0, v1 = 1, ...

    `secure` demands Sign or SignAndEncrypt, and PEER_USER. `trusting` accepts any client certificate.
    `max_nodes` is MaxNodesPerRead and MaxNodesPerWrite. `shift` raises the namespace's index.
    `identity` is the server's certificate chain and its key, both in PEM.
    """
    require("node-opcua")
    with tempfile.TemporaryDirectory() as pki:
        peer = OpcUaPeer(port or free_port(), Path(pki))
        for name, content in zip(
            ("certs/certificate.pem", "private/private_key.pem"), identity or (), strict=False
        ):
            (path := Path(pki, "own", name)).parent.mkdir(parents=True)
            path.write_bytes(content)
        options = {"port": peer.port, "pki": pki, "bulk": bulk, "max_nodes": max_nodes, "shift": shift}
        options |= {"secure": secure, "trusting": trusting, "user": PEER_USER, "password": PEER_PASSWORD}
        with running(["node", PROGRAMS / "opcua_server.js", json.dumps(options)], ready="READY"):
            yield peer


def node_opcua_client(port, steps):
    """The outcomes of the steps, as opcua_client.js describes them."""
    require("node-opcua")
    with tempfile.TemporaryDirectory() as pki:
        options = json.dumps({"port": port, "pki": pki, "steps": steps})
        output = _output_of(["node", PROGRAMS / "opcua_client.js", options])
    return json.loads(output.partition("RESULT ")[2].splitlines()[0])


def mbpoll(*arguments):
    """One poll with zero-based addresses. Returns the values that it printed, by address."""
    require("mbpoll")
    lines = _output_of(["mbpoll", "-0", "-1", "-o", "10", *map(str, arguments)]).splitlines()
    rows = (line.split() for line in lines if line.startswith("["))
    return {int(address.strip("[]:")): float(value) for address, value, *_ in rows}


def _libmodbus(kind, place, registers, faults):
    require("libmodbus")
    options = [
        f"{name}={','.join(map(str, value)) if name == 'functions' else int(value)}"
        for name, value in faults.items()
    ]
    return running([_modbus_server(), kind, str(place), str(registers), *options], ready="READY")


@functools.cache
def _modbus_server():
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    program = Path(folder, "modbus_server")
    flags = _output_of(["pkg-config", "--cflags", "--libs", "libmodbus"]).split()
    _output_of(["cc", "-O2", "-o", program, PROGRAMS / "modbus_server.c", *flags])
    return program


@contextmanager
def running(command, ready):
    """Runs a server, from the moment that it prints `ready`."""
    with tempfile.NamedTemporaryFile() as log:
        printed = Path(log.name).read_text
        streams = {"stdin": subprocess.PIPE, "stdout": log, "stderr": log}
        with subprocess.Popen(command, env=_environment(), **streams) as process:
            try:
                wait_until(lambda: ready in printed() or process.poll() is not None, timeout=120)
                assert process.poll() is None, printed()
                yield
            finally:
                process.kill()


def _output_of(command):
    done = subprocess.run(command, env=_environment(), capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def _environment():
    return os.environ | {"NODE_PATH": str(NODE_MODULES)}
