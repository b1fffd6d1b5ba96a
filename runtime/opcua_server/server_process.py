"""The OPC UA server's child process. It serves the state that the service sends, and ends with it."""

import asyncio
import gc
import json
import logging
import os
import pickle
import socket
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import version

from asyncua import ua
from asyncua.server.server import Server
from asyncua.ua.object_ids import ObjectIds

from loopwright.adapters import certificates
from loopwright.config import InputError
from loopwright.config.schema import host_and_port
from loopwright.runtime.opcua_server.address_space import NAMESPACE, AddressSpace
from loopwright.runtime.opcua_server.logins import Logins, certificate_warnings, default_uri, identity
from loopwright.runtime.opcua_server.messages import ServerPlan, StateUpdate
from loopwright.runtime.opcua_server.sessions import MAX_CLIENTS, LoopServer
from loopwright.runtime.opcua_server.variables import LatestState
from loopwright.runtime.opcua_server.writes import MAX_WRITES, WriteHandler

_NICENESS = 5  # the scans come first
_POLL_INTERVAL = 0.5  # seconds; without updates, subscribers must still learn that the values are stale
_MAX_MESSAGE_BYTES = 2**24
_ENCRYPTED = [
    ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
    ua.SecurityPolicyType.Aes128Sha256RsaOaep_SignAndEncrypt,
    ua.SecurityPolicyType.Aes256Sha256RsaPss_SignAndEncrypt,
]

Send = Callable[..., None]


async def serve(plan: ServerPlan, updates: asyncio.Queue[StateUpdate], send: Send) -> None:
    """Serve for ever. Raises InputError if a password or key cannot be read, or the port is in use."""
    _require_free(plan.settings.listen)
    loops = LoopServer(Logins(plan.settings, lambda text: send(warning=text)))
    latest = LatestState(plan.settings.interval)
    server = await _prepare(loops, plan, send)
    space = AddressSpace(loops, plan, latest)
    loops.writes = WriteHandler(plan.settings, space.points, latest, send)
    await server.start()
    gc.freeze()
    gc.enable()
    while True:
        with suppress(TimeoutError):
            update = await asyncio.wait_for(updates.get(), _POLL_INTERVAL)
            latest.take(update)
            loops.writes.answer(update.answers)
            send(shown=True)
        await space.notify()


def _require_free(listen: str) -> None:
    """Check the address first, as building the server takes seconds on every new attempt."""
    try:
        family, *_, address = socket.getaddrinfo(*host_and_port(listen), type=socket.SOCK_STREAM)[0]
        socket.create_server(address, family=family).close()
    except OSError as error:
        reason = (error.strerror or str(error)).partition(" (")[0]
        raise InputError(f"cannot listen on {listen}: {reason}") from None


async def _prepare(loops: LoopServer, plan: ServerPlan, send: Send) -> Server:
    settings, server, uri = plan.settings, Server(loops), default_uri()
    if settings.encrypted:
        loops.certificate, loops.private_key = identity(settings, plan.state_dir)
        uri = certificates.application_uri(loops.certificate) or uri
        for warning in certificate_warnings(settings, plan.state_dir, loops.certificate):
            send(warning=warning)
    server.set_endpoint(f"opc.tcp://{settings.listen}")
    server.socket_address = host_and_port(settings.listen)
    server.set_security_policy(_ENCRYPTED if settings.encrypted else [ua.SecurityPolicyType.NoSecurity])
    offered = {ua.AnonymousIdentityToken: settings.admits_anonymous, ua.UserNameIdentityToken: settings.users}
    server.set_identity_tokens([token for token, wanted in offered.items() if wanted])
    server.name, server.product_uri = "Loopwright", "urn:loopwright"
    server.application_type = ua.ApplicationType.Server
    server.limits.max_message_size, loops.max_connections = _MAX_MESSAGE_BYTES, MAX_CLIENTS

    await server.init()
    await server.set_application_uri(uri)
    await server.register_namespace(NAMESPACE)
    release = version("loopwright")
    await server.set_build_info(server.product_uri, server.name, server.name, release, "", datetime.now(UTC))
    limit = server.get_node(ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite)
    await limit.write_value(MAX_WRITES, ua.VariantType.UInt32)
    redundancy = server.get_node(ObjectIds.Server_ServerRedundancy_RedundancySupport)
    await redundancy.write_value(ua.RedundancySupport.None_.value, ua.VariantType.Int32)
    return server


def _send(**message: object) -> None:
    print(json.dumps(message), flush=True)


def _read_updates(deliver: Callable[[StateUpdate], object]) -> None:
    """Read the service's pipe. It runs in a thread, so that a closed pipe always ends the process."""
    try:
        while True:
            deliver(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)


async def _main() -> None:
    plan = pickle.load(sys.stdin.buffer)
    updates, loop = asyncio.Queue[StateUpdate](), asyncio.get_running_loop()
    arguments = [lambda update: loop.call_soon_threadsafe(updates.put_nowait, update)]
    threading.Thread(target=_read_updates, args=arguments, daemon=True).start()
    try:
        await serve(plan, updates, _send)
    except Exception as error:
        _send(failed=str(error) if isinstance(error, InputError) else repr(error))
    os._exit(1)  # an orderly exit would fail on the thread that is still reading stdin


if __name__ == "__main__":
    os.nice(_NICENESS)
    gc.disable()  # until the nodes are built, which live for ever
    logging.disable()  # asyncua logs an error for each request that it rejects
    asyncio.run(_main())
