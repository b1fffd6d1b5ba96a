"""An asyncua server in a thread, whose nodes a test can change, behind a relay that can hold traffic back."""

import asyncio
import functools
import threading
from contextlib import contextmanager, suppress
from unittest.mock import patch

from asyncua import Server, ua
from asyncua.client.ua_client import UASocketProtocol

from support.peers import free_port

NAMESPACE = "urn:mock:plant"


@functools.cache
def shared_server():
    """One for the whole test run, because it takes seconds to start. Tests make their own nodes."""
    return OpcUaMock()


@contextmanager
def recorded_requests():
    """Yields the list of the requests that clients send meanwhile."""
    sent, send = [], UASocketProtocol._send_request

    def record(self, request, *rest, **keys):
        sent.append(request)
        return send(self, request, *rest, **keys)

    with patch.object(UASocketProtocol, "_send_request", record):
        yield sent


class OpcUaMock:
    def __init__(self):
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        self.sent = bytearray()  # all that clients have sent
        self.links = 0  # open connections
        self.run(self._start())

    def run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(120)

    @staticmethod
    def node(name):
        return f"nsu={NAMESPACE};s={name}"

    def put(
        self, name, value, type="Double", *, status="Good", writable=True, namespace=NAMESPACE, under=None
    ):
        """Makes a variable, in place of any of that name."""

        async def make():
            index = await self.server.register_namespace(namespace)
            node_id, variant = ua.NodeId(name, index), ua.Variant(value, ua.VariantType[type])
            await self.server.delete_nodes([self.server.get_node(node_id)])
            parent = self.server.get_node(ua.NodeId(under, index)) if under else self.server.nodes.objects
            node = await parent.add_variable(node_id, ua.QualifiedName(name, index), variant)
            await node.set_writable(writable)
            code = ua.StatusCode(getattr(ua.StatusCodes, status))
            await self.server.write_attribute_value(node_id, ua.DataValue(variant, code))
            return node

        return self.run(make())

    def set_status(self, state=0, level=255, redundancy=None):
        """ServerState, ServiceLevel and RedundancySupport. None leaves a node empty."""
        for node, value, type in ((2259, state, "Int32"), (2267, level, "Byte"), (3709, redundancy, "Int32")):
            variant = ua.Variant() if value is None else ua.Variant(value, ua.VariantType[type])
            self.server.iserver.aspace[ua.NodeId(node)].attributes[
                ua.AttributeIds.Value
            ].value = ua.DataValue(variant)

    def hold(self):
        """Requests wait in the relay until `release`, as in a busy PLC."""
        self.run(_call(self._open.clear))

    def release(self):
        self.run(_call(self._open.set))

    async def _start(self):
        self.server = Server()
        await self.server.init()
        self._port = free_port()
        self.server.set_endpoint(f"opc.tcp://127.0.0.1:{self._port}")
        self.server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        await self.server.register_namespace(NAMESPACE)
        await self.server.start()
        self._open = asyncio.Event()
        self._open.set()
        self._relay = await asyncio.start_server(self._link, "127.0.0.1", 0)
        self.endpoint = f"opc.tcp://127.0.0.1:{self._relay.sockets[0].getsockname()[1]}"

    async def _link(self, from_client, to_client):
        self.links += 1
        from_server, to_server = await asyncio.open_connection("127.0.0.1", self._port)
        await asyncio.gather(
            self._pass(from_client, to_server, self.sent), self._pass(from_server, to_client)
        )
        self.links -= 1

    async def _pass(self, reader, writer, record=None):
        with suppress(OSError):
            while data := await reader.read(65536):
                if record is not None:
                    record += data
                    await self._open.wait()
                writer.write(data)
        writer.close()


async def _call(function):
    function()
